"""Community assembly: starts for Newton's method near equilibria that no species can invade.

Only those can be stable, and among the 2^n faces of a large community a blind search misses them.
So every species is put in, and the dynamics are followed by linearly implicit steps that lengthen
until they are Newton's (pseudo-transient continuation; Kelley and Keyes, 1998). Long implicit steps
damp oscillations, so an equilibrium inside a cycle is reached too, which memory may make stable.
"""

import numpy as np

from ppjax.analysis.equilibria.newton import STEP_LIMITS
from ppjax.analysis.field.system import States, System, Values, undelayed

_STEPS, _LENGTHENING = 130, 1.2
# Of a state's typical size. A loser is kept at the first, from which it can invade again.
_RARE, _EXTINCT = 1e-14, 1e-12
_FINISHED = 1e-6


@np.errstate(all="ignore")
def assemble(system: System, y: States, values: Values) -> States:
    """Where each positive start leads, with the species that were excluded at exactly 0."""
    y, identity = y.copy(), np.eye(system.size)
    rare, extinct = _RARE * system.typical, _EXTINCT * system.typical
    active = np.arange(len(y))
    for done in range(_STEPS):
        now = y[active]
        rates, jacobian, _ = system.evaluate(now, values[active])
        # The growth per head, and its derivative by relative changes.
        growth = rates / now
        slopes = undelayed(jacobian, system.delayed) * now[:, None] / now[..., None]
        slopes -= growth[..., None] * identity
        inverse_step = np.abs(slopes).sum(axis=2).max(axis=1) / _LENGTHENING**done
        # The growth itself keeps a falling species positive, and a rising one within a factor.
        diagonal = inverse_step[:, None] + np.maximum(-growth, growth / 2)
        matrix = diagonal[..., None] * identity - slopes
        regular = np.isfinite(np.linalg.slogdet(matrix).logabsdet)
        active, now, growth = active[regular], now[regular], growth[regular]
        step = np.linalg.solve(matrix[regular], growth[..., None])[..., 0]
        y[active] = np.maximum(now * (1 + step.clip(*STEP_LIMITS)), rare)
        resting = np.where(now < extinct, growth <= 0, np.abs(step) < _FINISHED / (1 + done))
        active = active[~resting.all(axis=1)]
        if not active.size:
            break
    return np.where(y < extinct, 0.0, y)
