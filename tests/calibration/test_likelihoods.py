"""Counts, detection limits and observed terms, against SciPy on the logistic's closed form."""

import dataclasses
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import ppjax as pp
from ppjax.calibration.likelihood.laws import log_count
from ppjax.plots.fit import plot_fit

CASES = Path(__file__).parents[1] / "cases/data"
MODEL = pp.load_model(CASES / "logistic.toml").with_values(N=0.6).with_settings(step=0.05)
TIMES = np.repeat(np.linspace(0, 14, 29), 2)
LIMIT = 2.0


def logistic(r, K, t=TIMES, start=0.6):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


def poisson(y, r, K):
    return stats.poisson.logpmf(y, logistic(r, K)).sum()


def negative_binomial(y, r, K, scale):
    return stats.nbinom.logpmf(y, scale**-2, 1 / (1 + scale**2 * logistic(r, K))).sum()


def lognormal(y, r, K, scale):
    law = stats.lognorm(scale, scale=logistic(r, K))
    return np.where(y < LIMIT, law.logcdf(LIMIT), law.logpdf(np.maximum(y, LIMIT))).sum()


def drawn(kind):
    random, means = np.random.default_rng(3), logistic(0.7, 150)
    if kind == "lognormal":
        values = means * np.exp(random.normal(0, 0.4, len(means)))
        return np.where(values < LIMIT, 0, values)
    return random.poisson(means * (1 if kind == "poisson" else random.gamma(9, 1 / 9, len(means))))


def maximum(function, start):
    found = optimize.minimize(
        lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", tol=1e-9
    )
    return np.exp(found.x), -found.fun


@dataclasses.dataclass
class Case:
    fit: object
    settings: dict
    y: np.ndarray
    exact: object

    def likelihood(self, *values):
        return self.exact(self.y, *values)

    @property
    def values(self):
        return [*self.fit.estimates.values(), *self.fit.noise_scales.values()]


@pytest.fixture(scope="module", params=[poisson, negative_binomial, lognormal])
def case(request):
    kind = request.param.__name__
    settings = {"noise": kind, "detection_limit": LIMIT if kind == "lognormal" else None}
    y = drawn(kind)
    return Case(
        pp.fit(MODEL, {"t": TIMES, "N": y}, "r,K", check=False, **settings),
        settings,
        y,
        request.param,
    )


def test_the_optimum_and_its_likelihood(case):
    wanted, best = maximum(case.likelihood, [0.7, 150, 0.3][: len(case.values)])
    np.testing.assert_allclose(case.values[:2], wanted[:2], rtol=2e-4)
    widening = (1 - 2 / (case.y >= LIMIT).sum()) ** -0.5 if case.exact is lognormal else 1
    np.testing.assert_allclose(case.values[2:], widening * wanted[2:], rtol=1e-3)
    assert case.fit.log_likelihood == pytest.approx(best, abs=2e-3)
    assert case.fit.aic == pytest.approx(2 * len(wanted) - 2 * best, abs=4e-3)
    assert case.fit.converged and not case.fit.cautions and case.fit.to_dict()["format"] == 2


def test_standard_errors_against_the_hessian_and_the_bootstrap(case):
    best, _ = maximum(case.likelihood, case.values)
    moves = np.diag(1e-3 * best)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * case.likelihood(*best + i * a + j * b) for i, j in corners) for a in moves]
        for b in moves
    ] / (4e-6 * np.outer(best, best))
    wanted = np.sqrt(np.diag(np.linalg.inv(-hessian)))[:2]
    np.testing.assert_allclose(list(case.fit.standard_errors.values()), wanted, rtol=0.06)
    refits = case.fit.bootstrap(120)
    np.testing.assert_allclose(list(refits.standard_errors.values()), wanted, rtol=0.2)
    assert not refits.failed


def test_the_profile_ends_where_the_likelihood_has_fallen(case):
    profile = case.fit.profile("K")["K"]
    for K in profile.interval:
        others = np.delete(case.values, 1)
        _, held = maximum(lambda r, *scale, K=K: case.likelihood(r, K, *scale), others)
        assert 2 * (case.fit.log_likelihood - held) == pytest.approx(profile.threshold, rel=0.01)


def test_the_density(case):
    data = {"t": TIMES, "N": case.y}
    density = pp.log_density(MODEL, data, "r,K", lambda _: 0, **case.settings)
    values = dict(zip(density.initial, (0.72, 140.0, 0.25), strict=False))
    likelihood = jax.jit(density.log_likelihood)
    assert float(likelihood(values)) == pytest.approx(case.likelihood(*values.values()), 1e-4)
    assert likelihood(values | {"K": -1.0}) == -np.inf
    # Without the solver, whose gradient is tested elsewhere and is slow to compile.
    noise, scales = case.fit._optimum.problem.noise, np.array(list(values.values())[2:])
    means = logistic(0.7, 150)
    both = jax.jit(jax.value_and_grad(lambda x: noise.log_probability(means * x, scales).sum()))
    up, down = (float(both(x)[0]) for x in (1 + 1e-6, 1 - 1e-6))
    assert float(both(1.0)[1]) == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_bands_and_axes(case):
    curves = case.fit.curves().sel(state="N")
    assert (curves["lower"] > 0).all() and (curves["new_lower"] >= 0).all()
    last = curves.isel(t=-1)
    if case.exact is poisson:
        ends = stats.poisson.ppf([0.025, 0.975], float(last["fit"]))
        assert 0 <= ends[0] - last["new_lower"] <= 2 and 0 <= last["new_upper"] - ends[1] <= 2
    else:
        # The law's own range at the end, which the estimates' uncertainty widens a little.
        mean, scale = float(last["fit"]), case.values[2]
        law = stats.nbinom(scale**-2, 1 / (1 + scale**2 * mean))
        ends = (stats.lognorm(scale, scale=mean) if case.exact is lognormal else law).interval(0.95)
        assert 0.9 < last["new_lower"] / ends[0] <= 1 <= last["new_upper"] / ends[1] < 1.1
    low, high = (np.interp(TIMES, curves["t"], curves[side]) for side in ("new_lower", "new_upper"))
    assert np.mean((case.y <= high) & ((case.y >= low) | (case.y < LIMIT))) > 0.88
    panel = plot_fit(case.fit).axes[0]
    assert panel.get_yscale() == ("log" if case.exact is lognormal else "linear")
    assert ("below the limit" in panel.get_legend_handles_labels()[1]) == (case.exact is lognormal)


