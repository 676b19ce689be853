"""Arithmetic on a ladder's modes, whose rates may be real or come in complex pairs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ppjax.engine.backend.cpu.product import leading
from ppjax.engine.history.inversion import FittedLadder, real_form
from ppjax.engine.history.power_law import Ladder
from ppjax.engine.history.rules import Rule

AnyLadder = Ladder | FittedLadder
Modes = Float[Array, "mode state *space member"]


def mode_count(ladder: AnyLadder | None) -> int:
    return len(real_form(ladder.rates)) if ladder else 0


def is_real(ladder: AnyLadder) -> bool:
    return not np.iscomplexobj(ladder.rates)


def times(ladder: AnyLadder, factors: Array, modes: Modes) -> Modes:
    """Each mode times its factor."""
    if is_real(ladder):
        return factors * modes
    factors, modes = (x.reshape(2, -1, *x.shape[1:]) for x in (factors, modes))
    product = factors[:1] * modes + leading(np.array([-1.0, 1]), modes) * factors[1:] * jnp.flip(
        modes, 0
    )
    return product.reshape(-1, *product.shape[2:])


def decays(ladder: AnyLadder, block: int) -> Float[np.ndarray, "step mode"]:
    """From the modes to their sum after each step of a block."""
    return real_form(np.exp(-np.outer(ladder.rates.conj(), np.arange(1, block + 1)))).T


def absorption(ladder: AnyLadder, rule: Rule, steps: int) -> Float[np.ndarray, "mode sample"]:
    return real_form(rule.absorption(ladder.rates, steps))


def aging(ladder: AnyLadder, steps: int) -> Float[np.ndarray, "mode mode"]:
    """Their decay over that many steps, as a matrix."""
    matrix = np.diag(np.exp(-steps * ladder.rates))
    return matrix if is_real(ladder) else real_form(np.hstack([matrix, 1j * matrix]))


def decayed(ladder: AnyLadder, block: int, modes: Modes, gain: Modes) -> Modes:
    # A slow mode's decay factor itself would round to 1 in float32.
    loss = leading(real_form(np.expm1(-block * ladder.rates)), modes)
    return modes + (times(ladder, loss, modes) + gain)
