from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ppjax as pp

TIMES = np.linspace(0, 4, 21)
# Linear in its unknowns, so that every figure has a closed form.
LINE = pp.Model({"y": "a + b * c * t"}, {"y": 1.0}, {"a": 1.0, "b": 0.5, "c": 1.0}, step=0.2)
DESIGN = np.column_stack([TIMES, TIMES**2 / 2, np.ones(21)])
SIGNED = dict.fromkeys(("a", "b", "y"), (None, None))


def line_data(seed=0, coefficients=(2, 1, 3)):
    return {"t": TIMES, "y": DESIGN @ coefficients + np.random.default_rng(seed).normal(0, 0.3, 21)}


def simulated(model, times, noise=0.03):
    ys = pp.solve(model, end=times[-1], times=times).ys
    noisy = ys * np.exp(noise * np.random.default_rng(1).normal(size=ys.shape))
    return {"t": times, **dict(zip(model.states, noisy.T, strict=True))}


def test_every_figure_equals_linear_regression():
    data = line_data()
    fit = pp.fit(LINE, data, "a,b,y", bounds=SIGNED)
    wanted, (squares,), *_ = np.linalg.lstsq(DESIGN, data["y"])
    covariance = squares / 18 * np.linalg.inv(DESIGN.T @ DESIGN)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(list(fit.estimates.values()), wanted, rtol=1e-5)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-6)
    np.testing.assert_allclose(fit.correlations, covariance / np.outer(errors, errors), rtol=1e-6)
    likelihood = stats.norm.logpdf(data["y"], DESIGN @ wanted, (squares / 21) ** 0.5).sum()
    assert (fit.log_likelihood, fit.aic) == pytest.approx((likelihood, 8 - 2 * likelihood))
    ends = wanted[:, None] + stats.t.ppf([0.025, 0.975], 18) * errors[:, None]
    np.testing.assert_allclose([p.interval for p in fit.profile().values()], ends, rtol=2e-3)
    np.testing.assert_allclose(list(fit.bootstrap(400).standard_errors.values()), errors, rtol=0.12)
    start = fit.curves().isel(t=0, state=0)
    np.testing.assert_allclose([start["lower"], start["upper"]], ends[2], rtol=1e-5)
    assert fit.converged and not fit.cautions


def test_intervals_cover_the_truth_over_400_data_sets():
    hits = []
    for seed in range(400):
        fit = pp.fit(LINE, line_data(seed), "a,b,y", starts=1, check=False)
        pairs = zip(fit.intervals.values(), (2, 1, 3), strict=True)
        hits.append([low <= true <= high for (low, high), true in pairs])
    assert (np.abs(np.mean(hits, axis=0) - 0.95) <= 0.03).all()


def test_known_errors_weigh_the_data_and_are_checked():
    data = line_data() | {"se": np.linspace(0.2, 0.6, 21)}
    fit = pp.fit(LINE, pp.read_data(data, LINE, errors={"y": "se"}), "a,b,y")
    weighted = DESIGN / data["se"][:, None]
    wanted = np.linalg.lstsq(weighted, data["y"] / data["se"])[0]
    np.testing.assert_allclose(list(fit.estimates.values()), wanted, rtol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted)))
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-6)
    with pytest.warns(pp.PpjaxWarning, match="times the stated standard errors"):
        pp.fit(LINE, pp.read_data(data | {"se": data["se"] / 9}, LINE, errors={"y": "se"}), "a,b,y")


def test_warnings_of_bounds_and_of_names_that_are_not_identifiable():
    with pytest.warns(pp.PpjaxWarning, match="b sits on its bound, 0"):
        assert pp.fit(LINE, line_data(0, (2, -0.2, 3)), "a,b,y").estimates["b"] == 0
    with pytest.warns(pp.PpjaxWarning, match="not identifiable: b, c"):
        fit = pp.fit(LINE, line_data(), "a,b,c", starts=1)
    assert np.isinf(list(fit.standard_errors.values())).tolist() == [False, True, True]


