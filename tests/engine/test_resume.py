"""A run's state is one value, which can be stopped, indexed by member and continued."""

import jax
import numpy as np
import pytest

import ppjax as pp
from ppjax.engine.execute import execute_stretches
from ppjax.engine.setup.planning import make_plan
from ppjax.model.chance import seeded

CAPUTO, CULL = pp.Operator("caputo", 0.8), pp.Pulse(at=1.03, every=1.1, change={"n": "-0.3 * n"})


def stepper(model):
    plan = make_plan(model)

    def advance(start, replicate, run):
        member = seeded(model.with_values(n=start), 5, replicate)
        return execute_stretches(member, plan.program(), plan.extent(), 2, run)

    return jax.jit(jax.vmap(advance))


@pytest.mark.parametrize(
    "settings",
    [{"process_noise": {"n": "0.1 * n"}, "pulses": CULL}, {"method": "adams6"}],
    ids=["noise and pulses", "graded"],
)
def test_a_run_that_is_stopped_reordered_and_continued_is_the_same_run(settings):
    rate = "n * (1 - n(t - 0.7) / 2 - past(n, 1, 2) / 2)"
    model = pp.Model({"n": rate}, {"n": 0.2}, operator=CAPUTO, end=5, step=0.02, **settings)
    advance, starts, members, run = stepper(model), np.array([0.1, 0.2, 0.4]), np.arange(3), None
    for _ in range(7):
        run, order = advance(starts[members], members, run), np.array([2, 0, 1])
        run, members = jax.tree.map(lambda x, order=order: x[order], run), members[order]
    whole = jax.vmap(lambda n, k: pp.solve(model.with_values(n=n), seed=5, replicate=k, times=[5]))
    wanted = whole(starts[members], members).ys[:, 0, 0]
    np.testing.assert_allclose(run.state.recent.states[0][0], wanted, rtol=1e-9)
    assert run.status.tolist() == [0, 0, 0] and np.ptp(wanted) > 1e-3


def test_copies_of_one_member_share_its_past_and_go_on_with_noise_of_their_own():
    model = pp.Model({"n": "0"}, {"n": 0.0}, process_noise={"n": 1}, end=256, step=1)
    advance, starts, replicates = stepper(model), np.zeros(3), np.arange(3)
    copies = jax.tree.map(lambda x: x[np.ones(3, int)], advance(starts, replicates, None))
    found = advance(starts, replicates, copies).state.recent.states[0][0]
    paths = jax.vmap(lambda k: pp.solve(model, seed=5, replicate=k, times=[128, 256]).ys[:, 0])
    halfway, end = paths(replicates).T
    np.testing.assert_allclose(found, halfway[1] + end - halfway, atol=1e-12)
