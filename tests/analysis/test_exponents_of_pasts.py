"""Lyapunov exponents with averages, tempering, several orders and delays that vary."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import ppjax as pp


def linear(rate, operator=None, **numbers):
    return pp.Model({"y": rate}, {"y": 1.0}, numbers, operator=operator, end=600, step=0.02)


def chain_roots(gain, shape):
    """Of y' = -gain * past(y, 1, shape), highest first."""
    polynomial = np.poly1d([1, 0]) * np.poly1d([1 / shape, 1]) ** shape + gain
    return np.sort(polynomial.roots.real)[::-1]


@pytest.mark.parametrize(("shape", "method"), [(2, "adams"), (8, "adams6")])
def test_an_average_has_the_exponents_of_its_chain(shape, method):
    model = linear(f"-1.2 * past(y, 1, {shape})").with_settings(method=method)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pp.PpjaxWarning)
        found = pp.lyapunov(model, count=2)
    np.testing.assert_allclose(found.exponents, chain_roots(1.2, shape)[:2], atol=4e-3)
    assert found.exponents[0] < -0.1


def test_each_member_of_a_sweep_has_its_own_fading():
    means = np.array([0.5, 1, 2, 6])
    result = pp.sweep(linear("-past(y, lag, 2)", lag=1.0), {"lag": means}, lyapunov=True)
    wanted = [chain_roots(mean, 2)[0] / mean for mean in means]
    np.testing.assert_allclose(result["lyapunov"], wanted, atol=4e-3)


def test_an_exponent_that_the_fading_hides_is_called_a_bound():
    with pytest.warns(pp.PpjaxWarning, match="upper bounds"):
        found = pp.lyapunov(linear("-1.2 * past(y, 1, 2)"), count=3)
    assert chain_roots(1.2, 2)[2] < found.exponents[2] < -1.8


def test_tempering_gives_the_root_of_its_symbol_or_else_its_own_rate():
    model = linear("k * y", pp.Operator("caputo", 0.7, tempering=0.5), k=0.2)
    rates = [0.2, -0.2, -5.0]
    found = pp.sweep(model, {"k": rates}, lyapunov=True)["lyapunov"]
    roots = [brentq(lambda s, k=k: s - k * (s + 0.5) ** 0.3, -0.5, 1, xtol=1e-9) for k in rates]
    np.testing.assert_allclose(found[:2], roots[:2], atol=1e-4)
    # That root lies at the branch point, where a power of time multiplies the exponential.
    assert found[2] == pytest.approx(roots[2], abs=6e-3)


@pytest.mark.parametrize("orders", [(0.9, 0.4), (1.8, 0.5)])
def test_several_orders_give_the_root_of_their_symbol(orders):
    model = linear("y", pp.Operator(terms=[{"order": order} for order in orders]))
    root = brentq(lambda s: sum(s**order for order in orders) - 1, 0, 1)
    assert pp.lyapunov(model, end=200).exponents[0] == pytest.approx(root, abs=2e-4)


def test_a_delay_that_depends_on_the_state_has_the_exponents_of_its_rest_point():
    model = pp.Model({"y": "1 - y(t - y)"}, {"y": 0.8}, end=300, step=0.02)
    found = pp.lyapunov(model, count=3).exponents
    wanted = [lambertw(-1, branch).real for branch in (0, 0, 1)]
    np.testing.assert_allclose(found, wanted, atol=0.015)


def test_a_seasonal_delay_has_the_rate_at_which_its_solution_decays():
    model = linear("-y(t - 1 - 0.5 * sin(t))").with_settings(end=80 * np.pi)
    windows = np.add.outer([40 * np.pi, 78 * np.pi], np.linspace(0, 2 * np.pi, 200))
    sizes = np.linalg.norm(pp.solve(model, times=windows.ravel()).ys.reshape(2, -1), axis=1)
    rate = np.log(sizes[1] / sizes[0]) / (38 * np.pi)
    assert rate < -0.1 and pp.lyapunov(model, count=1).exponents[0] == pytest.approx(rate, abs=0.01)
