from pathlib import Path

import numpy as np

import ppjax as pp
from ppjax.plots.bifurcation import plot_stability_map

BUDWORM = Path(__file__).parent / "models" / "budworm.toml"


def budworm_attractors(r, K):
    """Two where the cubic r (1 - x / K) (1 + x^2) = x has three roots, by its discriminant."""
    a, b, c, d = r / K, -r, 1 + r / K, -r
    discriminant = 18 * a * b * c * d - 4 * b**3 * d + (b * c) ** 2 - 4 * a * c**3
    return 1 + (discriminant > 27 * (a * d) ** 2)


def test_the_cusp_of_the_budworm(command):
    r, K = np.linspace(0.1, 0.8, 64), np.linspace(2, 20, 64)
    wanted = budworm_attractors(r[:, None], K)
    result = pp.stability_map(pp.load_model(BUDWORM), {"r": r, "K": K})
    np.testing.assert_array_equal(result["stable_count"], wanted)
    drawn = plot_stability_map(result).axes[1].collections[0].get_array()
    np.testing.assert_array_equal(drawn, wanted.T)
    vary = ("--vary", "r=0.1:0.8:64", "--vary", "K=2:20:64")
    text = command("hopf", BUDWORM, *vary, "--out", "m.csv").out
    assert f"bistable in {(wanted == 2).sum()} of 4,096 cells" in text
    table = np.genfromtxt("m.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["stable_count"], wanted.ravel())


def test_four_stable_states_among_nine():
    rates = {x: f"{r} * {x} * (1 - {x} / 12) - {x}^2 / (1 + {x}^2)" for x, r in ("xp", "yq")}
    model = pp.Model(rates, {"x": 1, "y": 1}, {"p": 0.5, "q": 0.5})
    p = np.linspace(0.2, 0.7, 40)
    each = budworm_attractors(p, 12)
    result = pp.stability_map(model, {"p": p, "q": p})
    np.testing.assert_array_equal(result["stable_count"], np.outer(each, each))


def test_either_competitor_may_win_unless_one_flows_in():
    rates = {"x": "x * (1 - x - a * y)", "y": "y * (1 - y - b * x) + inflow"}
    model = pp.Model(rates, {"x": 1, "y": 1}, {"a": 2, "b": 2, "inflow": 0})
    a = np.linspace(0.31, 2, 30)
    result = pp.stability_map(model, {"a": a, "b": a})
    np.testing.assert_array_equal(result["stable_count"], 1 + np.outer(a > 1, a > 1))
    # With a = b = 2, x persists while 3 y^2 - y + inflow has a root: up to an inflow of 1 / 12.
    inflow = np.linspace(0, 0.2, 30)
    result = pp.stability_map(model, {"inflow": inflow, "b": [2, 3]}).sel(b=2)
    np.testing.assert_array_equal(result["stable_count"], 1 + (inflow < 1 / 12))


def test_alternative_states_in_a_community_too_large_to_visit_every_face():
    rates = {"x": "x * (1 - x - a * y)", "y": "y * (1 - y - b * x)"}
    rates |= {f"c{k}": f"c{k} * ({k} - 1.5 - c{k})" for k in range(4)}
    model = pp.Model(rates, dict.fromkeys(rates, 1), {"a": 2, "b": 2})
    a = np.linspace(0.31, 2, 4)
    result = pp.stability_map(model, {"a": a, "b": a}, present=["x", "c2", "c3"])
    np.testing.assert_array_equal(result["stable_count"], 1 + np.outer(a > 1, a > 1))


def test_a_state_named_as_the_count_is_refused_before_computing(command, monkeypatch):
    Path("m.toml").write_text(BUDWORM.read_text().replace("x", "stable_count"))
    monkeypatch.setattr(pp, "stability_map", None)
    result = command("hopf", "m.toml", "--vary", "r=0.1:0.8", "--vary", "K=2:20", "--out", "m.csv")
    assert result.code == 2 and "stable_count" in result.err
