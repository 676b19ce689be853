import numpy as np
import pytest
from scipy import stats

import ppjax as pp
from benchmarks import posterior


def test_the_density_against_scipy_and_its_failures():
    model = pp.Model({"y": "-k * y"}, {"y": 2.0}, {"k": 0.5}, step=0.01, method="rk4")
    data = {"t": [0, 1, 2], "y": [2.2, 1.1, 0.8]}
    density = pp.log_density(
        model, data, "k,y", lambda v: -v["k"], noise="lognormal", bounds={"k": (0, 2)}
    )
    values = density.constrain(density.initial)
    assert (values["k"], values["y"]) == pytest.approx((0.5, 2))
    medians = 2 * np.exp(-0.5 * np.arange(3))
    likelihood = stats.lognorm.logpdf(data["y"], values["noise"], scale=medians).sum()
    stretch = np.log(0.5 * 1.5 / 2 * 2 * values["noise"])
    assert density(density.initial) == pytest.approx(likelihood - 0.5 + stretch)
    assert density.log_likelihood({"k": 0.5, "y": -1.0, "noise": 1.0}) == -np.inf


@pytest.mark.slow
def test_blackjax_finds_the_published_posterior_of_lynx_and_hare(field_data):
    assert max(posterior.distances(field_data / "lynx-hare.csv", 800).values()) < 0.2
