"""Switches, windows, pulses and fine inputs, against closed forms."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import ppjax as pp

CASES = Path(__file__).parents[1] / "cases"
# Spread over the step, since the error depends on where in a step an event falls.
DATES = np.linspace(0.8123, 1.2123, 8)
CULL = [pp.Pulse("a", {"y": "1 - 0.5 * y"})]


def relaxed(order, t):
    return mittag_leffler(-(np.maximum(t, 0) ** order) + 0j, order, 1.0).real


def model_of(equation, start, **settings):
    return pp.Model({"y": equation}, {"y": start}, {"a": 1.0}, end=2, **settings)


def above_threshold(a):
    return a * np.exp(0.3 * (2 - np.log(2 * a)))


THRESHOLD = model_of("y - where(y > a, 0.7 * y, 0)", 0.5)
OPENING = "where(t < a, 0, 1) - y"
PROBLEMS = {
    "threshold, rk4": (THRESHOLD, above_threshold, 2),
    "threshold, l1-2": (THRESHOLD.with_settings(method="l1-2"), above_threshold, 2),
    "caputo": (
        model_of(OPENING, 0.0, operator=pp.Operator("caputo", 0.6)),
        lambda a: 1 - relaxed(0.6, 2 - a),
        2,
    ),
    "caputo-fabrizio": (
        model_of(OPENING, 0.0, operator=pp.Operator("caputo-fabrizio", 0.7)),
        lambda a: 1 - np.exp(-0.7 / 1.3 * (2 - a)) / 1.3,
        2,
    ),
    "pulse with memory, adams6": (
        model_of("-y", 1.0, operator=pp.Operator("caputo", 0.6), pulses=CULL, method="adams6"),
        lambda a: relaxed(0.6, 2.0) + (1 - relaxed(0.6, a) / 2) * relaxed(0.6, 2 - a),
        2,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_order_across_an_event(name):
    model, exact, order = PROBLEMS[name]
    errors = [
        np.abs(pp.sweep(model, {"a": DATES}, step=2 / steps)["final"][:, 0] - exact(DATES)).max()
        for steps in (125, 1000)
    ]
    assert math.log(errors[0] / errors[1], 8) > order - 0.3 and errors[1] < 1e-5


def test_a_window_shorter_than_a_step_counts_in_full_and_has_a_gradient():
    model = pp.load_model(CASES / "short-pulse.toml")

    def end(a, w):
        return pp.solve(model.with_values(a=a, w=w), times=[10]).ys[0, 0]

    def exact(a, w):
        return math.exp(-2) + jnp.exp(-0.2 * (10 - a)) * jnp.expm1(0.2 * w) / (0.2 * w)

    # Within a step, opening on one, astride one, and a whole unit of time.
    points = np.array([[5.03, 5.0, 4.999, 5.03], [1 / 365, 1 / 365, 1 / 365, 1.0]])
    found, wanted = (jax.jit(jax.vmap(jax.value_and_grad(f)))(*points) for f in (end, exact))
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert (found[0][0], found[1][3]) == pytest.approx((0.50553, 0.08194), abs=2e-5)


def test_a_strong_season_of_a_python_model_and_one_too_fast_to_follow():
    def rates(t, y, p):
        return [y[0] * (0.1 - jnp.where(jnp.abs(t % p.a - 0.5) < 0.001, 250, 0))]

    model = pp.Model(rates, {"y": 1.0}, {"a": 1.0}, end=2, step=0.04)
    result = pp.sweep(model, {"a": DATES})
    np.testing.assert_allclose(result["final"], math.exp(0.2 - 1), rtol=1e-4)
    with pytest.warns(pp.PpjaxWarning, match="in 8 members, a step held more switches"):
        pp.sweep(model, {"a": DATES / 1000})


def test_repeated_pulses_under_a_tolerance_with_their_extremes_and_rows(tmp_path):
    (tmp_path / "m.toml").write_text("""
        states = { n = 1.0 }
        parameters = { share = 0.4, floor = 0.3 }
        equations = { n = "floor * n + 0 * floor(t / 100) * mod(t, 100)" }
        time = { end = 3.5, rtol = 1e-6 }
        [[pulses]]
        at = 1
        every = 1
        change = { n = "-share * n" }
    """)
    pp.save_model(pp.load_model(tmp_path / "m.toml"), tmp_path / "again.toml")
    model, shares = pp.load_model(tmp_path / "again.toml"), np.array([0.4, 1 - 1e-5])
    times, low = np.array([0.99999, 1, 1.00001, 2, 3.5]), pp.first_crossing(model, "n", below=0.7)
    result = pp.sweep(model, {"share": shares}, times=times, transient=0, reductions={"low": low})
    kept = 1 - shares[:, None]
    assert (result["status"] == 0).all()
    np.testing.assert_allclose(
        result["trajectory"][..., 0], np.exp(0.3 * times) * kept ** (times // 1), atol=1e-6
    )
    # That tolerance would take the second member's rows for zero.
    np.testing.assert_allclose(result["final"], math.exp(1.05) * kept**3, rtol=1e-2)
    np.testing.assert_allclose(result["max"], math.exp(0.3), rtol=1e-6)
    np.testing.assert_allclose(result["min"], math.exp(0.9) * kept**3, rtol=1e-2)
    areas = np.diff(np.exp(0.3 * np.array([0, 1, 2, 3, 3.5]))) / 0.3 * kept ** np.arange(4)
    np.testing.assert_allclose(result["mean"][:, 0], areas.sum(axis=1) / 3.5, rtol=1e-6)
    np.testing.assert_allclose(result["low"], [2, 1], atol=1e-6)


@pytest.mark.slow
def test_a_pulse_has_a_gradient_in_its_date_and_size():
    pulses = [pp.Pulse("a", {"y": lambda t, p: p.size * p.y})]
    model = pp.Model(
        {"y": "1 - y"}, {"y": 0.0}, {"a": 1.0, "size": 1.0}, pulses=pulses, end=2, step=0.01
    )

    def end(v):
        return pp.solve(model.with_values(a=v[0], size=v[1]), times=[1.777]).ys[0, 0]

    def exact(v):
        return 1 - jnp.exp(-1.777) + v[1] * (1 - jnp.exp(-v[0])) * jnp.exp(v[0] - 1.777)

    point = np.array([0.8137, -0.4])
    np.testing.assert_allclose(jax.jacfwd(end)(point), jax.grad(exact)(point), rtol=1e-3)


def test_a_threshold_in_space_with_a_root_that_is_undefined_beyond_it():
    """Each cell drains as y = (sqrt(y0) - t / 2)^2, and empties at a time of its own."""
    model = pp.Model(
        {"y": "-where(y > 0, sqrt(y), 0)"}, {"y": "x"}, space=pp.Space("neumann", x=(1.0, 8))
    )
    solution = pp.solve(model, end=1.5, step=0.005)
    exact = np.maximum(np.sqrt(solution.ys[0, 0]) - 0.75, 0) ** 2
    np.testing.assert_allclose(solution.ys[-1, 0], exact, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "free", "wanted"),
    [
        ("switch-date", "e,opens", {"e": 0.3004, "opens": 10.013}),
        ("threshold", "r,n", {"r": 1.0026, "n": 0.09833}),
    ],
)
@pytest.mark.slow
def test_a_date_and_a_threshold_are_fitted(name, free, wanted):
    """The estimates are those of SciPy on the closed forms."""
    fit = pp.fit(pp.load_model(CASES / f"{name}.toml"), CASES / f"{name}.csv", free, check=False)
    assert fit.converged and fit.estimates == pytest.approx(wanted, rel=3e-4)


def test_rain_between_steps_counts():
    days = np.arange(731) / 365
    rain = np.random.default_rng(0).exponential(5, 731) * (np.arange(731) % 11 == 3)
    model = pp.Model(
        {"n": "rain"}, {"n": 0.0}, inputs={"rain": pp.Input(days, rain)}, end=2, step=0.1
    )
    solution = pp.solve(model)
    assert len(solution.ts) == 21
    assert float(solution.ys[-1, 0]) == pytest.approx(np.trapezoid(rain, days), rel=1e-12)
    instant = pp.Input([0, 1, 1 + 1e-9, 2], [0, 0, 1, 1])
    with pytest.warns(pp.PpjaxWarning, match="only 1e-09 apart"):
        pp.solve(model.with_settings(inputs={"rain": instant}))


def test_the_analyses_do_not_ignore_pulses():
    with pytest.raises(pp.InputError, match="would ignore them"):
        pp.stability(model_of("-y", 1.0, pulses=CULL))


@pytest.mark.parametrize(
    ("pulse", "words"),
    [
        (pp.Pulse("t", {"y": 1}), r"pulses\[1\].at: t cannot be used here"),
        (pp.Pulse(1, {"z": 1}), r"pulses\[1\].change: unknown state 'z'"),
        (pp.Pulse(1, {}), "give a time and a change"),
        (pp.Pulse(1, {"y": 1}, every="a - 1"), r"pulses\[1\].every: a - 1 is 0.*positive"),
    ],
)
def test_bad_pulses_are_refused(pulse, words):
    with pytest.raises(pp.InputError, match=words):
        pp.solve(model_of("0", 1.0, pulses=[pulse]))
