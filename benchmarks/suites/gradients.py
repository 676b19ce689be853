"""Derivatives in all ten parameters on the standard sweep, in nanoseconds per member and step.

The error is the largest relative gap between reverse and forward mode, as a median over members.
"""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, timed, timed_in_turns
from benchmarks.workload import Workload


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)

    def final(values: dict, end: float = work.end, method: str = "adams") -> jax.Array:
        return pp.solve(work.model.with_values(**values), end=end, method=method, times=[end]).ys[
            0, 0
        ]

    plain, pulled = timed_in_turns(
        [work.vmapped(final), work.vmapped(jax.value_and_grad(final))], 3
    )
    yield (forward := work.rate("value", plain))
    pushed = timed(work.vmapped(jax.jacfwd(final)), repeats=1)
    yield work.rate("gradient by forward mode", pushed)
    each = pushed.seconds / plain.seconds / len(work.model.parameters)
    yield Figure("that, in solves for each parameter", each, "x", at_most=1.5)
    a, b = (np.array(jax.tree.leaves(gradient)) for gradient in (pushed.result, pulled.result[1]))
    gap = float(np.median(np.abs(a - b).max(axis=0) / np.abs(a).max(axis=0)))
    yield (reverse := work.rate("value and gradient", pulled, gap))
    yield Figure(
        "value and gradient, in forward solves", reverse.value / forward.value, "x", at_most=5
    )

    sixth = functools.partial(final, method="adams6")
    plain, pulled = timed_in_turns(
        [work.vmapped(sixth), work.vmapped(jax.value_and_grad(sixth))], 3
    )
    yield work.rate("value by adams6", plain)
    yield work.rate("value and gradient by adams6", pulled)
    yield Figure("that, in forward solves", pulled.seconds / plain.seconds, "x", at_most=5)

    values, sizes = {name: work.model.values[name] for name in work.model.parameters}, []
    for end in (work.end, 100 * work.end):
        program = jax.jit(jax.grad(final), static_argnums=1).lower(values, end).compile()
        sizes.append(program.memory_analysis().temp_size_in_bytes)
        yield Figure(f"a gradient's memory at {64 * end:,.0f} steps", sizes[-1] / 1e6, "MB")
    # The modes of the memory add a logarithm.
    yield Figure(
        "its growth, as a power of the steps", math.log(sizes[1] / sizes[0], 100), at_most=0.5
    )
