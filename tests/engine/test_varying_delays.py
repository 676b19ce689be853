"""Delays that depend on the time or on the states, against exact solutions."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ppjax as pp

slow = pytest.mark.slow


def error(model, exact, steps, end=2.0, **settings):
    solution = pp.solve(model, end=end, step=end / steps, times=[end], **settings)
    assert solution.status == 0
    return np.abs(solution.ys[0] - np.array(exact)).max()


def order_of(model, exact, steps=128, **settings):
    coarse, fine = (error(model, exact, count, **settings) for count in (steps, 2 * steps))
    return np.log2(coarse / fine)


@mpmath.workdps(50)
def pantograph(order, t=2.0, a=-1.0, b=0.5, q=0.5):
    """The series for D y = a y + b y(q t), from y(0) = 1."""
    total, factor, order = 0, 1, mpmath.mpf(order)
    for k in range(200):
        total += factor * t ** (k * order) / mpmath.gamma(k * order + 1)
        factor *= a + b * q ** (k * order)
    return float(total)


@pytest.mark.parametrize(
    ("order", "method", "steps", "expected"),
    [
        (0.7, "adams", 128, 1.7),
        pytest.param(1, "adams", 128, 2, marks=slow),
        pytest.param(1, "rk4", 128, 2, marks=slow),
        pytest.param(0.7, "trapezoid", 128, 1.7, marks=slow),
        pytest.param(0.7, "l1", 256, 1, marks=slow),
    ],
)
def test_the_pantograph_series(order, method, steps, expected):
    operator = pp.Operator() if order == 1 else pp.Operator("caputo", order)
    model = pp.Model({"y": "0.5 * y(q * t) - y"}, {"y": 1}, {"q": 0.5}, operator=operator)
    assert order_of(model, pantograph(order), steps, method=method) == pytest.approx(
        expected, abs=0.25
    )
    if method == "adams":
        assert error(model, pantograph(order), 64, method="adams6") < 1e-8


@slow
def test_the_fractional_pantograph_meets_a_tolerance():
    operator = pp.Operator("caputo", 0.6)
    model = pp.Model({"y": "0.5 * y(t / 2) - y"}, {"y": 1}, operator=operator, end=2)
    solution = pp.solve(model, rtol=1e-8, times=[0.5, 2])
    exact = [pantograph(0.6, t) for t in (0.5, 2)]
    np.testing.assert_allclose(solution.ys[:, 0], exact, atol=1e-8, rtol=0)


# y = 2 + sin(t), whose delay reaches first into the history and then into the solution.
BY_STATE = pp.Model(
    {"y": "cos(t) + 2 + sin(t - c * (2 + sin(t))) - y(t - c * y)"},
    {"y": 2},
    {"c": 0.3},
    history={"y": "2 + sin(t)"},
)


@pytest.mark.parametrize(
    ("method", "steps", "expected"),
    [
        ("rk4", 128, 4),
        pytest.param("adams", 128, 2, marks=slow),
        pytest.param("trapezoid", 128, 2, marks=slow),
        pytest.param("adams6", 64, 6, marks=slow),
    ],
)
def test_a_delay_that_depends_on_the_state(method, steps, expected):
    measured = order_of(BY_STATE, 2 + np.sin(10), steps, end=10.0, method=method)
    assert measured == pytest.approx(expected, abs=0.25 if expected < 3 else 0.7)


@slow
def test_delays_by_element_within_each_other_and_in_space():
    lag = "0.1 * (2 + sin(t - 1)) * k * (1 + z)"
    model = pp.Model(
        {"y": f"cos(t) + 2 + sin(t - {lag}) - y(t - 0.1 * y(t - 1) * k * (1 + z))"},
        {"y": (2, 2, 2)},
        {"k": [0, 1, 3]},
        history={"y": "2 + sin(t)"},
        space=pp.Space("neumann", z=(1.0, 4)),
    )
    assert order_of(model, 2 + np.sin(2)) == pytest.approx(2, abs=0.2)


def test_a_delay_that_leaves_its_range_gives_a_status_from_then_on():
    model = pp.Model({"y": "-0.1 * y(t - 1 - k * t)"}, {"y": 1}, {"k": 0.0}, end=10, step=0.05)

    def run(k):
        return pp.solve(model.with_values(k=k), max_delay=2)

    runs = jax.vmap(run)(jnp.array([0.05, -0.2, 0.5]))
    assert runs.status.tolist() == [0, pp.Status.NEGATIVE_DELAY, pp.Status.DELAY_TOO_LONG]
    reached = runs.ts[0][np.isfinite(runs.ys[..., 0]).sum(axis=1) - 1]
    assert reached[0] == 10 and reached[1] == pytest.approx(5) and 2 <= reached[2] < 5


@slow
def test_a_varying_delay_has_its_derivative_and_can_be_swept():
    model = pp.Model({"n": "n * (1 - n(t - a - c * n))"}, {"n": 0.4}, {"a": 0.5, "c": 0.6})
    model = model.with_settings(end=6, step=0.02, history={"n": "0.4 * exp(t)"})

    def final(x):
        return pp.solve(model.with_values(a=x[0], c=x[1]), times=[6]).ys[0, 0]

    x, moves = np.array([0.5, 0.6]), 1e-6 * np.eye(2)
    points = np.concatenate([x + moves, x - moves])
    ends = pp.sweep(model, {"a": points[:, 0], "c": points[:, 1]}, paired=True)["final"].values[
        :, 0
    ]
    np.testing.assert_allclose(jax.grad(final)(x), (ends[:2] - ends[2:]) / 2e-6, rtol=1e-5)
