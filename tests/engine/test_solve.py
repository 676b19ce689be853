import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppjax as pp

DECAY = pp.Model({"y": "-k * y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.003, method="adams")
HUTCHINSON = pp.Model({"y": "y * (1 - y(t - tau))"}, {"y": 0.1}, {"tau": 1.0}, end=5, step=0.02)


def test_an_end_that_is_no_multiple_of_the_step_and_chosen_output():
    whole = pp.solve(DECAY)
    assert (len(whole.ts), whole.ts[-1]) == (335, 1.0)
    np.testing.assert_allclose(whole.ys[:, 0], np.exp(-whole.ts), rtol=2e-6)
    np.testing.assert_array_equal(pp.solve(DECAY, every=100).ys, whole.ys[np.r_[0:334:100, 334]])
    times = np.array([0.9, 0.0, 0.12345, 1.0])
    np.testing.assert_allclose(pp.solve(DECAY, times=times).ys[:, 0], np.exp(-times), rtol=2e-6)
    traced = jax.jit(lambda ts: pp.solve(DECAY, times=ts))
    np.testing.assert_allclose(traced(times).ys[:, 0], np.exp(-times), rtol=2e-6)
    assert traced(times + 0.5).status == pp.Status.OUT_OF_RANGE


def test_a_python_function_equals_the_same_expressions():
    def rates(t, y, p):
        return [y[0] * (1 - p.past)]

    model = pp.Model(
        rates, {"y": 0.1}, {"tau": 1.0}, delays={"past": ("y", "tau")}, end=5, step=0.02
    )
    np.testing.assert_allclose(pp.solve(model).ys, pp.solve(HUTCHINSON).ys, rtol=1e-13)


def test_traced_delays_zero_negative_and_too_long():
    runs = jax.vmap(lambda tau: pp.solve(HUTCHINSON.with_values(tau=tau)))(jnp.array([0, -0.1, 9]))
    assert runs.status.tolist() == [0, pp.Status.NEGATIVE_DELAY, pp.Status.DELAY_TOO_LONG]
    undelayed = pp.solve(HUTCHINSON.with_settings(equations={"y": "y * (1 - y)"}))
    np.testing.assert_allclose(runs.ys[0], undelayed.ys, rtol=1e-12)
    assert np.isnan(runs.ys[1:]).all()


def test_a_given_history():
    model = pp.Model(
        {"y": "-y(t - pi / 2)"}, {"y": 1.0}, history={"y": "cos(t)"}, end=6, step=0.005
    )
    solution = pp.solve(model)
    np.testing.assert_allclose(solution.ys[:, 0], np.cos(solution.ts), atol=2e-5)


@pytest.mark.parametrize("method", ["trapezoid", "l1"])
def test_implicit_methods_survive_stiffness_and_report_a_blow_up(method):
    model = pp.Model(
        {"y": "-k * (y - cos(t)) + q * y^2"},
        {"y": 1.0},
        {"k": 1.0, "q": 0.0},
        operator=pp.Operator("caputo", 0.8),
        end=3,
        step=0.05,
    )

    def run(k, q):
        return pp.solve(model.with_values(k=k, q=q), method=method)

    runs = jax.vmap(run)(jnp.array([1e6, 0.0]), jnp.array([0.0, 1.0]))
    assert runs.status.tolist() == [0, pp.Status.NEWTON_FAILED]
    np.testing.assert_allclose(runs.ys[0, :, 0], np.cos(runs.ts[0]), atol=1e-5)


def test_newton_on_a_system_too_large_to_write_out():
    chain = {f"y{k}": f"y{k - 1} - y{k}" if k else "-y0" for k in range(7)}
    model = pp.Model(chain, {name: float(name == "y0") for name in chain}, end=2, step=0.005)
    poisson = np.exp(-2) * 2.0 ** np.arange(7) / [1, 1, 2, 6, 24, 120, 720]
    np.testing.assert_allclose(pp.solve(model, method="trapezoid").ys[-1], poisson, rtol=1e-4)


def test_negative_values_are_reported_and_kept():
    solution = pp.solve(pp.Model({"y": "-1"}, {"y": 0.5}), end=1, step=0.1)
    assert (solution.status, solution.negative) == (0, True)
    assert solution.ys[-1, 0] == pytest.approx(-0.5)


def test_the_error_estimate_is_close_to_the_true_error():
    solution, estimate = pp.solve(DECAY), pp.step_error(DECAY)
    true = np.abs(solution.ys[:, 0] - np.exp(-solution.ts)).max()
    assert estimate.absolute["y"] == pytest.approx(true, rel=0.05)
    assert estimate.order == pytest.approx(2, abs=0.1)


def test_float32_under_strict_promotion_stays_close_on_a_long_run():
    model = pp.load_model("warming").with_values(eta=0.8)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        single = pp.solve(model, end=1000, every=1000, precision="float32").ys
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, pp.solve(model, end=1000, every=1000).ys, rtol=2e-3)


def test_importing_changes_nothing_and_float32_warns_once():
    script = """
import warnings, jax, ppjax as pp
from jax._src import xla_bridge
model = pp.Model({"y": "-y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.1)
[getattr(pp, name) for name in pp.__all__]
assert not xla_bridge.backends_are_initialized() and not jax.config.jax_enable_x64
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    pp.solve(model), pp.solve(model)
assert [w.category for w in seen].count(pp.PpjaxWarning) == 1
assert pp.sweep(model, {"y": [1, 2]})["final"].dtype == "float64"
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("name", "values", "settings", "words"),
    [
        ("warming", {"eta": 2.0}, {}, r"warming: operator.order: eta is 2.*\(0, 2\)"),
        ("warming", {"eta": 1.5}, {"method": "l1"}, "l1 does not support orders above 1"),
        ("warming", {}, {"step": 0}, "time.step: must be positive"),
        ("warming", {}, {"step": float("nan")}, "finite"),
        ("warming", {}, {"step": 1e-9}, "limit of 50,000,000"),
        ("warming", {}, {"end": -1}, "after the start"),
        ("warming", {}, {"method": "pese"}, "Did you mean 'pece'"),
        ("warming", {}, {"method": "rk4"}, "rk4 does not support the caputo operator"),
        ("warming", {}, {"times": [101]}, "outside the run"),
        ("warming", {"eta": [0.8, 0.9]}, {}, "use sweep"),
        ("drought", {"A": 1.2}, {}, r"in \[0, 1\] at all times"),
        ("drought", {}, {"method": "adams"}, "variable order in derivative form"),
        ("allee", {"tau1": -1}, {}, "future"),
        ("immigration", {"kappa2": 0.9}, {}, "ill-posed at t = 0.*Start after 0"),
        ("resource-diffusion", {"d11": -1}, {}, "diffusion.P"),
        ("resource-diffusion", {}, {"method": "pece"}, "does not support space"),
    ],
)
def test_bad_requests_are_refused_by_name(name, values, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.solve(pp.load_model(name).with_values(**values), **settings)


def test_a_fractal_dimension_of_one_keeps_tiny_populations_and_its_derivative():
    model = DECAY.with_settings(operator=pp.Operator(fractal="d"), parameters={"k": 1.0, "d": 1.0})

    def logarithm(dimension):
        return jnp.log(pp.solve(model.with_values(d=dimension), end=60, times=[60]).ys[0, 0])

    assert jax.jvp(logarithm, (1.0,), (1.0,)) == pytest.approx((-60, -60 * np.log(60)), rel=2e-5)


@pytest.mark.parametrize(
    ("function", "rest"),
    [
        (pp.solve, ()),
        (pp.step_error, ()),
        (pp.stability, ()),
        (pp.sweep, ({"r": [1.0]},)),
        (pp.fit, ({}, "r")),
        (pp.train_surrogate, ({"r": (1, 2)},)),
        (pp.save_model, ("unwritten.toml",)),
    ],
)
def test_a_name_in_place_of_a_model_is_told_how_to_load_it(function, rest):
    with pytest.raises(pp.InputError, match="load_model"):
        function("warming", *rest)
