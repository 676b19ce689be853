"""Which of JAX's operations jump, and how to write them with comparisons and floors alone.

An operation is known by its primitive, and a function of JAX by its code. Names count for nothing,
since a user may choose any.
"""

import functools
import inspect
from collections.abc import Callable
from types import CodeType

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun, jaxprs_in_params, primitives
from jaxtyping import Array

from ppjax.model.evaluation import guarded
from ppjax.model.jaxprs import all_equations, is_real, type_of
from ppjax.model.parts import Input

# The sign of (first - second) where each holds.
COMPARISONS = {lax.gt_p: 1, lax.ge_p: 1} | dict.fromkeys(
    (lax.lt_p, lax.le_p, lax.lt_to_p, lax.le_to_p), -1
)
SWITCHES = {*COMPARISONS, lax.floor_p}
_STAIRS = {lax.floor_p, lax.ceil_p, lax.round_p, lax.sign_p, lax.rem_p}
ROUGH = {*COMPARISONS, *_STAIRS, lax.abs_p, lax.min_p, lax.max_p, lax.clamp_p}
# These differ only at single points, which a solution passes in no time.
_AT_POINTS = {lax.eq_p, lax.ne_p, lax.eq_to_p, lax.is_finite_p}

Rule = Callable[..., Array | list[Array]]


def _code(*functions: Callable[..., object]) -> set[CodeType | str]:
    return {inspect.unwrap(function).__code__ for function in functions}


def _modules(*functions: Callable[..., object]) -> set[CodeType | str]:
    return {inspect.unwrap(function).__code__.co_filename for function in functions}


# Whatever these compute is continuous where it is finite, though it may hold comparisons.
_CONTINUOUS = _modules(jax.scipy.special.gamma, jnp.linalg.solve, jax.scipy.linalg.expm)
_CONTINUOUS |= _code(jnp.interp, Input.__call__)
# So are these, but their comparisons are kinks, at which a derivative jumps.
_KINKED = _modules(jax.nn.elu) | _code(jnp.fmin, jnp.fmax)


def is_continuous(equation: JaxprEqn, in_derivative: bool = False) -> bool:
    """Whether it is part of a function that is known to be continuous, or a call of one."""
    in_derivative = in_derivative or is_differentiated(equation)
    known = _CONTINUOUS if in_derivative else _CONTINUOUS | _KINKED
    traceback = equation.source_info.traceback
    callers: list[CodeType] = traceback.raw_frames()[0] if traceback else []
    if any(code in known or code.co_filename in known for code in callers):
        return True
    return equation.primitive is primitives.jit_p and all(
        is_continuous(each, in_derivative) and not is_cut_off(each)
        for each in equation.params["jaxpr"].eqns
    )


def is_differentiated(equation: JaxprEqn) -> bool:
    """Whether the traced function itself takes a derivative around it, as with `jax.grad`."""
    return "jvp(" in str(equation.source_info.name_stack)


def is_jump(equation: JaxprEqn) -> bool:
    """Whether it rounds a real number, makes a truth value or whole number of it, or an angle."""
    primitive, results = equation.primitive, equation.outvars
    if primitive in _AT_POINTS or not any(map(is_real, equation.invars)):
        return False
    if primitive is lax.convert_element_type_p:
        return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    if primitive is lax.atan2_p:
        return True
    is_plain = not any(jaxprs_in_params(equation.params))
    kinds = (type_of(result).dtype for result in results)
    return primitive in _STAIRS or (
        is_plain and not all(jnp.issubdtype(kind, jnp.inexact) for kind in kinds)
    )


def is_cut_off(equation: JaxprEqn) -> bool:
    """Whether it is `jnp.interp` with values of its own beyond the ends, and so jumps there."""
    if len(equation.invars) <= 3 or not _calls(equation, jnp.interp, 0.0, (0.0, 1.0), (0.0, 1.0)):
        return False
    # The one other argument that it may have is a period.
    return all(each.primitive is not lax.rem_p for each in all_equations([equation]))


def as_floors(equation: JaxprEqn) -> Rule | None:
    """The same operation as a function of its operands, with no jumps but comparisons and floors.

    The function may use other operations that have such a form. None if there is no need or no way.
    """
    primitive, options = equation.primitive, equation.params
    is_remainder = _calls(equation, jnp.remainder, 1.0, 1.0)
    if (is_remainder or _calls(equation, jnp.floor_divide, 1.0, 1.0)) and is_real(
        equation.outvars[0]
    ):
        return functools.partial(_divide, is_remainder, type_of(equation.outvars[0]).dtype)
    rules: dict[object, Rule] = {
        lax.ceil_p: lambda x: -jnp.floor(-x),
        lax.rem_p: lambda a, b: a - b * jnp.trunc(a / b),
        lax.sign_p: lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
        lax.round_p: lambda x: _round(x, **options),
        lax.convert_element_type_p: lambda x: jnp.trunc(x).astype(options["new_dtype"]),
        lax.argmax_p: lambda x: _argmax(x, **options),
        lax.argmin_p: lambda x: _argmax(-x, **options),
    }
    return rules[primitive] if primitive in rules and is_jump(equation) else None


def as_selection(equation: JaxprEqn) -> Rule:
    """A `cond` as a function that computes every branch, and passes derivatives through one."""

    def select(index: Array, *operands: Array) -> list[Array]:
        results = [
            jaxpr_as_fun(branch)(*(guarded(index == number, x) for x in operands))
            for number, branch in enumerate(equation.params["branches"])
        ]
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return select


def _divide(is_remainder: bool, dtype: jnp.dtype, *operands: Array) -> Array:
    a, b = (jnp.asarray(x, dtype) for x in operands)
    return a - b * jnp.floor(a / b) if is_remainder else jnp.floor(a / b)


def _round(x: Array, rounding_method: lax.RoundingMethod) -> Array:
    """The two candidates differ only at a tie."""
    above, below = jnp.floor(x + 0.5), jnp.ceil(x - 0.5)
    if rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO:
        return jnp.where(above.astype(int) > 0, above, below)
    return jnp.where(above.astype(int) % 2 == 0, above, below)


def _argmax(x: Array, axes: tuple[int], index_dtype: jnp.dtype) -> Array:
    """The place of the last element that exceeds all before it."""
    x = jnp.moveaxis(x, axes[0], -1)
    is_record = x[..., 1:] > lax.cummax(x, x.ndim - 1)[..., :-1]
    return (is_record * jnp.arange(1, x.shape[-1], dtype=index_dtype)).max(axis=-1, initial=0)


def _calls(equation: JaxprEqn, function: Callable[..., Array], *examples: object) -> bool:
    """Whether it is the call that this function of JAX leaves in a trace."""
    is_call = equation.primitive is primitives.jit_p
    return is_call and _definition(equation) == _traced_definition(function, examples)


def _definition(call: JaxprEqn) -> str:
    """The file and line at which the called function is defined."""
    return call.params["jaxpr"].jaxpr.debug_info.func_src_info


@functools.cache
def _traced_definition(function: Callable[..., Array], examples: tuple[object, ...]) -> str:
    return _definition(jax.make_jaxpr(lambda: function(*map(jnp.array, examples)))().eqns[-1])
