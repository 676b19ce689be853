from pathlib import Path

import numpy as np
import pytest

import ppjax as pp
from ppjax.calibration.solving.prediction import full_width
from ppjax.calibration.unknowns.coordinates import Unknowns
from ppjax.calibration.unknowns.differences import Neighbours

CASES = Path(__file__).parents[1] / "cases" / "data"


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::ppjax.errors.PpjaxWarning")
def test_the_cycling_optimum_is_found_behind_the_damped_one():
    model = pp.load_model(CASES / "saturating.toml")
    free = (*model.parameters, *model.states)
    fit = pp.fit(model, CASES / "transient-then-cycles.csv", free, noise="lognormal")
    assert fit.converged and fit.log_likelihood > -641.25


def test_differences_inside_on_a_bound_and_beside_a_jump():
    ones, marks = np.ones(2), np.zeros(2, bool)
    unknowns = Unknowns(("a", "b"), ones, -2 * ones, 2 * ones, ones, marks, marks)
    values = np.array([[0.3, -1.2], [2.0, -2.0], [1.0, 0.5]])
    points = unknowns.coordinates(values)
    around = Neighbours.of(unknowns, points, np.arange(2), sides=2)
    assert np.abs(around.values).max() == 2
    a, b = np.moveaxis(around.values, -1, 0)
    found = around.slopes((np.sin(a) * b + (a > 1 + 1e-9))[..., None])[..., 0]
    wanted = np.transpose([np.cos(values[:, 0]) * values[:, 1], np.sin(values[:, 0])])
    np.testing.assert_allclose(found[:2], (wanted * unknowns.slopes(points))[:2], rtol=1e-8)
    np.testing.assert_allclose(found[2], (wanted * unknowns.slopes(points))[2], rtol=1e-4)


def test_on_a_card_a_bootstrap_runs_as_one_batch(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert [full_width(count) for count in (100, 2600, 13_000, 10**6)] == [256, 4096, 65536, 65536]