def test_failed_starts_are_counted_and_a_long_step_is_noticed():
    model = pp.Model({"y": "q * y^2"}, {"y": 1.0}, {"q": 0.1}, step=0.2, method="adams")
    data = {"t": TIMES, "y": 1 / (1 - 0.22 * TIMES) + np.random.default_rng(0).normal(0, 0.01, 21)}
    with pytest.warns(pp.PpjaxWarning, match="is too long for these data"):
        fit = pp.fit(model, data, "q", bounds={"q": (0, 2)})
    assert 0 < fit.failed_starts < fit.starts
    assert (
        abs(fit.estimates["q"] - 0.22)
        < abs(fit.step_bias["q"])
        < 4 * abs(fit.estimates["q"] - 0.22)
    )
    with pytest.raises(pp.ComputationError, match="all 1 starts failed"):
        pp.fit(model.with_values(q=5.0), data, "q", starts=1)


@pytest.mark.parametrize(
    ("name", "truth", "others", "end"),
    [
        ("warming", {"eta": 0.95}, {}, 20),
        ("drought", {"A": 0.6}, {}, 12),
        ("allee", {"tau1": 1.7}, {"P": 0.6, "phi": 0.5}, 10),
    ],
)
@pytest.mark.slow
def test_recovery_of_an_order_an_amplitude_and_a_delay(name, truth, others, end):
    model = pp.load_model(name).with_values(**others)
    data = simulated(model.with_values(**truth), np.linspace(0, end, 41))
    fit = pp.fit(model, data, list(truth), noise="lognormal", check=False, starts=2)
    ((key, value),) = truth.items()
    assert abs(fit.estimates[key] - value) < 3 * fit.standard_errors[key] < 0.2 * value


def test_lynx_and_hare_from_the_catalogues_values(command, field_data):
    arguments = ("--free", "a,b,c,d,hare,lynx", "--noise", "lognormal", "--json")
    result = command(
        "fit", "lotka-volterra", field_data / "lynx-hare.csv", *arguments, "--out", "f.toml"
    )
    wanted = [0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451]
    np.testing.assert_allclose(list(result.json["estimates"].values()), wanted, rtol=2e-3)
    errors = [0.0595, 0.00384, 0.0839, 0.00329, 2.93, 0.479]
    np.testing.assert_allclose(list(result.json["standard_errors"].values()), errors, rtol=0.05)
    assert "42 observations in 21 of 21 rows" in result.err
    assert pp.load_model("f.toml").values["a"] == result.json["estimates"]["a"]


def test_the_command_reports_everything_and_exits_1_without_convergence(command):
    pp.save_model(LINE, "m.toml")
    np.savetxt("d.csv", np.transpose(list(line_data().values())), delimiter=";", header="Day;Count")
    arguments = (
        "fit",
        "m.toml",
        "d.csv",
        "--free",
        "a,b,y",
        "--column",
        "y=count",
        "--out",
        "f.toml",
    )
    stopped = command(*arguments, "--starts", 1, "--max-iterations", 1)
    assert stopped.code == 1 and "did not converge" in stopped.err and not Path("f.toml").exists()
    done = command(*arguments, "--profile", "--bootstrap", 20, "--plot", "f.png", "--bound", "a=0:")
    assert done.code == 0 and "by profile" in done.out and "by bootstrap" in done.out
    assert Path("f.png").exists() and Path("f.toml").exists()


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        ({"y": TIMES}, {"noise": "lognormal"}, "row 1, column 'y': 0 cannot occur.*normal noise"),
        ({}, {"free": "aa"}, "Did you mean 'a'"),
        ({}, {"start": 1}, "before the start"),
        ({}, {"end": 0.3}, "2 observations cannot determine"),
        ({}, {"bounds": {"a": (2, 1)}}, "must be below"),
    ],
)
def test_bad_fits_are_refused(change, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.fit(LINE, line_data() | change, **{"free": "a,b"} | settings)
