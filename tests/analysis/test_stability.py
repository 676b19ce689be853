import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, lambertw

import ppjax as pp
from ppjax.analysis.spectra.small_matrices import written_out_eigenvalues


def states(result):
    return np.array([list(e.state.values()) for e in result.equilibria])


def coexistence(model):
    (found,) = [e for e in pp.stability(model).equilibria if all(e.state.values())]
    return found


def test_all_four_equilibria_of_warming_and_its_critical_order():
    result = pp.stability(pp.load_model("warming"))
    assert (states(result) > 0).tolist() == [[k < n for k in range(3)] for n in range(4)]
    np.testing.assert_allclose(
        states(result)[[1, 3]], [[3, 0, 0], [0.58494966, 1.3011977, 1.9517966]], 1e-7
    )
    inside = result.equilibria[3]
    wanted = [0.26057563 + 1.7489793j, 0.26057563 - 1.7489793j, -0.35213691]
    np.testing.assert_allclose(inside.eigenvalues, wanted, rtol=1e-7)
    assert inside.critical_order == pytest.approx(0.90584436, abs=1e-8)
    assert [e.stable for e in result.equilibria] == [False, False, False, True]
    assert "no proof" in result.notes[0]


def test_the_equilibria_of_immigration_and_resource():
    inside = coexistence(pp.load_model("immigration").with_values(x=0.009, z=0.01))
    np.testing.assert_allclose(list(inside.state.values()), [0.64169491, 1.1469247], rtol=1e-7)
    np.testing.assert_allclose(inside.eigenvalues[0], -0.011040937 + 0.14715377j, rtol=1e-7)
    resource = pp.load_model("resource").with_values(a=0.73, b=0.979, n=0.01, sigma=0.71)
    wanted = {0: [1.5754234, 35.569121], 10: [1.3224023, 39.616478], 20: [1.322402, 39.616484]}
    for change, state in wanted.items():
        found = coexistence(resource.with_values(dT=change))
        np.testing.assert_allclose(list(found.state.values()), state, rtol=1e-7)


@given(st.floats(-2, 1), st.floats(1.5, 5), st.floats(-2, 5))
def test_roots_at_any_scale_are_found_once(low, high, other):
    a, b, c = 10.0 ** np.array([low, high, other])
    equations = {"x": "x * (x / a - 1) * (1 - x / b)", "y": "y * (1 - y / c)"}
    result = pp.stability(
        pp.Model(equations, {"x": 1, "y": 1}, {"a": a, "b": b, "c": c}), starts=256
    )
    order = np.lexsort(states(result).round(6).T[::-1])
    np.testing.assert_allclose(states(result)[order], [[x, y] for x in (0, a, b) for y in (0, c)])
    assert [result.equilibria[k].stable for k in order] == [False, True, False, False, False, True]


def test_the_rightmost_root_of_a_delay_is_lamberts():
    model = pp.Model({"y": "1.3 * y * (1 - y(t - 2))"}, {"y": 0.5})
    inside = coexistence(model)
    assert inside.eigenvalues[0] == pytest.approx(lambertw(-2.6) / 2, abs=1e-9)
    assert inside.stable is False


def test_no_verdict_where_no_rule_applies():
    drought = pp.stability(pp.load_model("drought"))
    assert drought.order_range == pytest.approx((0, 0.91), abs=1e-5)
    assert "only that" in " ".join(drought.notes)
    fractal = pp.stability(pp.load_model("immigration").with_values(kappa2=0.9))
    forced = pp.stability(pp.Model({"y": "1 + sin(t) / 2 - y"}, {"y": 1}))
    centre = pp.stability(pp.load_model("lotka-volterra")).equilibria[-1]
    for result in (drought, fractal, forced):
        assert {e.stable for e in result.equilibria} == {None}
    assert centre.stable is None


def test_a_season_that_changes_nothing_leaves_the_verdict():
    def rates(t, y, p):
        return y * (1 + p.a * jax.numpy.sin(t) - y)

    model = pp.Model(rates, {"y": 1}, {"a": 0})
    assert [each.stable for each in pp.stability(model, starts=8).equilibria] == [False, True]
    assert "change with time" in pp.stability(model.with_values(a=1e-6), starts=8).notes[1]
    assert "change with time" in pp.hopf(model, "a", 0, 1).notes[1]


SPIRAL = {"x": "p * (x - 1) - (y - 1)", "y": "(x - 1) + p * (y - 1)"}
SIDES = {
    "ordinary": (SPIRAL, {}),
    "caputo": (SPIRAL, {"operator": pp.Operator("caputo", 0.8)}),
    "orders by state": (SPIRAL, {"operator": pp.Operator("caputo", {"x": 0.7, "y": 0.95})}),
    "caputo-fabrizio": (SPIRAL, {"operator": pp.Operator("caputo-fabrizio", 0.8)}),
    "atangana-baleanu": (SPIRAL, {"operator": pp.Operator("atangana-baleanu", 0.85)}),
    "fractional delay": (
        {"x": "(1 + p) * (1 - x(t - 1.5))", "y": "x - y"},
        {"operator": pp.Operator("caputo", 0.8)},
    ),
    "space": (
        {"x": "p * (x - 1) - (y - 1)", "y": "3 * (x - 1) - 2 * (y - 1)"},
        {"space": pp.Space("neumann", s=(3.0, 32)), "diffusion": {"x": 0.05, "y": 3.0}},
    ),
}


@pytest.mark.parametrize("case", SIDES)
def test_simulation_agrees_with_the_verdict_on_both_sides(case):
    equations, settings = SIDES[case]
    start = "1 + 1e-3 * exp(-s)" if "space" in settings else 1.001
    model = pp.Model(equations, {"x": start, "y": 1.0}, {"p": 0.0}, end=300, step=0.02, **settings)
    point = pp.hopf(model, "p", -0.3, 1.2).points[0]
    sides = point.value + np.array([-0.04, 0.04])
    assert [coexistence(model.with_values(p=p)).stable for p in sides] == [True, False]
    ys = jax.vmap(lambda p: pp.solve(model.with_values(p=p), every=10).ys)(sides)
    stable, unstable = np.abs(ys[:, -100:] - 1).reshape(2, -1).max(axis=1)
    assert stable < 1e-4 and unstable > 1e-2


@given(st.integers(1, 3), st.integers(0, 1000))
def test_written_out_eigenvalues_against_lapack(size, seed):
    matrices = np.random.default_rng(seed).normal(size=(20, size, size))
    gaps = np.abs(
        written_out_eigenvalues(matrices).T[:, :, None] - np.linalg.eigvals(matrices)[:, None]
    )
    assert max(gaps.min(axis=1).max(), gaps.min(axis=2).max()) < 1e-8


def test_well_posedness_in_closed_form():
    model = pp.Model({"y": "y^2 / 4"}, {"y": 0.5}, operator=pp.Operator("caputo", 0.5), end=1)
    found, factor = pp.well_posedness(model, {"y": (0, 1)}), 1 / gamma(1.5)
    assert (found.lipschitz, found.factor) == pytest.approx((0.5, factor))
    assert found.ulam_hyers == pytest.approx(factor / (1 - factor / 2))
    longer = pp.well_posedness(model, {"y": (0, 1)}, end=10)
    assert (longer.holds, longer.ulam_hyers) == (False, None)
    assert longer.holds_until == pytest.approx(np.pi)
    assert "estimates" in longer.notes[0] and "fails" in longer.notes[1]
