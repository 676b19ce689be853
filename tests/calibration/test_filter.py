"""The filter against likelihoods that are known exactly."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import ppjax as pp
from ppjax.calibration.filtering import evidence, likelihood, posing, stepping
from ppjax.calibration.filtering.forecast import trace_filtered
from ppjax.calibration.filtering.process import names_of_noise
from ppjax.calibration.solving.problem import align_with_data, pose

RATE = 0.4
RELAXING = pp.Model(
    {"y": f"u - {RATE} * y"}, {"y": 1.0}, {"u": 1.0, "s": 0.3}, process_noise={"y": "s"}, step=0.1
)
TIMES = np.sort(np.append(0, np.random.default_rng(0).uniform(0.5, 40, 59)))


def design(times):
    return np.column_stack([-np.expm1(-RATE * times) / RATE, np.exp(-RATE * times)])


def process_covariance(first, second, size):
    """Of the Ornstein-Uhlenbeck process from a known start."""
    apart, together = np.abs(first[:, None] - second), first[:, None] + second
    return size**2 / (2 * RATE) * (np.exp(-RATE * apart) - np.exp(-RATE * together))


def covariance(size, error):
    return process_covariance(TIMES, TIMES, size) + error**2 * np.eye(len(TIMES))


OBSERVED = design(TIMES) @ [2, 1] + np.linalg.cholesky(covariance(0.4, 0.4)) @ (
    np.random.default_rng(1).normal(size=len(TIMES))
)
DATA = {"t": TIMES, "y": OBSERVED}


def least_squares(sizes):
    """The best u and y, their information, and the exact log likelihood there."""
    whole, columns = covariance(*sizes), design(TIMES)
    weighted = np.linalg.solve(whole, columns).T
    best = np.linalg.solve(weighted @ columns, weighted @ OBSERVED)
    return (
        best,
        weighted @ columns,
        stats.multivariate_normal.logpdf(OBSERVED, columns @ best, whole),
    )


@pytest.fixture(scope="module")
def relaxing():
    return pp.fit(RELAXING, DATA, "u,y", process_noise=True, starts=2)


def test_the_maximum_and_the_estimates_are_those_of_the_exact_likelihood(relaxing):
    def restricted(sizes):
        _, information, exact = least_squares(sizes)
        return np.linalg.slogdet(information)[1] / 2 - exact

    most = optimize.minimize(lambda sizes: -least_squares(sizes)[2], [0.4, 0.4])
    sizes = optimize.minimize(restricted, most.x).x
    best, information, _ = least_squares(sizes)
    assert (relaxing.log_likelihood, relaxing.aic) == pytest.approx(
        (-most.fun, 8 + 2 * most.fun), abs=0.02
    )
    found = [*relaxing.estimates.values(), *relaxing.noise_scales.values()]
    np.testing.assert_allclose(found, [*best, *sizes], rtol=5e-3)
    errors = [relaxing.standard_errors[name] for name in "uy"]
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.03)
    assert relaxing.converged and not relaxing.cautions and relaxing.to_dict()["format"] == 2
    assert relaxing.model.values["s"] == relaxing.estimates["s"]


def test_filtered_states_and_forecasts_are_the_conditional_normals(relaxing):
    *best, size = relaxing.estimates.values()
    whole = covariance(size, *relaxing.noise_scales.values())
    misses = OBSERVED - design(TIMES) @ best

    def given(count, time):
        at = np.array([time])
        (cross,) = process_covariance(at, TIMES[:count], size)
        gain = np.linalg.solve(whole[:count, :count], cross)
        variance = process_covariance(at, at, size).item() - gain @ cross
        return (design(at) @ best).item() + gain @ misses[:count], variance

    curve = relaxing.curves().sel(state="y")
    times = curve["t"].values
    means, variances = np.transpose([given((time >= TIMES).sum(), time) for time in times])
    assert times[-1] == pytest.approx(1.2 * TIMES[-1])
    np.testing.assert_allclose(curve["fit"], means, atol=3e-3)
    optimum = relaxing._optimum
    _, state = trace_filtered(optimum.problem, optimum.point, 0)
    np.testing.assert_allclose(state.variance, variances, rtol=5e-3, atol=1e-12)
    # The band also holds the estimates' own uncertainty.
    assert (curve["upper"] - curve["lower"] > 2 * 1.96 * variances**0.5).all()
    ahead = OBSERVED[1:] - [given(k, TIMES[k])[0] for k in range(1, len(TIMES))]
    error = relaxing.process_noise.one_step_errors["y"]
    wanted = np.sqrt([np.mean(ahead**2), np.mean(np.diff(OBSERVED) ** 2)])
    np.testing.assert_allclose([error.model, error.persistence], wanted, rtol=2e-3)


def test_the_profile_is_the_restricted_one_and_the_bootstrap_agrees(relaxing):
    def cost(sizes, u=None):
        best, information, exact = least_squares(sizes)
        held = 0 if u is None else (u - best[0]) ** 2 / np.linalg.inv(information)[0, 0]
        return np.linalg.slogdet(information)[1] - 2 * exact + held

    profile, error = relaxing.profile("u")["u"], relaxing.standard_errors["u"]
    least, *ends = (
        optimize.minimize(cost, [0.4, 0.4], (u,)).fun for u in (None, *profile.interval)
    )
    np.testing.assert_allclose(np.subtract(ends, least), profile.threshold, rtol=0.1)
    refits = relaxing.bootstrap(100)
    assert refits.standard_errors["u"] == pytest.approx(error, rel=0.2)
    assert np.median(refits.samples["s"]) == pytest.approx(relaxing.estimates["s"], rel=0.15)


def test_the_density_and_its_gradient_are_exact():
    density = pp.log_density(RELAXING, DATA, "u,y", lambda _: 0.0, process_noise=True)
    values = {"u": 1.9, "y": 1.2, "s": 0.5, "noise": 0.3}

    def exact(x):
        return stats.multivariate_normal.logpdf(OBSERVED, design(TIMES) @ x[:2], covariance(*x[2:]))

    found, gradient = jax.jit(jax.value_and_grad(density.log_likelihood))(values)
    point = np.array(list(values.values()))
    assert list(density.initial) == list(values) and found == pytest.approx(exact(point), abs=0.02)
    slopes = optimize.approx_fprime(point, exact)
    np.testing.assert_allclose([gradient[name] for name in values], slopes, rtol=0.01, atol=0.02)


def filter_likelihood(problem, values, step):
    problem = stepping.with_filter(problem, step=step)
    point = problem.unknowns.coordinates(np.array(values, float))
    cost = likelihood.innovations(problem, point[None], sides=0).cost[0]
    return problem.noise.log_likelihood(cost)


@pytest.mark.parametrize("order", [0.65, 0.85, 1.3])
def test_memory_against_the_mittag_leffler_process(order):
    def mittag_leffler(second, time):
        powers = np.arange(80)
        terms = (-RATE * np.asarray(time)[..., None] ** order) ** powers
        return (terms * special.rgamma(order * powers + second)).sum(axis=-1)

    def response(lag):
        return lag ** (order - 1) * mittag_leffler(order, lag)

    times, (nodes, weights) = np.arange(1, 13) / 2, special.roots_legendre(200)
    # In the variable lag^(2 order - 1), where the integrand is bounded.
    power, unit = 1 / min(1, 2 * order - 1), (nodes + 1) / 2
    lags = np.minimum.outer(times, times)[..., None] * unit**power
    apart = np.abs(times[:, None] - times)[..., None]
    whole = (response(lags) * response(lags + apart) * lags * power / unit) @ weights / 2
    exact = stats.multivariate_normal(
        2 * mittag_leffler(1, times), 0.09 * whole + 0.01 * np.eye(12)
    )
    observed = exact.rvs(random_state=0)
    model = RELAXING.with_settings(
        operator=pp.Operator("caputo", "eta"), parameters={"u": 0, "s": 0.3, "eta": order}
    )
    model, data, _ = align_with_data(model, {"t": times, "y": observed}, 0, {})
    problem = posing.with_process_noise(pose(model, data, ("y", "s", "eta")), model)
    found = filter_likelihood(problem, [2, 0.3, order, 0.1], step=1 / 64)
    assert found == pytest.approx(exact.logpdf(observed), abs=0.02)


def test_growth_with_proportional_noise_is_a_random_walk_of_logarithms_in_each_group():
    times, growth = np.arange(1.0, 11), pp.Model({"n": "r * n"}, {"n": 5.0}, {"r": 0.1}, step=0.1)
    whole = 0.2**2 * np.minimum.outer(times, times) + 0.1**2 * np.eye(10)
    exact = [stats.multivariate_normal(np.log(5) + (r - 0.02) * times, whole) for r in (0.3, 0.0)]
    logs = np.array([each.rvs(random_state=k) for k, each in enumerate(exact)])
    table = {"t": np.tile(times, 2), "n": np.exp(logs).ravel(), "plot": np.repeat(["a", "b"], 10)}
    model, data, _ = align_with_data(growth, pp.read_data(table, growth, group="plot"), 0, {})
    plain = pose(model, data, ("r",), noise="lognormal", separate=("r",), common_start=True)
    found = filter_likelihood(posing.with_process_noise(plain, model), [0.3, 0, 0.2, 0.1], 1 / 32)
    wanted = sum(each.logpdf(own) for each, own in zip(exact, logs, strict=True)) - logs.sum()
    assert found == pytest.approx(wanted, abs=5e-3)


@pytest.mark.parametrize(("noise", "limit"), [("negative-binomial", None), ("lognormal", 2.5)])
def test_without_process_noise_an_observed_term_has_its_plain_likelihood(noise, limit):
    model = pp.Model({"n": "-k * n"}, {"n": 40.0}, {"k": 0.5}, terms={"seen": "n / 2"}, step=0.1)
    times, seen = np.arange(8.0), np.array([24, 9, 8, 3, 4, 0, 1, 0])
    model, data, _ = align_with_data(model, {"t": times, "seen": seen}, None, {})
    plain = pose(model, data, ("k",), noise=noise, detection_limit=limit)
    means = 20 * np.exp(-0.5 * times)
    if limit:
        spread = stats.lognorm(0.3, scale=means)
        wanted = np.where(seen < limit, spread.logcdf(limit), spread.logpdf(seen.clip(1)))
    else:
        wanted = stats.nbinom.logpmf(seen, 1 / 0.09, 1 / (1 + 0.09 * means))
    found = filter_likelihood(posing.with_process_noise(plain, model), [0.5, 0, 0.3], 1 / 64)
    assert found == pytest.approx(wanted.sum(), abs=1e-3)


def test_the_evidence_of_a_count_against_quadrature():
    cases = np.array([(0, 1, 0.5, 0), (3, 0.5, 0.2, 0.3), (900, 6.5, 0.1, 0), (40, 3, 0.04, 0.004)])
    found = np.transpose(jax.jit(evidence.of_count)(*cases.T))
    for (count, mean, variance, extra), row in zip(cases, found, strict=True):
        u = mean + variance**0.5 * np.linspace(-9, 9, 4001)
        size = 1 / (extra or 1e-9)
        joint = stats.nbinom.pmf(count, size, size / (size + np.exp(u)))
        joint *= stats.norm.pdf(u, mean, variance**0.5)
        total, first, second = (integrate.trapezoid(joint * (u - mean) ** k, u) for k in range(3))
        shift, spread = first / total, second / total - (first / total) ** 2
        wanted = [np.log(total), shift / variance, (spread - variance) / variance**2]
        np.testing.assert_allclose(row, wanted, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": {"y": "u - y(t - 1)"}}, "with delays"),
        ({"equations": {"y": "where(t < 3, u, 0) - y"}}, "with switches"),
        ({"operator": pp.Operator("caputo", 0.4)}, "an order of 1/2 or less"),
        ({"operator": pp.Operator("caputo-fabrizio", 0.8)}, "the caputo-fabrizio operator"),
    ],
)
def test_what_the_filter_cannot_follow_is_refused(changes, words):
    model = RELAXING.with_settings(process_noise=None, **changes)
    with pytest.raises(pp.InputError, match=f"process_noise: .*{words}"):
        pp.fit(model, DATA, "u", process_noise=True)


def test_the_names_of_the_noise_are_found_in_python_functions():
    model = RELAXING.with_settings(
        equations=lambda t, y, p: p["u"] - y, process_noise={"y": lambda t, p: p["s"] * p["u"]}
    )
    assert names_of_noise(model) == names_of_noise(RELAXING) == ("s",)


def test_a_plain_fit_leaves_the_models_noise_out_and_says_so():
    with pytest.warns(pp.PpjaxWarning) as caught:
        fit = pp.fit(RELAXING, DATA, "u,y", starts=1)
    assert "leaves out the model's process noise" in str(caught[0].message)
    wanted = np.linalg.lstsq(design(TIMES), OBSERVED)[0]
    np.testing.assert_allclose(list(fit.estimates.values()), wanted, rtol=1e-4)
