import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import gamma

import ppjax as pp
from ppjax.engine.history.power_law import Ladder, interval_moments
from ppjax.engine.schemes.grid import make_grid

MODEL = pp.Model(
    {"x": "0.3 * sin(3 * t) - 0.2 * x * y", "y": "0.2 * (x - y)"},
    {"x": 1.0, "y": 0.5},
    {"a": 0.5},
    end=5,
    step=5 / 1003,
)


@pytest.mark.parametrize(
    ("operator", "method", "top"),
    [
        (pp.Operator("caputo", "a"), "adams", 1.95),
        (pp.Operator("caputo", "a"), "pece", 1.95),
        (pp.Operator("caputo", {"x": "a", "y": "a / 2"}), "l1", 1),
        (pp.Operator("caputo", "a * abs(sin(t))"), "l1-2", 1),
        (pp.Operator("caputo", "a * abs(cos(t))", "integral"), "trapezoid", 1),
    ],
)
def test_fast_memory_equals_the_full_sum(operator, method, top):
    model = MODEL.with_settings(operator=operator, method=method)
    orders = np.append(np.linspace(0.05, top, 19), 1.0)
    fast, full = (
        jax.vmap(lambda a, own=own: pp.solve(model.with_values(a=a), **own).ys)(orders)
        for own in ({}, {"memory_tolerance": 0})
    )
    assert 0 < np.abs(fast - full).max() < 1e-7


@given(st.floats(0.02, 1.98), st.integers(2, 10**7), st.sampled_from([1e-4, 1e-6, 1e-8]))
def test_the_ladder_meets_its_tolerance(order, steps, tolerance):
    ladder, b = Ladder.covering(steps, tolerance), np.array([order])
    weights = np.append(0, ladder.density(b)[0] * ladder.rates[1:] ** (1 - order))
    tail = ladder.tail(b)[:, 0] * ladder.slowest ** (1 - order)
    weights[: len(tail)] += tail
    lags = np.geomspace(1.5, steps, 200)
    exact = lags ** (order - 1) / gamma(order)
    np.testing.assert_allclose(
        np.exp(-np.outer(lags, ladder.rates)) @ weights, exact, 10 * tolerance
    )


@given(st.floats(0.05, 1.95), st.integers(1, 3000))
def test_interval_moments_against_quadrature(order, lag):
    level, ramp = interval_moments(np.array([order]), lag + 1)
    wanted = [
        quad(lambda s, n=n: s ** (order - 1) * (lag + 1 - s) ** n, lag, lag + 1)[0] / gamma(order)
        for n in (0, 1)
    ]
    np.testing.assert_allclose([level[lag, 0], ramp[lag, 0]], wanted, rtol=1e-9)


@given(st.floats(-100, 100), st.floats(0.01, 100), st.floats(1e-3, 10))
def test_a_grid_ends_exactly(start, length, step):
    grid = make_grid(start, start + length, step)
    assert grid.step <= step * (1 + 1e-8)
    assert grid.times(np.array([grid.steps]))[0] == start + length
