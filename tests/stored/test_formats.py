"""Files as each format version wrote them. They must open in every later release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import ppjax as pp
from ppjax.model.model import internals

HERE = Path(__file__).parent


def test_model_format_1():
    model = pp.load_model(HERE / "model-1.toml")
    np.testing.assert_allclose(model.rates(0.0, [0.0, 100.0, 0.0]), [1.0, -2.251, 0.0])


def test_surrogate_format_1():
    surrogate = pp.load_surrogate(HERE / "surrogate-1")
    ys = surrogate.predict({"k": 1.5}).ys[:, 0]
    np.testing.assert_allclose(ys, np.exp(-1.5 * surrogate.ts), rtol=0.01)


def test_an_unfinished_sweep_of_format_1_resumes(tmp_path):
    path = tmp_path / "s.zarr"
    shutil.unpack_archive(HERE / "sweep-1.zip", path)
    stored = xarray.open_zarr(path).load()
    assert set(stored["status"].values) == {0, -1}
    (tmp_path / "m.toml").write_text(stored.attrs["model"])
    result = pp.sweep(pp.load_model(tmp_path / "m.toml"), {"k": stored["k"].values}, out=path)
    np.testing.assert_allclose(result["final"][:, 0], np.exp(-result["k"]), rtol=1e-6)


def test_an_unfinished_sweep_and_a_model_of_format_2(tmp_path):
    path, model = tmp_path / "s.zarr", pp.load_model(HERE / "model-2.toml")
    shutil.unpack_archive(HERE / "sweep-2.zip", path)
    stored = xarray.open_zarr(path).load()
    assert set(stored["status"].values) == {0, -1}
    result = pp.sweep(model, {"k": stored["k"].values}, out=path)
    np.testing.assert_allclose(result["final"][:, 0], 0.6 * np.exp(-result["k"]), atol=1e-6)


def test_an_unfinished_sweep_of_format_3_resumes_on_the_same_paths(tmp_path):
    path, model = tmp_path / "s.zarr", pp.load_model(HERE / "model-3.toml")
    shutil.unpack_archive(HERE / "sweep-3.zip", path)
    assert set(xarray.open_zarr(path)["status"].values.ravel()) == {0, -1}
    # The two members are alike, so the one computed now must equal the stored one.
    result = pp.sweep(model, {"k": [1.0, 1.0]}, replicates=200, seed=5, out=path)
    np.testing.assert_allclose(result["final"][1], result["final"][0], rtol=1e-12)
    assert abs(result["final"].mean() - 1.05 / np.e) < 0.02


def test_model_format_4(tmp_path):
    model = pp.load_model(HERE / "model-4.toml")
    pp.save_model(model, tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text().startswith("format = 4")
    for each in (model, pp.load_model(tmp_path / "m.toml")):
        np.testing.assert_allclose(each.rates(0.0, [1, 2, 3], [5, 7]), [0.5, -7.5, 12])
        definition = internals(each).definition
        assert [delay.varies for delay in definition.delays] == [True, False]
        assert [term.order.source for term in definition.operator_terms] == [0.9, 0.4]
        assert definition.tempering[0].source == "fading"


def test_surrogate_format_2():
    surrogate = pp.load_surrogate(HERE / "surrogate-2")
    assert surrogate.states == surrogate.model.states == ("x[0]", "x[1]")
    for query, rate in (({"A[0, 0]": -1.5}, -1.5), ({}, -1)):
        ys = surrogate.predict(query).ys[:, 0]
        np.testing.assert_allclose(ys, np.exp(rate * surrogate.ts), rtol=0.01)


CAPUTO = pp.Operator("caputo", 0.8)
PATHS = {
    "ordinary": ("x * (1 - x)", 0.2, {}, [0.40261965564169633, 0.7200532393454334]),
    "memory and a delay": (
        "x * (1 - x(t - 0.7))",
        0.2,
        {"operator": CAPUTO, "method": "pece"},
        [0.4552919250083123, 0.7953632074188488],
    ),
    "a community with a random start": (
        "x * (1 - x)",
        ["0.2 + 0.01 * random(1)"] * 8,
        {"operator": CAPUTO},
        [0.635347430232481, 0.6194478074099193],
    ),
}


@pytest.mark.parametrize("name", PATHS)
def test_a_seed_keeps_its_released_path(name):
    rate, start, settings, released = PATHS[name]
    model = pp.Model({"x": rate}, {"x": start}, process_noise={"x": "0.3 * x"}, **settings)
    solution = pp.solve(model, end=3, step=0.02, seed=2**40 + 11, replicate=3, times=[1, 3])
    np.testing.assert_allclose(solution.ys[:, -1], released, rtol=1e-12)
