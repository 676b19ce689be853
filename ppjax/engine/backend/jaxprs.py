"""Looking into traced programs."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import jaxprs_in_params


def all_equations(equations: Sequence[Any]) -> Iterator[Any]:
    """With those inside calls and loops."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner.eqns)
