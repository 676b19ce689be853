"""Measured orders on exact solutions. Each state of a model is a problem of its own."""

import functools
import math

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import gamma

import ppjax as pp
from ppjax.engine.schemes.methods import METHODS


def mittag_leffler(order, z):
    return sum(z**k / gamma(order * k + 1) for k in range(160) if order * k < 150)


def measured_orders(model, exact, steps=128, **settings):
    """At the end of a run of length 1."""
    errors = []
    for count in (steps, 2 * steps):
        end = model._definition.start + 1
        solution = pp.solve(model, end=end, step=1 / count, every=count, **settings)
        assert solution.status == 0
        errors.append(np.abs(solution.ys[-1] - np.array(exact)))
    return np.log2(errors[0] / errors[1])


def problems(equations, orders, kind="caputo", form="derivative", fractal=1, **settings):
    names = [f"y{k}" for k in range(len(equations))]
    return pp.Model(
        {name: text.replace("Y", name) for name, text in zip(names, equations, strict=True)},
        dict.fromkeys(names, 1.0),
        operator=pp.Operator(kind, dict(zip(names, orders, strict=True)), form, fractal),
        **settings,
    )


def manufactured(order, power):
    """y = 1 + t^power, in an equation that is nonlinear in y."""
    derivative = f"gamma({power} + 1) / gamma({power} + 1 - {order}) * t^({power} - {order})"
    return f"{derivative} + ((1 + t^{power})^2 - Y^2) / 4"


@pytest.mark.parametrize("name", ["adams", "pece", "trapezoid"])
def test_integral_methods_on_smooth_and_singular_solutions(name):
    smooth, singular = [0.5, 1.0, 1.6], [0.4, 0.7]
    equations = [manufactured(a, 3 + a) for a in smooth] + ["-Y"] * 2
    exact = [2.0] * 3 + [mittag_leffler(a, -1.0) for a in singular]
    orders = measured_orders(problems(equations, smooth + singular), exact, method=name)
    expected = [METHODS[name].order(a) for a in smooth] + [1 + a for a in singular]
    np.testing.assert_allclose(orders, expected, atol=0.25)


@pytest.mark.parametrize("name", ["l1", "l1-2"])
def test_derivative_methods_on_smooth_and_singular_solutions(name):
    model = problems([manufactured(0.4, 4), manufactured(1.0, 4), "-Y"], [0.4, 1.0, 0.6])
    orders = measured_orders(model, [2, 2, mittag_leffler(0.6, -1.0)], method=name)
    smooth = [METHODS[name].order(a) for a in (0.4, 1.0)]
    np.testing.assert_allclose(orders, [*smooth, 1], atol=0.25)


@pytest.mark.parametrize(
    ("name", "expected"), [("adams", 2), ("rk4", 4), ("adams-bashforth", 2), ("l1", 1)]
)
def test_ordinary_derivative_on_logistic_growth(name, expected):
    model = pp.Model({"y": "3 * y * (1 - y)"}, {"y": 0.1})
    orders = measured_orders(model, [1 / (1 + 9 * math.exp(-3))], 64, method=name)
    np.testing.assert_allclose(orders, expected, atol=0.25)


@pytest.mark.parametrize(("name", "least"), [("l1", 1.1), ("l1-2", 1.9)])
def test_variable_order_in_derivative_form(name, least):
    order = "(0.45 + 0.4 * sin(4 * t))"
    orders = measured_orders(problems([manufactured(order, 4)], [order]), [2], method=name)
    assert least < orders[0] < least + 1


@pytest.mark.parametrize("name", ["adams", "trapezoid"])
def test_variable_order_in_integral_form(name):
    order = "(0.7 + 0.25 * sin(4 * t))"
    exact = f"(1 + 2 * t^(2 + {order}) / gamma(3 + {order}))"
    model = problems([f"t^2 + ({exact}^2 - Y^2) / 4"], [order], form="integral")
    orders = measured_orders(model, [1 + 2 / gamma(3.7 + 0.25 * math.sin(4))], method=name)
    np.testing.assert_allclose(orders, 2, atol=0.25)


@pytest.mark.parametrize(("name", "expected"), [(None, 2), ("adams-bashforth", 1)])
def test_caputo_fabrizio_relaxation(name, expected):
    model = problems(["-Y"], [0.7], "caputo-fabrizio")
    orders = measured_orders(model, [math.exp(-0.7 / 1.3)], method=name)
    np.testing.assert_allclose(orders, expected, atol=0.25)


def test_atangana_baleanu_on_smooth_and_singular_solutions():
    exact = "(1 + 0.4 * t^2 + 0.6 * 2 * t^2.6 / gamma(3.6))"
    model = problems([f"t^2 + ({exact}^2 - Y^2) / 4", "-Y"], [0.6, 0.6], "atangana-baleanu")
    ends = [1.4 + 1.2 / gamma(3.6), mittag_leffler(0.6, -0.6 / 1.4)]
    np.testing.assert_allclose(measured_orders(model, ends), [2, 1.6], atol=0.25)


