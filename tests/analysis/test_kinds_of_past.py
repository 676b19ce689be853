"""Stability with averages over the past, several orders, tempering and delays that vary."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfcx, gammainc, lambertw

import ppjax as pp
from ppjax.errors import InputError

LINEAR = {"x": "a * (x - 1) + b * (y - 1)", "y": "c * (x - 1) + d * (y - 1)"}
AVERAGED = pp.Model(
    {"n": "r * n * (1 - past(n, mean, shape))"}, {"n": 0.5}, {"r": 1, "mean": 1, "shape": 2}
)
seeds = st.integers(0, 10_000)


def inside(model):
    (found,) = [e for e in pp.stability(model, starts=8).equilibria if all(e.state.values())]
    return found


def pair(operator, equations=LINEAR, **parameters):
    values = dict.fromkeys("abcd", 1) | parameters
    return pp.Model(equations, {"x": 1, "y": 1}, values, operator=operator)


def with_jacobian(model, matrix, **values):
    return model.with_values(**dict(zip("abcd", matrix.ravel(), strict=True)), **values)


def assert_agrees(found, roots):
    """With the roots of an independent equation, where they grow and where they are listed."""
    assert found.stable is bool((roots.real < 0).all())
    assert len(found.roots) or not len(roots)
    for root in roots[roots.real > 0]:
        assert np.abs(found.roots - root).min() < 1e-7 * abs(root)
    for root in found.roots:
        assert np.abs(roots - root).min() < 1e-7 * abs(root)


@settings(max_examples=8)
@given(seeds, st.integers(1, 6))
def test_a_whole_shape_has_the_eigenvalues_of_its_linear_chain(seed, shape):
    random = np.random.default_rng(seed)
    (a, b), (c, d) = matrix = random.normal(size=(2, 2)) - np.eye(2)
    mean = 10 ** random.uniform(-1, 1.5)
    chain = shape / mean * (np.eye(shape + 2, k=-1) - np.eye(shape + 2))
    chain[:2] = 0
    chain[0, 0], chain[0, -1], chain[1, :2] = a, b, (c, d)
    equations = LINEAR | {"x": "a * (x - 1) + b * (past(y, mean, shape) - 1)"}
    model = with_jacobian(pair(None, equations, mean=mean, shape=shape), matrix)
    found, wanted = inside(model), np.linalg.eigvals(chain)
    assert_agrees(found, wanted)
    assert found.eigenvalues[0].real == pytest.approx(wanted.real.max(), abs=1e-8)
    assert found.critical_order is None and not found.notes


def hopf_of_an_average(shape):
    """i w + r (1 + i w / shape)^-shape = 0, where the average turns the phase by a right angle."""
    angle = np.pi / (2 * shape)
    return shape * np.tan(angle) / np.cos(angle) ** shape, shape * np.tan(angle)


@pytest.mark.parametrize(
    ("shape", "wanted"),
    [(2, (4, 2)), pytest.param(2.6, hopf_of_an_average(2.6), marks=pytest.mark.slow)],
)
def test_the_hopf_point_of_hutchinson_with_an_average(shape, wanted):
    (point,) = pp.hopf(AVERAGED.with_values(shape=shape), "mean", 1, 5).points
    assert (point.kind, point.change) == ("hopf", "loss")
    assert (point.value, point.frequency * point.value) == pytest.approx(wanted, abs=1e-7)


@pytest.mark.slow
def test_a_map_over_the_shape_and_the_mean():
    result = pp.stability_map(AVERAGED, {"shape": [0.5, 1.5, 3, 900], "mean": [1, 2, 20]})
    assert result["verdict"].values.tolist() == [[1, 1, 1], [1, 1, 0], [1, 1, 0], [1, 0, 0]]
    shape, mean = result["boundary"].values.T
    assert len(mean) == 5
    np.testing.assert_allclose(mean, hopf_of_an_average(shape)[0], rtol=1e-6)


def test_a_sharp_average_at_a_low_order_does_not_overflow():
    # Roots are bounded only by r^(1 / order), or about 1e10.
    model = AVERAGED.with_settings(operator=pp.Operator("caputo", 0.1))
    assert inside(model.with_values(r=10, shape=50)).stable is False


def test_an_average_is_no_neutral_term_under_an_instant_part():
    model = AVERAGED.with_settings(operator=pp.Operator("caputo-fabrizio", 0.5))
    # s (1 + s)^2 + r (s + 1) / 2 = 0. A plain delay would be unstable from r = 2 on.
    found = inside(model.with_values(r=30, mean=2))
    assert found.stable is True
    assert found.eigenvalues[0] == pytest.approx(-0.5 + 14.75**0.5 * 1j)


@settings(max_examples=8)
@given(seeds, st.lists(st.integers(1, 8), min_size=3, max_size=3))
def test_commensurate_orders_have_the_roots_of_a_polynomial(seed, quarters):
    random = np.random.default_rng(seed)
    matrix, weights = 3 * random.normal(size=(2, 2)) - np.eye(2), 10 ** random.uniform(-1, 1, 3)
    if set(quarters) == {8}:
        quarters[0] = 3
    terms = [{"order": "orders", "weight": "weights"}]
    model = pair(pp.Operator(terms=terms), orders=np.array(quarters) / 4, weights=weights)
    left = np.polynomial.Polynomial(np.bincount(quarters, weights))
    z = np.concatenate([(left - value).roots() for value in np.linalg.eigvals(matrix) + 0j])
    found = inside(with_jacobian(model, matrix))
    assert_agrees(found, z[np.abs(np.angle(z)) < np.pi / 4] ** 4)
    assert found.critical_order is None


@settings(max_examples=8)
@given(seeds)
def test_tempering_at_order_one_half_has_the_roots_of_a_polynomial(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(2, 2)) + [[0, -2], [2, 0]]
    rate = 10 ** random.uniform(-2, 1)
    model = pair(pp.Operator("caputo", 0.5, tempering="rate"), rate=rate)
    # With z^2 = s + rate, the equation is z^2 - L z - rate = 0.
    z = np.concatenate([np.roots([1, -value, -rate]) for value in np.linalg.eigvals(matrix)])
    found = inside(with_jacobian(model, matrix))
    assert_agrees(found, z[z.real > 0] ** 2 - rate)
    assert found.critical_order is None


@pytest.mark.slow
def test_fading_memory_loses_its_damping():
    model = pair(pp.Operator("caputo", 0.5, tempering="rate"), rate=0)
    model = with_jacobian(model, np.array([[0.5, -1], [1, 0.5]]))
    assert inside(model).stable and inside(model).critical_order == 2 / np.pi * np.arctan(2)
    # -w^2 = L^2 (i w + rate), with L^2 = -0.75 + i.
    (point,) = pp.hopf(model, "rate", 0, 4).points
    assert (point.kind, point.change) == ("hopf", "loss")
    assert (point.value, point.frequency) == pytest.approx((75 / 64, 25 / 16), abs=1e-7)


@pytest.mark.slow
def test_tempering_by_state_in_space():
    operator = pp.Operator("caputo", {"x": 0.5, "y": 1}, tempering={"x": 0.3, "y": 2})
    space = {"space": pp.Space("neumann", s=(3.0, 32)), "diffusion": {"x": 0.05, "y": 3.0}}
    model = with_jacobian(pair(operator), np.array([[1, -1], [3, -2]])).with_settings(**space)
    relation = inside(model).dispersion
    z = np.polynomial.Polynomial([0, 1])
    for k, growth, unstable in zip(
        relation.wavenumbers, relation.growth, relation.unstable, strict=True
    ):
        s = z**2 - 0.3
        roots = ((s - (1 - 0.05 * k**2) * z) * (s + 2 + 3 * k**2) + 3 * z).roots()
        wanted = s(roots[roots.real > 0]).real.max()
        assert (growth, unstable) == (pytest.approx(wanted, abs=1e-7), wanted > 0)
    assert relation.turing


def test_a_term_of_order_zero_moves_the_equilibria_and_gets_no_verdict():
    operator = pp.Operator(terms=[{"order": 1}, {"order": 0, "weight": "w"}])
    model = pp.Model({"n": "1 - n"}, {"n": 3}, {"w": 1}, operator=operator)
    result = pp.stability(model, starts=8)
    assert result.equilibria[0].stable is None and "order 0" in result.notes[1]
    assert inside(model.with_values(w=0)).stable is True


VARYING = pp.Model(
    {"n": "n * (1 - n(t - tau - b * n - a * sin(t)) / 2)"}, {"n": 1}, {"tau": 1, "b": 0.5, "a": 0}
)


def test_a_delay_that_depends_on_the_state_is_frozen_at_the_equilibrium():
    assert inside(VARYING).eigenvalues[0] == pytest.approx(lambertw(-2) / 2)
    found = pp.hopf(VARYING, "b", 0, 0.5)
    assert [p.value for p in found.points] == pytest.approx([(np.pi / 2 - 1) / 2], abs=1e-8)
    assert found.complete and "held at its value" in found.notes[-1]
    negative = inside(VARYING.with_values(b=-1))
    assert negative.stable is None and "negative" in negative.notes[0]
    with pytest.raises(InputError, match="delay depends on the states"):
        pp.well_posedness(VARYING, end=1)


def test_no_verdict_for_a_delay_that_changes_with_time_or_place_or_jumps():
    def function(lag, **more):
        return pp.Model(lambda t, y, p: 1 - p.old, {"n": 1}, delays={"old": ("n", lag)}, **more)

    cases = {
        "with time": VARYING.with_values(a=0.1),
        "from place to place": function(lambda t, p: p.s, space=pp.Space("neumann", s=(1, 4))),
    }
    for words, model in cases.items():
        result = pp.stability(model, starts=8)
        assert {e.stable for e in result.equilibria} == {None} and words in result.notes[1]
    assert inside(function(lambda t, p: 2 * p.n)).stable is False
    assert inside(function("where(n > 1, 5, 1)")).stable is None


SPIRAL = {"x": "p * (x - 1) - (y - 1)", "y": "(x - 1) + p * (y - 1)"}
SIDES = {
    "average": ({"x": "(1 + p) * (1 - past(x, 2, 3.5))", "y": "x - y"}, None),
    "delay by state": ({"x": "(1 + p) * (1 - x(t - 0.5 - y^2 / 2))", "y": "x - y"}, None),
    "tempering": (SPIRAL, pp.Operator("caputo", 0.6, tempering=0.5)),
    "terms": (SPIRAL, pp.Operator(terms=[{"order": 1.2, "weight": 0.3}, {"order": 0.5}])),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SIDES)
def test_a_run_swings_less_and_less_only_on_the_stable_side(case):
    equations, operator = SIDES[case]
    model = pp.Model(
        equations, {"x": 1.001, "y": 1}, {"p": 0}, operator=operator, end=250, step=0.02
    )
    (point,) = pp.hopf(model, "p", 0, 1.2).points
    found = pp.orbits(
        model, {"p": point.value + np.array([-0.04, 0.04])}, max_delay=5, transient=200
    )
    stable, unstable = np.abs(found["value"].values[:, -1] - 1)
    assert stable < 5e-4 and unstable > 1e-2


def test_the_factor_of_well_posedness_with_other_kernels():
    def factor(operator):
        model = pp.Model({"n": "-n"}, {"n": 1}, operator=operator, end=2)
        return pp.well_posedness(model, samples=8).factor

    # The inverse transforms of (s + 1)^(1/2) / s^2 and of 1 / (s^2 + s^(3/2)).
    tempered = 3 * gammainc(0.5, 2) - gammainc(1.5, 2) / 2
    assert factor(pp.Operator("caputo", 0.5, tempering=1)) == pytest.approx(tempered, rel=1e-10)
    both = erfcx(2**0.5) - 1 + 2 * (2 / np.pi) ** 0.5
    assert factor(pp.Operator(terms=[{"order": 1}, {"order": 0.5}])) == pytest.approx(
        both, rel=1e-10
    )
    with pytest.raises(InputError, match="above order 1"):
        factor(pp.Operator(terms=[{"order": 2}, {"order": 0.5}]))
