"""Three models with known basins. Each keeps its end and its 16 members, and so its program."""

import csv
from pathlib import Path

import numpy as np
import pytest

import ppjax as pp
from ppjax.plots.basins import plot_basins

# Inside radius 1 lies the basin of the origin, then that of a cycle of radius 2; past 3, infinity.
RINGS = """
[states]
x = 0.0
y = 0.0
[parameters]
c = 0.02
[terms]
s = "x^2 + y^2"
g = "c * (s - 1) * (4 - s) * (9 - s)"
[equations]
x = "g * x - 2 * y"
y = "g * y + 2 * x"
[time]
end = 60.0
step = 0.02
"""
LORENZ = pp.Model(
    {"x": "10 * (y - x)", "y": "x * (rho - z) - y", "z": "x * y - 8 / 3 * z"},
    {"x": 1.0, "y": 0.0, "z": 20.0},
    {"rho": 28.0},
    end=100,
    step=0.005,
)
# Whichever species starts ahead wins, at any order.
RIVALS = pp.Model(
    {"u": "u * (1 - u - a * v)", "v": "v * (1 - v - a * u)"},
    {"u": 0.5, "v": 0.5},
    {"a": 2.0, "eta": 0.6},
    operator=pp.Operator("caputo", "eta"),
    end=400,
    step=0.1,
)
DENSITIES = np.array([0, 0.4, 1.0, 1.2])


@pytest.fixture
def rings(tmp_path, monkeypatch):
    # By the same name as in a command, so that both share a program.
    monkeypatch.chdir(tmp_path)
    Path("rings.toml").write_text(RINGS)
    return pp.load_model("rings.toml")


def test_an_equilibrium_a_cycle_and_failures(rings, command):
    grid = ("--vary=x=0.99,-1.01,2.99,-3.01", "--vary=y=0,0.1,-0.5,2", "--no-check")
    result = command("basins", "rings.toml", *grid, "--out=b.csv", "--plot=b.png", "--json")
    point, cycle = result.json["attractors"]
    assert (point["name"], point["stable"]) == ("equilibrium (x = 0, y = 0)", True)
    assert (cycle["period"], cycle["max"]["x"]) == pytest.approx((np.pi, 2), 1e-4)
    rows = list(csv.DictReader(Path("b.csv").read_text().splitlines()))
    assert len(rows) == 16 and result.json["unsettled"] == 0
    for row in rows:
        ring = np.searchsorted([1, 3], np.hypot(float(row["x"]), float(row["y"])))
        expected = [("0", "equilibrium", "0"), ("1", "cycle", "0"), ("-2", "failed", "1")][ring]
        assert (row["attractor"], row["kind"], row["status"]) == expected
    assert "cycle of period 3.142" in command("basins", "rings.toml", *grid).out


def test_runs_that_still_spiral_are_not_given_an_attractor(rings):
    starts = {"x": np.linspace(1.1, 1.5, 16), "y": [0.0]}
    with pytest.warns(pp.PpjaxWarning, match="16 runs had not settled"):
        found = pp.basins(rings.with_values(c=2e-4), starts)
    assert found.attractors == ()
    assert [text.get_text() for text in plot_basins(found).legends[0].texts] == ["not settled"]


def test_a_store_is_judged_again_without_solving(rings, tmp_path):
    pytest.importorskip("zarr")
    box, done = {"x": (-2, 2), "y": (-2, 2)}, []
    first = pp.basins(rings, box, samples=16, out=tmp_path / "b.zarr")
    settings = {"out": tmp_path / "b.zarr", "progress": lambda *counts: done.append(counts)}
    again = pp.basins(rings, box, samples=16, within=0.02, **settings)
    assert done == [(16, 16)] and again.starts.equals(first.starts)
    outside = np.hypot(first.starts["x"], first.starts["y"]) > 1
    np.testing.assert_array_equal(first.starts["attractor"], outside)
    assert len(plot_basins(first).axes[0].collections[0].get_offsets()) == 16


@pytest.mark.filterwarnings("ignore:.*had not settled")
@pytest.mark.parametrize(
    ("rho", "kinds"),
    [(10, ["equilibrium"] * 2), (28, ["irregular"]), (260, ["cycle"] * 2), (350, ["cycle"])],
)
def test_the_attractors_of_lorenz(rho, kinds):
    found = pp.basins(LORENZ.with_values(rho=rho), {"x": np.linspace(-9, 9, 16)})
    assert [each.kind for each in found.attractors] == kinds
    assert sum(each.members for each in found.attractors) >= 14
    if rho == 10:
        assert [each.state["x"] for each in found.attractors] == pytest.approx(
            [-(24**0.5), 24**0.5]
        )
        assert all(each.stable for each in found.attractors)
    if len(kinds) == 2:
        # The mirror image of a start reaches the mirror image of its attractor.
        numbers = found.starts["attractor"].values
        assert (numbers + numbers[::-1] == 1)[numbers >= 0].all()


def test_with_memory_an_equilibrium_is_named_long_before_it_is_reached():
    with pytest.warns(pp.PpjaxWarning, match="3 runs had not settled"):
        found = pp.basins(RIVALS, {"u": DENSITIES, "v": DENSITIES}, within=0.001)
    assert [each.name for each in found.attractors] == [
        "unstable equilibrium (u = 0, v = 0)",
        "equilibrium (u = 0, v = 1)",
        "equilibrium (u = 1, v = 0)",
    ]
    u, v = np.meshgrid(DENSITIES, DENSITIES, indexing="ij")
    expected = np.select([u + v == 0, u < v, u > v], [0, 1, 2], -1)
    np.testing.assert_array_equal(found.starts["attractor"], expected)
    assert found.starts["final"].sel(state="v")[-1, -2] > 0.01


def test_a_rare_invader_keeps_a_run_from_settling():
    with pytest.warns(pp.PpjaxWarning, match="had not settled"):
        found = pp.basins(
            RIVALS.with_values(a=0.99, eta=1), {"u": DENSITIES + 0.1, "v": [0, *[1e-30] * 3]}
        )
    assert [each.name for each in found.attractors] == ["unstable equilibrium (u = 1, v = 0)"]
    assert (found.starts["attractor"] == [0, *[-1] * 3]).all()


def test_a_continuum_of_equilibria_is_pointed_out():
    with pytest.warns(pp.PpjaxWarning, match="continuum"):
        starts = {"u": DENSITIES + 0.1, "v": DENSITIES**2 + 0.17}
        found = pp.basins(RIVALS.with_values(a=1, eta=1), starts)
    assert (found.starts["attractor"] >= 0).all()
    assert [sum(each.state.values()) for each in found.attractors] == pytest.approx(
        [1] * len(found.attractors), 1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["lotka-volterra", "--vary=a=1,2"], "a is a parameter"),
        (["lotka-volterra", "--vary=hares=1,2"], "Did you mean 'hare'"),
        (["lotka-volterra", "--vary=hare=1,2", "--within=2"], "within"),
        (["resource-diffusion", "--vary=N=1,2"], "without space"),
    ],
)
def test_bad_requests(command, arguments, words):
    result = command("basins", *arguments)
    assert result.code == 2 and words in result.err
