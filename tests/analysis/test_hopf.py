import jax
import numpy as np
import pytest

import ppjax as pp
from ppjax.analysis.equilibria import interior
from ppjax.analysis.field import system


def test_the_hopf_points_of_warming():
    model = pp.load_model("warming")
    wanted = {
        "g1": (0.3, 0.6, [0.47000997]),
        "g2": (0.3, 0.7, [0.53194008]),
        "wf": (1, 2, [1.5928071]),
        "delta": (0.8, 1.6, [0.8910357, 1.4146727]),
        "eta": (0.8, 1, [0.90584436]),
    }
    for name, (low, high, values) in wanted.items():
        points = [p for p in pp.hopf(model, name, low, high).points if all(p.state.values())]
        np.testing.assert_allclose([p.value for p in points], values, atol=6e-8)
        assert {p.kind for p in points} == {"hopf"}


def test_a_delay_in_closed_form():
    (point,) = pp.hopf(
        pp.Model({"y": "2 * y * (1 - y(t - tau))"}, {"y": 1}, {"tau": 1}), "tau", 0, 3
    ).points
    assert (point.value, point.frequency) == pytest.approx((np.pi / 4, 2), abs=1e-8)
    assert (point.kind, point.change) == ("hopf", "loss")


def test_a_turing_point_in_closed_form():
    model = pp.Model(
        {"u": "2 - (b + 1) * u + u^2 * v", "v": "b * u - u^2 * v"},
        {"u": 2, "v": 1},
        {"b": 2},
        space=pp.Space("neumann", x=(10.0, 128)),
        diffusion={"u": 1.0, "v": 9.0},
    )
    squares = (np.pi * np.arange(1, 30) / 10) ** 2
    thresholds = 1 + squares + 4 / 9 + 4 / (9 * squares)
    (point,) = pp.hopf(model, "b", 1, 4).points
    assert point.kind == "turing"
    assert point.value == pytest.approx(thresholds.min(), abs=1e-8)
    assert point.wavenumber**2 == pytest.approx(squares[thresholds.argmin()])
    assert pp.stability(model.with_values(b=3)).equilibria[0].dispersion.turing


def test_real_crossings_and_folds_are_no_hopf_points():
    harvested = pp.Model({"y": "y * (1 - y) - c - e * y"}, {"y": 1}, {"c": 0, "e": 0})
    (fold,) = pp.hopf(harvested, "c", 0.1, 0.4).points
    (exchange,) = pp.hopf(harvested, "e", 0.1, 2).points
    assert (fold.kind, exchange.kind) == ("fold", "real")
    assert (fold.value, exchange.value) == pytest.approx((0.25, 1), abs=1e-8)


def test_a_map_and_its_boundary_in_closed_form():
    equations = {"x": "x * (1 - x / K) - x * y / (1 + x)", "y": "x * y / (1 + x) - m * y"}
    model = pp.Model(equations, {"x": 1, "y": 1}, {"K": 2, "m": 0.3})
    result = pp.stability_map(
        model, {"K": np.linspace(0.21, 5, 40), "m": np.linspace(0.1, 0.6, 30)}
    )
    K, m = np.meshgrid(result["K"], result["m"], indexing="ij")
    prey = m / (1 - m)
    np.testing.assert_array_equal(
        result["verdict"], np.select([prey > K, 1 + 2 * prey > K], [-2, 1], 0)
    )
    K, m = result["boundary"].values.T
    prey = m / (1 - m)
    assert len(K) > 50
    assert np.minimum(abs(K - prey), abs(K - 1 - 2 * prey)).max() < 1e-6


def test_a_threshold_in_the_equations_is_a_jump():
    model = pp.Model({"n": "where(k < 2, -1, 1) * (n - 1)"}, {"n": 1.0}, {"k": 1.0})
    (point,) = pp.hopf(model, "k", 1, 3).points
    assert point.kind == "jump" and point.value == pytest.approx(2)


def test_a_map_is_of_the_species_that_are_present(command):
    flags = ("--vary", "g1=0:0.6:3", "--vary", "wf=1:2:3", "--present", "prey", "--json")
    found = command("hopf", "warming", *flags).json
    # The first predator can always invade the prey alone.
    assert found["present"] == ["prey"] and np.unique(found["verdict"]).tolist() == [0]


def test_the_analyses_go_on_in_narrower_tiles_when_memory_runs_out(monkeypatch):
    refused, programs, find_roots = [], system._programs, interior._find_roots

    def fit_in(width, most):
        if width > most:
            refused.append(width)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    def small_programs(*key):
        own = programs(*key)
        return own._replace(derivatives=lambda x, *rest: fit_in(len(x), 32) or own[0](x, *rest))

    monkeypatch.setattr(system, "_programs", small_programs)
    monkeypatch.setattr(interior, "_find_roots", lambda *at: fit_in(at[1], 512) or find_roots(*at))
    model = pp.Model({"y": "y * (1 - y) - c - e * y"}, {"y": 1}, {"c": 0, "e": 0})
    assert [each.stable for each in pp.stability(model, starts=64).equilibria] == [False, True]
    assert [point.value for point in pp.hopf(model, "c", 0.1, 0.4).points] == [pytest.approx(0.25)]
    c, e = np.linspace(0.011, 0.3, 40), np.linspace(0, 0.5, 40)
    stable = pp.stability_map(model, {"c": c, "e": e})["stable"]
    np.testing.assert_array_equal(stable, 4 * c[:, None] < (1 - e) ** 2)
    assert set(refused) == {64, 128, 1024, 2048, 4096}