def test_power_law_fractal_operator_is_exact_on_a_constant():
    solution = pp.solve(problems(["1"], [0.8], fractal=0.6), end=2, step=0.05)
    exact = 1 + 0.6 * gamma(0.6) / gamma(1.4) * solution.ts**0.4
    np.testing.assert_allclose(solution.ys[:, 0], exact, rtol=1e-12)


def test_fractal_dimension_after_a_late_start():
    # With f = t^(3-k) / k the sample is t^2, whatever the dimension k.
    exact = "(1 + 0.3 * (t^2 - 1) + 0.7 * (t^3 - 1) / 3)"
    equation = f"t^2.2 / 0.8 + ({exact} - Y)"
    model = problems([equation], [0.7], "caputo-fabrizio", fractal=0.8, start=1)
    np.testing.assert_allclose(measured_orders(model, [1.9 + 4.9 / 3]), 2, atol=0.25)


def test_initial_slope_above_order_one():
    model = problems(["-Y"], [1.5], slopes={"y0": 2.0})
    exact = mittag_leffler(1.5, -1.0) + 2 * sum((-1) ** k / gamma(1.5 * k + 2) for k in range(40))
    np.testing.assert_allclose(measured_orders(model, [exact]), 2, atol=0.25)


def test_fractional_equation_with_delays_off_the_grid_and_within_a_step():
    lags = (0.3137, 0.001)
    forced = "gamma(4.7) / 6 * t^3 + 1 + max(t - {0}, 0)^3.7 - Y(t - {0})"
    model = problems([forced.format(lag) for lag in lags], [0.7, 0.7])
    np.testing.assert_allclose(measured_orders(model, [2, 2]), 2, atol=0.25)


@pytest.mark.parametrize(
    ("boundary", "wave", "square"),
    [
        ("neumann", "cos(pi * x)", 1),
        ("dirichlet", "sin(pi * x)", 1),
        ("periodic", "sin(2*pi*x)", 4),
    ],
)
def test_second_order_in_space(boundary, wave, square):
    errors = []
    for cells in (8, 16):
        space = pp.Space(boundary, x=(1.0, cells))
        model = pp.Model({"u": "0"}, {"u": wave}, space=space, diffusion={"u": 0.02})
        ys = pp.solve(model, end=1, step=1 / 256, every=256).ys
        errors.append(np.abs(ys[-1] - ys[0] * math.exp(-0.02 * square * math.pi**2)).max())
    assert abs(math.log2(errors[0] / errors[1]) - 2) < 0.25


def test_caputo_diffusion_on_a_rectangle_is_stable_on_a_fine_grid():
    model = pp.Model(
        {"u": "-u / 2"},
        {"u": "cos(pi * x) * cos(pi * y / 2)"},
        operator=pp.Operator("caputo", 0.7),
        space=pp.Space("neumann", x=(1.0, 256), y=(2.0, 32)),
        diffusion={"u": 0.05},
    )
    ys = pp.solve(model, end=1, step=1 / 64, every=64).ys
    decay = mittag_leffler(0.7, -0.5 - 0.05 * 1.25 * math.pi**2)
    assert jnp.abs(ys[-1] - decay * ys[0]).max() < 5e-4


HIGH_ORDERS = (0.1, 0.3, 0.5, 0.7, 0.9, 1.0, 1.1, 1.5, 1.9)


@pytest.mark.parametrize("name", ["adams6", "moulton6", "stiff4", "bdf5"])
def test_high_orders_on_solutions_that_begin_like_a_power(name):
    """The solution of D^a y = 12^a exp(12 (t - 1)) - y / 20 has every power of t^a in it."""
    orders = np.array([a for a in HIGH_ORDERS if a <= 1 or not METHODS[name].on_derivative])
    model = pp.Model(
        {"y": "12^a * exp(12 * (t - 1)) - y / 20"},
        {"y": 1.0},
        {"a": 0.5},
        operator=pp.Operator("caputo", "a"),
        end=1,
    )
    times = np.array([0.25, 0.5, 1.0])
    exact = np.array([[forced(a, t) for t in times] for a in orders])
    errors = []
    for steps in (256, 512) if name == "stiff4" else (128, 256):
        result = pp.sweep(
            model, {"a": orders}, step=1 / steps, method=name, times=times, memory_tolerance=1e-12
        )
        errors.append(np.abs(result["trajectory"].values[..., 0] - exact).max(axis=1))
    expected = np.array([METHODS[name].order(a) for a in orders])
    measured = np.log2(errors[0] / errors[1])
    assert (measured > expected - 0.3).all() and (measured < expected + 1).all(), measured


@functools.cache
def forced(order, t):
    with mpmath.workdps(40):
        a, t = mpmath.mpf(order), mpmath.mpf(t)

        def response(k):
            """I^k of the forcing."""
            series = t**k * mpmath.rgamma(k + 1) * mpmath.hyp1f1(1, k + 1, 12 * t)
            return 12**a * mpmath.exp(-12) * series

        terms = (
            (t ** (a * n) * mpmath.rgamma(a * n + 1) + response(a * (n + 1))) / (-20) ** n
            for n in range(14)
        )
        return float(sum(terms))
