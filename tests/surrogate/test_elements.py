"""Surrogates of models with vectors and matrices."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import ppjax as pp

STORED = Path(__file__).parents[1] / "stored"


def test_a_large_matrix_travels_inside_the_file(tmp_path):
    surrogate = pp.load_surrogate(STORED / "surrogate-2")
    big = np.random.default_rng(0).normal(size=(250, 250))
    model = surrogate.model.with_settings(parameters={"A": surrogate.model.values["A"], "B": big})
    dataclasses.replace(surrogate, model=model).save(tmp_path / "s")
    assert [path.name for path in tmp_path.iterdir()] == ["s"]
    np.testing.assert_array_equal(pp.load_surrogate(tmp_path / "s").model.values["B"], big)


@pytest.mark.slow
def test_elements_are_varied_predicted_and_fitted(command):
    model = pp.load_surrogate(STORED / "surrogate-2").model
    pp.save_model(model, "m.toml")
    vary = ("--vary", "A[0, 0]=-2:-0.5", "--vary", "x[1]=1:3", "--max-steps", 30, "--no-check")
    assert command("surrogate", "train", "m.toml", *vary, "--out", "s", "--plot", "s.png").code == 0
    found = command("surrogate", "predict", "s", "--set", "x[1]=3", "--json").json["final"]
    assert found == pytest.approx({"x[0]": np.exp(-1), "x[1]": 3 * np.exp(-2)}, rel=0.03)
    times = np.linspace(0, 1, 11)
    data = {"t": times, "x[0]": np.exp(-1.7 * times) + 1e-4 * np.sin(40 * times)}
    fit = pp.fit(model, data, "A[0,0]", surrogate=pp.load_surrogate("s"), check=False)
    assert fit.estimates["A[0,0]"] == pytest.approx(-1.7, abs=0.01)
