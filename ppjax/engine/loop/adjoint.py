"""The reverse pass of Adams' methods as a second solve.

Step n of these methods is

    k = sum over m < n of w[n - m] x[m],    p = k + w[0] sum_a c[a] x[n - 1 - a],
    y = k + w[0] f(p),                      x[n] = f(y).

The adjoint of a convolution is the same convolution backwards, so with a bar for a cotangent,

    x̄[n] = sum over m > n of w[m - n] k̄[m] + w[0] sum_a c[a] p̄[n + 1 + a],
    ȳ = f'(y)ᵀ x̄[n] + its seed,    p̄ = w[0] f'(p)ᵀ ȳ,    k̄ = ȳ + p̄.

This is a linear equation with the same memory, and it runs in the same blocks, last to first. Only
these lines go a step at a time, each step in one loop. Since y and p are known, the model's
divisions are done for a whole block at once. It is the exact transpose of the steps that were
taken, so it gives the gradient of the discrete solution.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu.fusion import apart, one_loop, one_short_loop
from ppjax.engine.backend.rows import Rows, where
from ppjax.engine.history.memory import Exponentials, Index, State, stacked_block
from ppjax.engine.history.modes import Modes
from ppjax.engine.loop.block import Trace, steps_per_kernel
from ppjax.engine.loop.state import RunState
from ppjax.engine.parts.memories import OperatorMemory
from ppjax.engine.parts.part import Steps, X
from ppjax.engine.schemes.methods import adams, extrapolation
from ppjax.engine.schemes.operators import IntegralEquation
from ppjax.engine.setup.problem import Problem
from ppjax.model.definition import FEW_STATES

# On a GPU. With this many, no kernel of the reverse pass spills its registers.
_REVERSED_PER_KERNEL = 3

Term = TypeVar("Term", Rows, Array)


class _Front(NamedTuple):
    """All that one block hands to the next; or its cotangent."""

    modes: Modes
    # The latest samples, oldest first.
    older: Steps
    y: State


class _Numbers(NamedTuple):
    """What the steps depend on; or its gradient, with None for what is not varied."""

    parameters: list[PyTree]
    weights: PyTree
    # One array, or rows by lag: a CPU would cut those anew in every block, and a GPU copy them.
    lags: PyTree
    edges: tuple[PyTree, ...]


class _Tape(NamedTuple):
    """Of one block. Its states follow from these, and are not worth their room in the cache."""

    predicted: Steps
    # Led by the older ones.
    samples: Steps


def has_own_adjoint(problem: Problem) -> bool:
    """Whether its steps are just those above, and each parameter is one number."""
    match problem.parts:
        case [OperatorMemory(memory=Exponentials(), equation=IntegralEquation() as equation)]:
            return (
                problem.program.method.close is adams
                and all(x is None for x in (equation.slope, equation.instant, problem.fractal))
                and not problem.program.reductions
                and len(problem.initial) <= FEW_STATES
                and all(parameter.ndim == 1 for parameter in problem.rates.captured)
            )
    return False


def advance_blocks(problem: Problem, state: RunState, firsts: Index) -> tuple[RunState, Trace]:
    """Take a block after each of `firsts` steps, for reverse mode. The monitor stands still."""
    memory, (remembered,) = _memory(problem), state.parts
    lags = _by_lag(memory.lags) if problem.branches else memory.lags
    numbers = _Numbers(problem.rates.captured, memory.weights, lags, memory.edges)
    front = _Front(remembered.past, stacked_block(state.recent.older[X][::-1]), state.y)
    front, states, samples = _blocks((numbers, front), lax.stop_gradient(problem), firsts)
    older, y = tuple(map(Rows.of, front.older[::-1])), Rows.of(front.y)
    recent = state.recent._replace(states=(y, y), older={X: older})
    state = state._replace(recent=recent, parts=(remembered._replace(past=front.modes),))
    return state, Trace(states, {X: samples})


def _memory(problem: Problem) -> Exponentials:
    memory = problem.parts_of(OperatorMemory)[0].memory
    assert isinstance(memory, Exponentials)
    return memory


@eqx.filter_custom_vjp
def _blocks(varied: tuple[_Numbers, _Front], problem: Problem, firsts: Index) -> PyTree:
    return _forward(None, varied, problem, firsts)[0]


def _forward(_: object, varied: tuple[_Numbers, _Front], problem: Problem, firsts: Index) -> PyTree:
    """`problem` holds the same numbers as `varied`."""
    numbers, first = varied

    def block(before: _Front, done: Index) -> tuple[_Front, PyTree]:
        steps = _Block(problem, numbers, done, _numbered(before.older, -len(before.older)))
        modes, tape = steps.forward(before.modes, Rows.of(first.y))
        states = steps.linearised(tape, [False] * len(numbers.parameters))[0]
        return _Front(modes, tape.samples[-steps.lead :], states[-1]), (states, tape)

    last, (states, tape) = lax.scan(block, first, firsts)
    return (last, states, tape.samples[:, len(first.older) :]), tape


def _backward(
    tapes: _Tape, seeds: PyTree, perturbed: PyTree, varied: PyTree, problem: Problem, firsts: Index
) -> tuple[_Numbers, _Front]:
    numbers, front = varied
    nothing = jax.tree.map(lambda on, x: jnp.zeros_like(x) if on else None, perturbed[0], numbers)
    if not problem.branches:
        unvaried = jax.tree.map(lambda _: None, _by_lag(numbers.lags))
        nothing = nothing._replace(lags=unvaried if nothing.lags is None else _by_lag(nothing.lags))
    last = jax.tree.map(
        lambda x, seed: jnp.zeros_like(x) if seed is None else seed, front, seeds[0]
    )

    memory = _memory(problem)

    # The modes are advanced first. XLA would copy them, were they read before they change.
    def block(loop: tuple[_Numbers, _Front, Steps], inputs: PyTree) -> tuple[PyTree, None]:
        (gradient, later, far), done = loop, inputs[0]
        tape, own_seeds = jax.tree.map(apart, inputs[1:])
        steps = _Block(problem, numbers, done, _numbered(tape.samples, -len(front.older)))
        later = later._replace(modes=memory.far_transposed(later.modes, far, done == firsts[-1]))
        return steps.reverse(tape, gradient, later, *own_seeds), None

    loop = (nothing, last, jnp.zeros_like(tapes.predicted[0]))
    gradient, first, far = lax.scan(block, loop, (firsts, tapes, seeds[1:]), reverse=True)[0]
    if not problem.branches:
        gradient = gradient._replace(
            lags=stacked_block(gradient.lags) if perturbed[0].lags else None
        )
    return gradient, first._replace(modes=memory.far_transposed(first.modes, far, False))


_blocks.def_fwd(_forward)
_blocks.def_bwd(_backward)


class _Block:
    """The steps after `done`. They count from 0, and the older samples have negative numbers."""

    def __init__(
        self, problem: Problem, numbers: _Numbers, done: Index, x: dict[int, Rows]
    ) -> None:
        self.memory, self.rates, self.x = _memory(problem), problem.rates, x
        self.lags, self.edges = _by_lag(numbers.lags), numbers.edges
        self.length, self.lead = len(self.lags), -min(x)
        self.factors, self.group = extrapolation(self.lead), steps_per_kernel(problem)
        counts = done + jnp.arange(1, self.length + 1, dtype=done.dtype)[:, None]
        self.times, self.left = problem.clock.times(counts), problem.clock.halt - counts

    def forward(self, modes: Modes, resting: Rows) -> tuple[Modes, _Tape]:
        """Past the run's end, steps need only stay finite, and do so at the state `resting`."""
        far, predicted = _numbered(self.memory.far(modes), 0), []

        @one_short_loop
        def taken(step: int) -> tuple[Rows, Rows]:
            samples = (self._weighted(step, n, self.x[n]) for n in range(-len(self.edges), step))
            idle, t = self.left[step] < 0, self.times[step]
            k = where(idle, resting, _sum([far[step], *samples]))
            own = where(idle, 0, self.lags[0])
            p = k + own * self._guess(step)
            return p, _rates(self.rates, t, k + own * _rates(self.rates, t, p))

        for step in range(self.length):
            p, self.x[step] = taken(step)
            predicted.append(p)
            if self.group and (step + 1) % self.group == 0:
                own_x = {n: self.x[n] for n in range(step + 1 - self.group, step + 1)}
                predicted[-self.group :], own_x = lax.optimization_barrier(
                    (predicted[-self.group :], own_x)
                )
                self.x |= own_x
        tape = _Tape(stacked_block(predicted), stacked_block(list(self.x.values())))
        return self.memory.aged(modes, tape.samples), tape

    def linearised(self, tape: _Tape, is_varied: list[bool]) -> tuple[Steps, PyTree]:
        """The states; and by step f(p), and the transposes of f at p and at y."""
        varied, fixed = eqx.partition(self.rates.captured, is_varied)

        def rates(t: Array, varied: list[PyTree], y: Rows) -> Rows:
            return _rates(
                dataclasses.replace(self.rates, captured=eqx.combine(varied, fixed)), t, y
            )

        at = jax.vmap(lambda t, y: jax.vjp(functools.partial(rates, t), varied, y))
        p, stop = Rows.of(tape.predicted, 1), len(tape.samples)
        f_p, pull_p = at(self.times, p)
        earlier = (tape.samples[self.lead - age : stop - age] for age in range(1, self.lead + 1))
        guess = _sum(c * Rows.of(x, 1) for c, x in zip(self.factors, earlier, strict=True))
        y = one_loop(where)(self.left < 0, p, p + self.lags[0] * (f_p - guess))
        return jnp.stack(y.rows, axis=1), (f_p, pull_p, at(self.times, y)[1])

    def reverse(
        self,
        tape: _Tape,
        gradient: _Numbers,
        later: _Front,
        y_seeds: Steps | None,
        x_seeds: Steps | None,
    ) -> tuple[_Numbers, _Front, Steps]:
        """The modes' cotangent is left as it was, beside k̄, which it has still to take in."""
        length, lead, lags, x = self.length, self.lead, self.lags, self.x
        linear = self.linearised(tape, [part is not None for part in gradient.parameters])[1]
        # The state that leaves the block is that of its last step before the run's end.
        is_last = (self.left == 0) | ((self.left > 0) & (np.arange(length)[:, None] == length - 1))
        leaving = jnp.where(is_last[:, None], later.y, 0)
        seeds = _numbered(apart(leaving if y_seeds is None else leaving + y_seeds), 0)
        arriving = [
            _numbered(self.memory.aged_transposed(later.modes, lead + length), -lead),
            _numbered(later.older, length - lead),
            {} if x_seeds is None else _numbered(x_seeds, 0),
        ]
        k_bar: dict[int, Rows] = {}
        p_bar: dict[int, Rows] = {}

        def x_bar(n: int) -> Rows:
            terms = [part[n] for part in arriving if n in part]
            if n >= -len(self.edges):
                terms += [self._weighted(step, n, bar) for step, bar in k_bar.items()]
            guesses = [c * p_bar[m] for m, c in enumerate(self.factors, n + 1) if m in p_bar]
            return _sum(terms + ([lags[0] * _sum(guesses)] if guesses else []))

        parameters, (own, *by_lag) = gradient.parameters, gradient.lags
        by_order = own[0] is not None

        @one_loop
        def transposed(step: int, parameters: list[PyTree], own: Rows) -> tuple[PyTree, ...]:
            f_p, pull_p, pull_y = jax.tree.map(operator.itemgetter(step), linear)
            through_y, y_bar = pull_y(x_bar(step))
            y_bar += seeds[step]
            through_p, bar = pull_p(lags[0] * y_bar)
            parameters = jax.tree.map(lambda a, b, c: a + (b + c), parameters, through_y, through_p)
            if by_order:
                own += _shared(own, y_bar * f_p + bar * self._guess(step))
            return y_bar + bar, bar, parameters, own

        @one_loop
        def before_block() -> tuple[list[Rows], list[PyTree]]:
            """The cotangents of the older samples, and the gradient of the other lags' weights."""
            totals = list(by_lag)
            for lag, total in enumerate(by_lag if by_order else (), start=1):
                products = (k_bar[step] * x[step - lag] for step in range(lag, length))
                totals[lag - 1] = total + _shared(total, _sum(products))
            return [x_bar(n) for n in range(-lead, 0)], totals

        for step in reversed(range(length)):
            k_bar[step], p_bar[step], parameters, own = transposed(step, parameters, own)
            if self.group and step % _REVERSED_PER_KERNEL == 0:
                k_bar, p_bar, parameters, own = lax.optimization_barrier(
                    (k_bar, p_bar, parameters, own)
                )

        older, by_lag = before_block()
        far = stacked_block([k_bar[step] for step in range(length)])
        weights, edges = gradient.weights, gradient.edges
        if by_order:
            weights = _with_products(weights, later.modes, self.memory.absorbed(tape.samples))
            before = tape.samples[:lead, None][::-1]
            edges = tuple(_with_products(e, far, x) for e, x in zip(edges, before, strict=False))
        front = _Front(later.modes, stacked_block(older), jnp.where(self.left[0] < 0, later.y, 0))
        return _Numbers(parameters, weights, [own, *by_lag], edges), front, far

    def _weighted(self, step: int, sample: int, rows: Rows) -> Rows:
        """Times the weight of a sample in a later step's k."""
        if sample >= 0:
            return self.lags[step - sample] * rows
        return Rows.of(self.edges[-1 - sample][step]) * rows

    def _guess(self, step: int) -> Rows:
        return _sum(c * self.x[step - age] for age, c in enumerate(self.factors, start=1))


def _rates(rates: Closure, t: Array, y: Rows) -> Rows:
    return Rows(rates.on_members(y[0].shape[-1], t, y, []))


def _by_lag(lags: PyTree) -> list[Rows]:
    return lags if isinstance(lags, list) else [Rows.of(lag) for lag in lags]


def _numbered(steps: Steps, first: int) -> dict[int, Rows]:
    rows, size = jnp.unstack(steps.reshape(-1, steps.shape[-1])), steps.shape[1]
    return {first + n: Rows(rows[n * size : (n + 1) * size]) for n in range(len(steps))}


def _sum(terms: Iterable[Term]) -> Term:
    return functools.reduce(operator.add, terms)


def _shared(like: Rows, terms: Rows) -> Rows:
    """Summed over the states, if they share their weights."""
    return terms if len(like) > 1 else Rows([_sum(terms)])


def _with_products(total: Array, first: Array, second: Array) -> Array:
    """total + first * second, summed over the states on the second axis if `total` has one row."""
    if total.shape[1] > 1:
        return total + first * second
    # A CPU adds rows faster than it reduces.
    return total + _sum(Rows.of(first, 1) * Rows.of(second, 1))[:, None]
