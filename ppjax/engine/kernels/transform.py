"""What every kernel is: a function of the complex frequency s, at which the past goes as e^(st)."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Complex

# It is real on the positive axis, and analytic but on or near the negative one. Its own numbers
# broadcast against s.
Transform = Callable[[Complex[Any, "*frequency"]], Complex[Any, "*frequency"]]
