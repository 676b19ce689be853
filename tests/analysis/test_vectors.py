"""The analyses of models that are written with vectors and matrices."""

from pathlib import Path

import numpy as np
import pytest

import ppjax as pp
from benchmarks.suites.stability import random_community, uninvadable
from ppjax.errors import InputError

THREE = Path(__file__).parent / "models" / "three-competitors.toml"


def community(size, equation="x * (r + A @ x)"):
    growth, interactions = random_community(size)
    return pp.Model({"x": equation}, {"x": [0.5] * size}, {"r": growth, "A": interactions})


def test_the_stable_community_of_40_species_and_its_table(command, tmp_path):
    pp.save_model(community(40), tmp_path / "forty.toml")
    wanted = uninvadable(*random_community(40))
    assert 20 < np.count_nonzero(wanted) < 38
    lines = command("stability", "forty.toml", "--starts", 4).out.splitlines()
    number, species, total, verdict = lines[1].split()[:4]
    assert (number, int(species), verdict) == ("1", np.count_nonzero(wanted), "stable")
    assert float(total) == pytest.approx(wanted.sum()) and "unstable" in lines[2]
    for place, density in enumerate(wanted):
        assert (f"x[{place}] = {density:.6g}" in " ".join(lines)) == (density > 0)


@pytest.mark.slow
def test_an_element_is_varied(command):
    found = command("hopf", THREE, "--vary", "A[0, 1]=-1.5:-0.5", "--json").json
    (point,) = found["points"]
    assert (found["name"], point["kind"]) == ("A[0,1]", "real")
    assert point["value"] == pytest.approx(-1, abs=1e-8)


@pytest.mark.slow
def test_a_map_over_a_whole_vector_and_one_of_its_elements():
    axes = {"r[0]": [0.2, 1.1, 5], "r": [1, 2]}
    result = pp.stability_map(pp.load_model(THREE), axes, present="x")
    assert result["stable"].values.tolist() == [[False, False], [True, True], [False, False]]
    np.testing.assert_allclose(result["equilibrium"][1, 0], [0.8, 0.6, 1])


@pytest.mark.slow
def test_delays_and_orders_by_element():
    values = {"tau": [1.0, 0.5], "q": [1.0, 0.5]}
    operator = pp.Operator("caputo", "q")
    model = pp.Model({"x": "2 * (1 - x(t - tau))"}, {"x": [1, 1]}, values, operator=operator)
    model = model.with_values(**{"tau[0]": 0.1})
    # s^q + 2 e^(-s tau) = 0 at s = 2^(1/q) i.
    (point,) = pp.hopf(model, "tau[1]", 0.4, 0.8).points
    assert (point.value, point.frequency) == pytest.approx((0.75 * np.pi / 4, 4), abs=1e-7)
    result = pp.stability_map(model, {"tau": [0.5, 0.7, 0.9], "q[1]": [0.5, 1]})
    assert result["verdict"].values.tolist() == [[1, 1], [0, 1], [0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "stable"), [(1, True), (6, False)])
def test_a_large_community_with_an_average(mean, stable):
    model = community(24, f"x * (r + A @ past(x, {mean}, 2))")
    growth, interactions = random_community(24)
    y = uninvadable(growth, interactions)
    # Each eigenvalue L gives s (1 + s mean / 2)^2 = L.
    values = np.linalg.eigvals((y[:, None] * interactions)[y > 0][:, y > 0])
    roots = np.concatenate([np.roots([mean**2 / 4, mean, 1, -value]) for value in values])
    assert (roots.real.max() < 0) == stable
    verdicts = [
        (np.allclose(list(each.state.values()), y), each.stable)
        for each in pp.stability(model, starts=1).equilibria
    ]
    assert set(verdicts) == {(True, stable), (False, False)}


def test_what_is_too_large_or_is_no_parameter_is_refused_at_once():
    def decay(size, rate="-x"):
        return pp.Model({"x": rate}, {"x": [1.0] * size}, {"k": 1}, end=1)

    for call, words in [
        (lambda: pp.stability(decay(1001)), "limit of 1,000"),
        (lambda: pp.stability(decay(201, "-x(t - 1)")), "limit of 200"),
        (lambda: pp.hopf(decay(201), "k", 0, 1), "limit of 200"),
        (lambda: pp.hopf(decay(2), "x", 0, 1), "initial value"),
        (lambda: pp.hopf(decay(2), "k[0]", 0, 1), "k is one number"),
        (lambda: pp.basins(decay(2), {"x": [0, 1]}), "Vary its elements"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_a_box_over_a_whole_vector():
    found = pp.well_posedness(pp.load_model(THREE), {"x": (0, 2), "x[2]": (0, 1)}, samples=64)
    assert list(found.box.values()) == [(0, 2), (0, 2), (0, 1)]
    assert found.lipschitz == pytest.approx(5)


@pytest.mark.slow
def test_portraits_basins_and_orbits_of_elements(command):
    rivals = (THREE, "--set", "A[0,1]=-2", "--set", "A[1,0]=-2", "--no-check", "--json")
    drawn = (*rivals, "--plot", "figure.png", "--out", "table.csv")
    found = command("basins", *drawn, "--vary", "x[0]=0.1,0.9", "--vary", "x[1]=0.3,0.4").json
    ends = [list(each["state"].values()) for each in found["attractors"]]
    np.testing.assert_allclose(ends, [[0, 1, 1], [1, 0, 1]])
    found = command("portrait", *drawn, "--states", "x[0], x[2]", "--vary", "r[2]=1,2").json
    assert [case["max"]["x[2]"] for case in found["cases"]] == pytest.approx([1, 2])
    found = command("orbits", *drawn, "--state", "x[2]", "--vary", "A[2,2]=-1,-2").json
    assert [run["points"][-1] for run in found["orbits"]] == pytest.approx([1, 0.5])
