"""What every kernel is: a function of the complex frequency s, at which the past goes as e^(st)."""

from typing import Any, Protocol

from jaxtyping import Complex


class Transform(Protocol):
    """It is real on the positive axis, and analytic except on or near the negative one.

    Its own numbers broadcast against s.
    """

    def __call__(self, s: Complex[Any, "*frequency"], /) -> Complex[Any, "*frequency"]: ...
