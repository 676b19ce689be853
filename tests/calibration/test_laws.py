"""Each noise's log-probability, in both libraries and on batches, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ppjax as pp
from ppjax.calibration.likelihood.counts import CountNoise
from ppjax.calibration.likelihood.gaussian import GaussianNoise
from ppjax.calibration.likelihood.laws import log_count

SEEN, LIMIT = np.array([1.0, 4, 9, 30]), 2.5
ERRORS = np.array([0.5, 1, 2, 6])
TABLE = {"t": range(4), "n": SEEN, "se": ERRORS}
PLAIN, STATED = (pp.read_data(TABLE, ["n"], errors=errors) for errors in (None, {"n": "se"}))
# Five members, each with its own predictions and scale.
MEANS = np.random.default_rng(0).uniform(0.5, 2, (5, 4)) * SEEN
SCALES = np.linspace(0.2, 1.5, 5)[:, None]


def censored(law):
    return np.where(SEEN < LIMIT, law.logcdf(LIMIT), law.logpdf(SEEN))


CASES = {
    "normal": (
        GaussianNoise.of(PLAIN, "normal", False, LIMIT),
        censored(stats.norm(MEANS, SCALES)),
    ),
    "lognormal": (
        GaussianNoise.of(PLAIN, "lognormal", False, LIMIT),
        censored(stats.lognorm(SCALES, scale=MEANS)),
    ),
    "stated": (
        GaussianNoise.of(STATED, "normal", False, None),
        stats.norm.logpdf(SEEN, MEANS, ERRORS),
    ),
    "poisson": (CountNoise.of(PLAIN, "poisson", False), stats.poisson.logpmf(SEEN, MEANS)),
    "negative-binomial": (
        CountNoise.of(PLAIN, "negative-binomial", False),
        stats.nbinom.logpmf(SEEN, SCALES**-2, 1 / (1 + SCALES**2 * MEANS)),
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_batch_of_predictions_in_numpy_and_one_observation_at_a_time_in_jax(kind):
    noise, wanted = CASES[kind]
    scales = SCALES[:, : len(noise.groups)]
    found = noise.log_probability(MEANS, scales)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, wanted, rtol=1e-10)
    in_turn = jax.lax.map(
        lambda k: noise.log_probability(jnp.asarray(MEANS)[:, k], scales, k), jnp.arange(4)
    )
    np.testing.assert_allclose(in_turn.T, wanted, rtol=1e-10)


@pytest.mark.parametrize("kind", CASES)
def test_the_searchs_cost_is_the_log_probability_at_its_best_scales(kind):
    noise, _ = CASES[kind]
    values, _ = noise.on_scale(MEANS, np.zeros((5, 1, 4)))
    misfit = noise.misfit(values, noise.targets, np.ones(4))
    best = noise.log_probability(MEANS, misfit.scales).sum(axis=1)
    np.testing.assert_allclose(noise.log_likelihood(misfit.cost), best, rtol=1e-10)
    for factor in (0.9, 1.1):
        assert (
            noise.log_probability(MEANS, factor * misfit.scales).sum(axis=1) < best + 1e-9
        ).all()


@pytest.mark.parametrize("kind", ["lognormal", "poisson"])
def test_only_the_members_that_cannot_explain_an_observation_are_impossible(kind):
    noise, _ = CASES[kind]
    found = noise.log_probability(np.array([-1, 0, np.nan, 3]), SCALES[0, : len(noise.groups)], 1)
    assert (found[:3] == -np.inf).all() and np.isfinite(found[3])


@pytest.mark.parametrize("mean", [1e-30, 1e17])
def test_a_count_far_from_its_mean_is_improbable(mean):
    assert log_count(3.0, mean, 0.0) == pytest.approx(stats.poisson.logpmf(3, mean), rel=1e-3)
