"""Vectors, matrices and their elements on the command line."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.linalg import expm

import ppjax as pp
from ppjax.cli import options
from ppjax.cli.flags import ModelFlags
from ppjax.cli.reporting import print_by_state

PAIR = """
[states]
x = [1.0, 2.0]
[parameters]
k = 1
r = [0, 0]
A = [[-1, 0], [0, -2]]
[equations]
x = "r + k * A @ x"
[time]
end = 1
step = 0.01
method = "rk4"
"""


@pytest.fixture
def pair(command):
    Path("pair.toml").write_text(PAIR)
    return "pair.toml"


@pytest.mark.parametrize(
    ("entry", "name", "wanted"),
    [
        ("A[ 0, 1 ] = 0.3", "A", [[-1, 0.3], [0, -2]]),
        ("A=[[1, 2], [3, 1/4]]", "A", [[1, 2], [3, 0.25]]),
        ("A=2", "A", [[2, 2], [2, 2]]),
        ("r=1,2^3", "r", [1, 8]),
        ("x=[3, 4]", "x", [3, 4]),
        ("k=max(1, 3)", "k", 3),
    ],
)
def test_set_takes_elements_and_whole_arrays(pair, entry, name, wanted):
    np.testing.assert_array_equal(ModelFlags(pair, [entry], {}, ()).model.values[name], wanted)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["k=0,5"], "decimal point"),
        (["r=1,2,3"], "vector of 2, but was given a vector of 3"),
        (["A[0,1]=1", "A[0, 1]=2"], "twice"),
        (["A[2,0]=1"], r"no A\[2,0\]"),
        (["A=[[1,2],[3]]"], "rows of one length"),
    ],
)
def test_set_refuses_what_does_not_fit(pair, entries, message):
    with pytest.raises(pp.InputError, match=message):
        _ = ModelFlags(pair, entries, {}, ()).model


def test_a_list_of_names_keeps_its_elements_whole():
    assert options.names("r, A[0, 1],x[1],") == ["r", "A[0,1]", "x[1]"]


def test_elements_head_the_columns_of_a_solve(command, pair):
    for out in ("run.csv", "run.nc"):
        assert command("solve", pair, "--set", "x[1]=3", "--out", out, "--no-check").code == 0
    with xarray.open_dataset("run.nc") as run:
        assert float(run["x[1]"][-1]) == pytest.approx(3 * np.exp(-2))
    assert pp.read_data("run.csv", pp.load_model(pair)).values[-1] == pytest.approx(3 * np.exp(-2))


def test_a_sweep_over_an_element_and_a_whole_vector(command, pair):
    vary = ("--vary", "A[0, 0]=-2:-1:3", "--vary", "r=0,1", "--event", "low=x[ 0]<0.5")
    assert (
        command("sweep", pair, *vary, "--out", "s.csv", "--plot", "s.png", "--no-check").code == 0
    )
    with open("s.csv") as file:
        rows = [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)]
    for row in rows:
        a, r = row["A[0,0]"], row["r"]
        assert row["x[0]_final"] == pytest.approx((1 + r / a) * np.exp(a) - r / a)
        assert row["x[1]_final"] == pytest.approx((2 - r / 2) * np.exp(-2) + r / 2)
    assert rows[0]["low"] == pytest.approx(np.log(2) / 2, abs=1e-3)
    assert "such as x[0]" in command("sweep", pair, *vary[:2], "--event", "low=x<1").err


def test_a_store_keeps_elements_and_tells_matrices_apart(pair):
    def sweep(model):
        return pp.sweep(model, {"A[0, 0]": (-2, -1), "x[1]": (1, 2)}, samples=4, out="s.zarr")

    model = pp.load_model(pair)
    sweep(model)
    stored = xarray.open_zarr("s.zarr").load()
    assert {"A[0,0]", "x[1]"} <= set(stored.coords)
    np.testing.assert_allclose(stored["final"].sel(state="x[0]"), np.exp(stored["A[0,0]"]), 1e-6)
    stored.to_netcdf("s.nc", engine="scipy")
    with xarray.open_dataset("s.nc") as again:
        np.testing.assert_array_equal(again.coords["A[0,0]"], stored["A[0,0]"])
    Path("again.toml").write_text(stored.attrs["model"])
    sweep(pp.load_model("again.toml").with_values(**{"A[0,0]": 7}))
    with pytest.raises(pp.InputError, match="other model"):
        sweep(model.with_values(**{"A[1,0]": 1e-9}))


def test_a_long_vector_is_cut_short_on_the_screen(capsys):
    print_by_state(("state", "value"), [*((f"x[{k}]", k) for k in range(100)), ("n", 0)], "--json")
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[10:]] == ["x[9]", "n", "90"]


@pytest.mark.slow
def test_max_delay_limits_the_stored_past_and_belongs_to_the_store(command):
    model = pp.Model(
        {"n": "-n(t - c * t) / (1 + t)"}, {"n": 1}, {"c": 0.5}, end=40, step=0.05, method="rk4"
    )
    pp.save_model(model, "m.toml")
    result = command("solve", "m.toml", "--max-delay", 1, "--no-check")
    assert result.code == 1 and "--max-delay" in result.err
    sweep = ("sweep", "m.toml", "--vary", "c=0.01,0.5", "--out", "s.zarr", "--no-check", "--json")
    assert command(*sweep, "--max-delay", 1).json["failed"] == 1
    assert "other max_delay" in command(*sweep, "--max-delay", 30).err


@pytest.mark.slow
def test_a_large_community_is_solved_swept_and_resumed(command):
    count = 250
    matrix = np.random.default_rng(0).normal(size=(count, count)) / 50 - np.eye(count)
    model = pp.Model({"x": "A @ x"}, {"x": [1.0] * count}, {"A": matrix}, end=1, step=0.02)
    pp.save_model(model.with_settings(method="rk4"), "m.toml")
    solved = command("solve", "m.toml", "--plot", "run.png", "--no-check")
    assert solved.code == 0 and len(solved.out.splitlines()) < 15
    vary = ("--vary", "A[0,1]=0:1:3", "--event", "gone=x[200]<0.9", "--no-check")
    for _ in range(2):
        assert command("sweep", "m.toml", *vary, "--out", "s.zarr", "--plot", "s.png").code == 0
    stored = xarray.open_zarr("s.zarr")
    matrix[0, 1] = 1
    np.testing.assert_allclose(stored["final"][2], expm(matrix).sum(axis=1), atol=1e-6)
    assert stored.attrs["model"] == Path("m.toml").read_text()
