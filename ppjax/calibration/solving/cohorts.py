"""Experiments as members of one compiled program.

A program's end, steps, output times and named numbers may differ by member. Its start may not.
A model that never looks at the clock can run every experiment from one start. Any other needs a
program for each start that occurs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.calibration.likelihood.laws import Reals
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.solving.sampling import flatten
from ppjax.engine.backend.batches import take
from ppjax.engine.control.doubts import Watched, execute_and_check, later_rows
from ppjax.engine.control.halving import divide_step
from ppjax.engine.execute import untimed
from ppjax.engine.schemes.grid import Extent
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.plan import Plan, Program
from ppjax.engine.setup.planning import state_size
from ppjax.model.dependence import dependence
from ppjax.model.model import Model, internals
from ppjax.model.terms import term_formulas, with_terms


class Timetable(NamedTuple):
    extent: Extent
    output: Output
    # The rows of the output at which to look for damping.
    watched: Watched


class Members(NamedTuple):
    values: Float[Any, "member name"]
    conditions: Float[np.ndarray, "member condition"]
    # None if all are timed alike, which runs faster.
    timing: Timetable | None


class Setup(eqx.Module):
    """What the members of a batch have in common."""

    model: Model
    # For members that have none of their own.
    timing: Timetable | None
    # The free names and the conditions.
    names: tuple[str, ...] = eqx.field(static=True)
    conditions: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    program: Program = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)


class Cohort(NamedTuple):
    """The experiments that one program runs."""

    experiments: Int[np.ndarray, " experiment"]
    # A member for each of them, with no values yet.
    blanks: Members
    setup: Setup

    def members(self, values: Reals, owners: Int[np.ndarray, " member"]) -> Members:
        """`owners` has each member's place among this cohort's experiments."""
        return take(self.blanks, owners)._replace(values=values)


def form_cohorts(
    problem: InverseProblem,
    length: int,
    times: Sequence[Float[np.ndarray, " time"]] | None = None,
    plans: Sequence[Plan] | None = None,
) -> list[Cohort]:
    """Group the experiments by program. Outputs are padded to `length`, by default at the data."""
    experiments, size = problem.experiments, state_size(problem.model)
    usual = [problem.plan_of(each) for each in experiments]
    plans = plans or usual
    # One program serves windows of the run too and, with room for it, the check of the step.
    roomy = [divide_step(problem.model, plan) if problem.checked else plan for plan in usual]
    roomy = [dataclasses.replace(plan, dtype=plans[0].dtype) for plan in roomy]
    times = times or [each.sampling.times for each in experiments]
    starts = np.array([each.start for each in experiments])
    if len(set(starts)) > 1 and not _reads_the_clock(problem):
        starts[:] = problem.plan.grid.start
    found = []
    for start in np.unique(starts).tolist():
        members = np.flatnonzero(starts == start).tolist()
        timings = []
        for k in members:
            extent = plans[k].extent()
            if start != experiments[k].start:
                extent = extent._replace(end=start + extent.span)
            output = plan_output(plans[k], times[k], None, size, any_times=True)
            timings.append(Timetable(extent, output.padded(length), later_rows(len(times[k]))))
        first, *rest = (experiments[k] for k in members)
        alike = all(
            (each.start, each.end) == (first.start, first.end)
            and np.array_equal(each.sampling.times, first.sampling.times)
            for each in rest
        )
        model = problem.model
        if start != problem.plan.grid.start:
            model = model.with_settings(start=start)
        setup = Setup(
            untimed(model),
            timing=timings[0] if alike else None,
            names=problem.names,
            conditions=tuple(first.conditions),
            terms=problem.terms,
            program=_program([roomy[k] for k in members]),
            averaged=first.sampling.averaged,
        )
        conditions = np.array([list(experiments[k].conditions.values()) for k in members], float)
        timing = None if alike else jax.tree.map(lambda *x: np.stack(x), *timings)
        found.append(Cohort(np.array(members), Members(None, conditions, timing), setup))
    return found


def solve_members(
    members: Members, setup: Setup
) -> tuple[Float[Array, "member flat"], Int[Array, " member"]]:
    """Each member's states and observed terms, as `Sampling` takes them, and its status."""

    def solve_one(member: Members) -> tuple[Array, Array]:
        names, timing = (*setup.names, *setup.conditions), member.timing or setup.timing
        assert timing is not None
        named = dict(zip(names, (*member.values, *member.conditions), strict=True))
        model = setup.model.with_values(**named)
        run = execute_and_check(model, setup.program, timing.extent, timing.output, timing.watched)
        ys = with_terms(model, setup.terms, timing.output.ts, run.ys)
        return flatten(ys, setup.averaged), run.status

    return jax.vmap(solve_one)(members)


def shorten_plan(plan: Plan, span: float) -> Plan:
    """The plan at the same step, to a few steps past `span`."""
    grid = plan.grid
    steps = min(grid.steps, math.ceil(span / grid.step) + plan.stencil)
    if steps == grid.steps:
        return plan
    shorter = dataclasses.replace(grid, end=grid.start + steps * grid.step, steps=steps)
    return dataclasses.replace(plan, grid=shorter)


def _program(plans: Sequence[Plan]) -> Program:
    """The longest run's program, with room for the delays at the shortest step."""
    longest = max(plans, key=lambda plan: plan.steps).program()
    slots = min(plans, key=lambda plan: plan.step).program().delay_slots
    return dataclasses.replace(longest, delay_slots=max(slots, longest.delay_slots))


def _reads_the_clock(problem: InverseProblem) -> bool:
    model, definition = problem.model, internals(problem.model).definition
    if definition.inputs or definition.pulses or definition.fractal:
        return True
    observed = [term_formulas(model)[name] for name in problem.terms]
    return dependence(model, *definition.parts.values(), observed).time
