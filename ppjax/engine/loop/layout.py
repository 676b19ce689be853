"""How the time loop is laid out for a device. No choice here changes what is computed."""

from ppjax.engine.backend.closure import all_equations
from ppjax.engine.backend.cpu.fusion import NARROWEST_JOINED
from ppjax.engine.setup.problem import Problem

_LONGEST_UNROLLED = 150


def unrolls(problem: Problem, width: int, on_cpu: bool) -> bool:
    """On a GPU every pass of a loop costs a launch; on a CPU only wide tiles repay unrolling."""
    closures = [problem.rates] + ([] if problem.orders is None else [problem.orders])
    length = sum(1 for closure in closures for _ in all_equations(closure.program.equations))
    heavy = problem.diffusion is not None or problem.plan.method.is_implicit
    return not heavy and length <= _LONGEST_UNROLLED and (width >= NARROWEST_JOINED or not on_cpu)
