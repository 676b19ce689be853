"""The program that a GPU gets, run on the CPU, against the CPU's own."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppjax as pp
from ppjax.engine.backend import members
from ppjax.engine.backend.cpu import one_function

CAPUTO = pp.Operator("caputo", "a")
RATES = np.array([0.5, 1.0, 2.0])


def model(rate="r * n * (1 - n)", start=0.2, **settings):
    return pp.Model(
        {"n": rate}, {"n": start}, {"r": 1.0, "a": 0.8}, **{"end": 3, "step": 0.01} | settings
    )


@contextlib.contextmanager
def as_on_a_gpu():
    tile = members.Tile
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(members, "Tile", lambda width, on_cpu: tile(width, False))
        patch.setattr(one_function, "NEEDED", False)
        jax.clear_caches()
        yield
    jax.clear_caches()


def agree(compute, tolerance):
    wanted = compute()
    with as_on_a_gpu():
        found = compute()
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-300)
    return found


def solver(system, **settings):
    return lambda r: pp.solve(system.with_values(r=r, a=0.7 + r / 10), **settings).ys


def summaries(system, vary=None, **settings):
    result = pp.sweep(system, {"r": RATES if vary is None else vary}, **settings)
    return {name: variable.values for name, variable in result.data_vars.items()}


def test_long_blocks():
    solved = solver(model("r * (1 - n)", operator=CAPUTO), times=[0.5, 3])
    # Longer blocks give more samples their exact weights.
    agree(lambda: jax.jit(jax.vmap(solved))(RATES), 1e-7)


@pytest.mark.slow
def test_the_gradient_in_long_blocks():
    solved = solver(model(operator=CAPUTO), times=[0.5, 3])
    agree(lambda: jax.jit(jax.vmap(jax.grad(lambda r: jnp.sum(solved(r) ** 2))))(RATES), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adams", "adams6"])
def test_fitted_kernels_and_packed_states(method):
    operator = pp.Operator(terms=[{"order": "a + 0.8"}, {"order": 0.2}])
    system = model("r * (1 - past(n, 0.3, 6)) - sum(n) / 9", [0.2] * 8, operator=operator)
    agree(lambda: summaries(system, method=method, step=0.05), 1e-6)


def test_newton_on_each_budget_and_on_none():
    """These need two iterations, about six, and over ten. The last blows up."""
    system = model("-r * n^3", 1.0, method="trapezoid")
    run = jax.jit(jax.vmap(lambda r: pp.solve(system.with_values(r=r), times=[0.01, 3])))
    found = agree(lambda: [run(np.array([0.1, r])) for r in (0.2, 100.0, 1e6, -1.0)], 1e-9)
    assert [each.status.tolist() for each in found] == [[0, 0], [0, 0], [0, 0], [0, 2]]


@pytest.mark.slow
def test_a_graded_start_with_summaries_between_steps():
    agree(lambda: summaries(model(operator=CAPUTO, method="adams6"), every=70), 1e-7)


@pytest.mark.slow
def test_a_variable_order():
    agree(lambda: summaries(model(operator=pp.Operator("caputo", "a * cos(t)^2"))), 1e-8)


@pytest.mark.slow
def test_events_and_their_gradient():
    solved = solver(model("-n + where(t < r, 0, 1)"), times=[3])
    agree(lambda: jax.jit(jax.vmap(jax.value_and_grad(lambda r: solved(r).sum())))(RATES), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "axes", [{"x": (1, 12)}, {"x": (1, 12), "y": (1, 4)}], ids=["line", "plane"]
)
def test_diffusion(axes):
    space = {"space": pp.Space("neumann", **axes), "diffusion": {"n": "r"}}
    system = model("n * (1 - n)", "where(x < 0.2, 1, 0)", end=1.5, **space)
    agree(lambda: summaries(system, [1e-4, 0.1, 1e4]), 1e-9)


@pytest.mark.slow
def test_noise_and_tangents():
    system = model(operator=CAPUTO, process_noise={"n": "0.1 * n"})
    agree(lambda: summaries(system, replicates=2, lyapunov=True), 1e-5)


@pytest.mark.parametrize(
    ("settings", "most"),
    [({"operator": CAPUTO, "process_noise": {"n": "n"}}, 0), ({"method": "trapezoid"}, 2)],
    ids=["noise", "newton"],
)
def test_only_a_repeated_span_has_a_loop_of_unknown_length(settings, most):
    traced = jax.jit(jax.vmap(solver(model(**settings), times=[3]))).trace(RATES)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert len(re.findall(r"stablehlo\.(?:case|if)\b", text)) == most