def test_cells_that_state_their_own_limit():
    y = drawn("lognormal")
    cells = [f"<{LIMIT}" if value == 0 else value for value in y]
    fit = pp.fit(MODEL, {"t": TIMES, "N": cells}, "r,K", noise="lognormal", check=False)
    assert fit.censored == (y == 0).sum() > 0
    _, best = maximum(lambda *values: lognormal(y, *values), [0.7, 150, 0.3])
    assert fit.log_likelihood == pytest.approx(best, abs=2e-3)


def test_too_much_scatter_for_poisson_and_too_little_for_the_negative_binomial():
    with pytest.warns(pp.PpjaxWarning, match="Use --noise negative-binomial"):
        pp.fit(MODEL, {"t": TIMES, "N": drawn("")}, "r,K", noise="poisson", check=False)
    y = np.rint(logistic(0.7, 150))
    fit = pp.fit(MODEL, {"t": TIMES, "N": y}, "r,K", noise="negative-binomial", check=False)
    assert fit.noise_scales == {"all states": 0}
    assert fit.log_likelihood == pytest.approx(poisson(y, *fit.estimates.values()), abs=1e-3)


@pytest.mark.parametrize("y", [0, 1, 14, 16, 1e9])
@pytest.mark.parametrize("size", [0.01, 3, 1e7, 1e20])
def test_count_probabilities_keep_their_digits(y, size):
    mean = y + y**0.5 + 0.3
    with mpmath.workdps(60):
        n, k, m = map(mpmath.mpf, (y, size, mean))
        ways = mpmath.loggamma(n + k) - mpmath.loggamma(k) - mpmath.loggamma(n + 1)
        wanted = ways + k * mpmath.log(k / (k + m)) + n * mpmath.log(m / (k + m))
    assert log_count(y, mean, 1 / size) == pytest.approx(float(wanted), abs=1e-10)


def test_a_term_is_observed_as_a_state_is(command):
    files = CASES / "catch.toml", CASES / "catch.csv"
    result = command("fit", *files, "--free", "q,r", "--no-check", "--json")
    t, caught = np.loadtxt(files[1], delimiter=",", skiprows=1).T
    wanted, covariance = optimize.curve_fit(lambda t, q, r: q * logistic(r, 200, t, 3), t, caught)
    np.testing.assert_allclose(list(result.json["estimates"].values()), wanted, rtol=1e-4)
    errors = list(result.json["standard_errors"].values())
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.02)
    density = pp.log_density(pp.load_model(files[0]), files[1], "q", lambda _: 0)
    exact = stats.norm.logpdf(caught, 0.31 * logistic(0.8, 200, t, 3), 2).sum()
    assert jax.jit(density.log_likelihood)({"q": 0.31, "noise": 2.0}) == pytest.approx(
        exact, rel=1e-4
    )


def test_a_term_with_a_past_value_is_refused_only_if_it_is_asked_for():
    model = pp.Model({"n": "born - n"}, {"n": 1}, terms={"born": "n(t - 1)"}, step=0.1)
    table = {"t": [0, 1, 2], "n": [1, 2, 3], "born": [1, 1, 2]}
    assert pp.read_data(table, model).unused_columns == ["born"]
    with pytest.raises(pp.InputError, match="terms.born: a term with a past value"):
        pp.fit(model, pp.read_data(table, model, columns={"born": "born"}), "n")


@pytest.mark.parametrize(
    ("values", "settings", "words"),
    [
        ([1, -2, 3, 4], {"noise": "poisson"}, "row 2, column 'N': -2 is negative"),
        ([1, 2, 3.5, 4], {"noise": "negative-binomial"}, "row 3, column 'N': 3.5 is not a whole"),
        ([1, "<2", 3, 4], {"noise": "poisson"}, "row 2, column 'N': 2 is a detection limit"),
        ([1, 0, 3, 4], {"noise": "lognormal"}, "row 2, column 'N'.*--detection-limit"),
        ([1, 2, 3, 4], {"noise": "poisson", "detection_limit": 1}, "explains zeros"),
        ([1, 2, 3, 4], {"noise": "poisson", "separate_noise": True}, "no scale to separate"),
        ([1, 2, 3, 4], {"detection_limit": 0}, "must be above 0"),
        ([1, 2, 3, 4], {"detection_limit": {"n": 1}}, "Did you mean 'N'"),
        ([1, 2, 3, 4], {"detection_limit": 9}, "every observation .* is below"),
        ([1, 2, 3, 4], {"detection_limit": 3}, "2 observations above the detection limit"),
    ],
)
def test_refusals(values, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.fit(MODEL, {"t": [0, 1, 2, 3], "N": values}, "r,K", **settings)
