"""Tempering, several orders and averages over the past, against independent solutions."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gammaln

import ppjax as pp
from ppjax.engine.history.inversion import FittedLadder, fit_on, near_on, real_form
from ppjax.engine.history.rules import ADAMS_6

END = 2.0


def inverted(transform, t=END):
    return float(mpmath.invertlaplace(transform, t, method="talbot", degree=40))


def errors(model, exact, steps, **settings):
    runs = [pp.solve(model, end=END, step=END / n, times=[END], **settings) for n in steps]
    assert [run.status for run in runs] == [0] * len(runs)
    return np.array([np.abs(run.ys[0] - np.array(exact)) for run in runs])


def order_of(model, exact, steps=128, **settings):
    coarse, fine = errors(model, exact, (steps, 2 * steps), **settings)
    return np.log2(coarse / fine)


@pytest.mark.parametrize(("sharpness", "steps"), [(1, 65536), (4, 1024), (16, 8192), (128, 1024)])
def test_a_ladder_holds_every_gamma_density_up_to_its_sharpness(sharpness, steps):
    ladder = FittedLadder.covering(steps, 1e-8, None, sharpness, "float64")
    fit, ages = fit_on(ladder), np.geomspace(1, steps, 3000)
    modes = real_form(np.exp(-np.outer(ladder.rates.conj(), ages))).T
    random = np.random.default_rng(0)
    for shape in (0.5, sharpness, *random.uniform(0.5, sharpness, 8)):
        for rate in shape / 10 ** random.uniform(-1, 5, 8):
            transform = np.exp(-shape * np.log(1 + fit.nodes / rate))
            fitted = modes @ (fit.to_weights @ (fit.of_transform @ real_form(transform)))
            exact = np.exp(shape * np.log(rate * ages) - rate * ages - gammaln(shape)) / ages
            assert np.trapezoid(np.abs(fitted - exact), ages) < 3e-8


@pytest.mark.parametrize("order", [0.1, 0.6, 1.0, 2.0])
def test_the_transform_of_a_power_law_gives_its_exact_near_weights(order):
    nodes, near = near_on(FittedLadder.covering(1024, 1e-8, None, 0, "float64"), ADAMS_6, 16)
    lags, edges = ADAMS_6.weights(np.array([order]), 16)
    exact = np.stack([lags, *edges])[..., 0]
    np.testing.assert_allclose(near @ real_form(nodes**-order), exact, atol=1e-8)


ORDERS, RATES = [0.4, 0.7, 0.7, 1.0, 0.7], [1.0, 0.0, 3.0, 2.0, 3000.0]
TEMPERED = pp.Model(
    {"y": "-y / 20 - k * y"},
    {"y": [1.0] * 5},
    {"a": ORDERS, "rate": RATES, "k": [0.95] * 4 + [0]},
    operator=pp.Operator("caputo", "a", tempering="rate"),
)


def tempered_decay(order, rate, decay=1.0):
    return inverted(lambda s: 1 / (s + decay * (s + rate) ** (1 - order)))


def test_tempering_against_laplace_inversion():
    exact = list(map(tempered_decay, ORDERS, RATES, [1] * 4 + [0.05]))
    orders = order_of(TEMPERED, exact, 256)
    np.testing.assert_allclose(orders[:4], [1.4, 1.7, 1.7, 2], atol=0.25)
    # Memory that is far shorter than a step leaves an ordinary equation.
    assert errors(TEMPERED, exact, [512])[0, 4] < 1e-4
    assert errors(TEMPERED, exact, [256], method="adams6").max() < 2e-8


def several(*terms, equation="-y", slope=0.0, **parameters):
    operator = pp.Operator(terms=[{"order": order, "weight": weight} for order, weight in terms])
    return pp.Model({"y": equation}, {"y": 1.0}, parameters, operator=operator, slopes={"y": slope})


def several_decay(terms, slope=0.0):
    def transform(s):
        moving = sum(w * s ** (a - 2) for a, w in terms if a > 1) * slope
        symbol = sum(w * s**a for a, w in terms)
        return (symbol / s + moving) / (symbol + 1)

    return inverted(transform)


def test_bagley_torvik():
    """y'' + D^(3/2) y + y = 1 + t has the solution 1 + t; with another right side, t^3 + 1 + t."""
    forced = "1 + t + k * (6 * t + 6 / gamma(2.5) * t^1.5 + t^3) - y"
    model = several((2, 1), (1.5, 1), equation=forced, slope=1.0, k=1.0)
    assert errors(model.with_values(k=0), [3], [64]) < 1e-8
    assert order_of(model, [11]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("terms", "slope", "order"),
    [
        ([(0.8, 1), (0.3, 2)], 0, 1.8),
        pytest.param([(1.0, 1e-2), (0.5, 1), (0.01, 0.5)], 0, 1.9, marks=pytest.mark.slow),
        ([(2, 1), (1.4, 0.3), (0.97, 0.2), (0.1, 2)], -0.7, 2),
    ],
)
def test_several_orders_against_laplace_inversion(terms, slope, order):
    model, exact = several(*terms, slope=slope), [several_decay(terms, slope)]
    assert order_of(model, exact, 256) == pytest.approx(order, abs=0.3)


def test_a_term_of_order_zero_says_what_it_means():
    with pytest.warns(pp.PpjaxWarning, match="minus its initial value"):
        model = several((1, 1), (0, 2))
        assert errors(model, [2 / 3 + np.exp(-3 * END) / 3], [256]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pece", "trapezoid", "adams6", "moulton6", "stiff4"])
def test_a_distributed_order_up_to_two_by_quadrature(method):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    model = several(("a", "w"), a=nodes + 1, w=weights)
    exact = inverted(lambda s: 1 / s - 1 / s / ((s**2 - 1) / mpmath.log(s) + 1))
    bound = 3e-5 if method in ("pece", "trapezoid") else 3e-8
    assert errors(model, [exact], [256], method=method) < bound


def averaged(history="1"):
    equations, history = {"y": "-past(y, mean, shape)"}, {"y": history}
    return pp.Model(
        equations,
        {"y": [1.0] * 5},
        {"mean": 0.8, "shape": [0.5, 1, 2.5, 3.9, 1.5]},
        history=history,
    )


def averaged_decay(shape, mean=0.8, growth=0.0):
    """From the history exp(growth t)."""

    def transform(s):
        density, at_growth = ((1 + x * mean / shape) ** -shape for x in (s, growth))
        return (1 - (at_growth - density) / (s - growth)) / (s + density)

    return inverted(transform)


def test_an_average_against_laplace_inversion():
    model = averaged()
    exact = list(map(averaged_decay, model.values["shape"]))
    np.testing.assert_allclose(order_of(model, exact), 2, atol=0.2)
    assert errors(model, exact, [128], method="adams6").max() < 2e-8


@pytest.mark.parametrize("method", ["adams", pytest.param("adams6", marks=pytest.mark.slow)])
def test_an_average_over_a_history_that_changes(method):
    model = averaged("exp(0.7 * t)")
    exact = [averaged_decay(shape, growth=0.7) for shape in model.values["shape"]]
    if method == "adams":
        np.testing.assert_allclose(order_of(model, exact), 2, atol=0.2)
    else:
        assert errors(model, exact, [128], method=method).max() < 2e-8


HUTCHINSON = pp.Model({"n": "2 * n * (1 - past(n, 1, k))"}, {"n": 0.2}, {"k": 3.0}, end=10)


def linear_chain(shape):
    def rates(t, y):
        return [2 * y[0] * (1 - y[-1]), *(shape * (y[:-1] - y[1:]))]

    return solve_ivp(rates, (0, 10), [0.2] * (shape + 1), "DOP853", rtol=1e-12, atol=1e-14).y[0, -1]


@pytest.mark.parametrize(
    "shape", [12, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3, 100))]
)
def test_a_whole_shape_is_the_linear_chain(shape):
    model, exact = HUTCHINSON.with_values(k=shape), linear_chain(shape)

    def error(steps, method):
        return abs(pp.solve(model, step=10 / steps, times=[10], method=method).ys.item() - exact)

    assert np.log2(error(500, "adams") / error(1000, "adams")) == pytest.approx(2, abs=0.15)
    assert np.log2(error(100, "adams6") / error(200, "adams6")) > 5.3
    assert error(800, "adams6") < 2e-8


@pytest.mark.slow
def test_every_number_of_a_kernel_has_its_derivative():
    terms = [{"order": "a", "weight": 1}, {"order": 0.3, "weight": "w"}]
    values = {"a": 0.9, "w": 0.4, "rate": 0.5, "mean": 0.7, "shape": 2.0}
    model = pp.Model(
        {"y": "y * (1 - past(y, mean, shape))"},
        {"y": 0.5},
        values,
        operator=pp.Operator(terms=terms, tempering="rate"),
        history={"y": "0.5 + 0.1 * sin(t)"},
    )

    def final(x):
        own = model.with_values(**dict(zip(values, x, strict=True)))
        return pp.solve(own, end=4, step=0.05, times=[4]).ys[0, 0]

    x, moves = jnp.array(list(values.values())), 1e-5 * np.eye(5)
    ends = jax.vmap(final)(jnp.concatenate([x + moves, x - moves]))
    np.testing.assert_allclose(jax.grad(final)(x), (ends[:5] - ends[5:]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_sweep_makes_room_for_its_corners_and_a_member_beyond_gets_a_status():
    shapes = [1, 3, 30]
    swept = pp.sweep(HUTCHINSON, {"k": shapes}, rtol=1e-7)
    np.testing.assert_allclose(swept["final"][:, 0], list(map(linear_chain, shapes)), atol=4e-7)

    def status(shape):
        return pp.solve(HUTCHINSON.with_values(k=shape), step=0.1).status

    assert jax.vmap(status)(jnp.array([0.4, 0.5, 16, 17])).tolist() == [3, 0, 0, 3]
    orders = [0.5, 1.3, 1.33, 2]
    swept = pp.sweep(several(("a", 1), (0.3, 1), a=1.0), {"a": orders}, end=END, rtol=1e-7)
    exact = [several_decay([(order, 1), (0.3, 1)]) for order in orders]
    np.testing.assert_allclose(swept["final"][:, 0], exact, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "symbol"),
    [
        (pp.Operator("caputo", 0.7, tempering=2), lambda s: s * (s + 2) ** -0.3),
        (pp.Operator(terms=[{"order": 1.8}, {"order": 0.4}]), lambda s: s**1.8 + s**0.4),
    ],
)
def test_switches_and_pulses_keep_their_order_under_a_kernel(operator, symbol):
    cull = pp.Pulse(0.333, {"y": -0.5})
    model = pp.Model(
        {"y": "where(t > 0.777, 1, 0) - y"}, {"y": 1}, operator=operator, pulses=[cull]
    )

    def relaxed(s):
        return symbol(s) / s / (symbol(s) + 1)

    exact = (
        inverted(relaxed)
        - 0.5 * inverted(relaxed, END - 0.333)
        + 1
        - inverted(relaxed, END - 0.777)
    )
    coarse, fine = errors(model, [exact], (64, 1024))
    assert np.log2(coarse / fine) / 4 > 1.5 and fine < 2e-5


@pytest.mark.slow
def test_kernels_in_space_and_in_single_precision():
    space = pp.Space("neumann", x=(np.pi, 16))
    decay = (2 * np.sin(np.pi / 32) / (np.pi / 16)) ** 2
    model = pp.Model(
        {"y": "-past(y, 0.8, 2.5)"},
        {"y": "cos(x)"},
        operator=pp.Operator("caputo", 0.7, tempering=2),
        space=space,
        diffusion={"y": 0.5},
    )

    def transform(s):
        symbol, density = s * (s + 2) ** -0.3, (1 + s * 0.32) ** -2.5
        return (symbol - 1 + density) / s / (symbol + 0.5 * decay + density)

    exact = [inverted(transform) * np.cos(space.mesh["x"])]
    assert errors(model, exact, [128], method="adams6").max() < 1e-7
    assert errors(model, exact, [512], precision="float32").max() < 2e-4


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (pp.Operator("caputo", 0.5, tempering=-1), "tempering: -1, out of range"),
        (pp.Operator("caputo", 1.5, tempering=1), r"in \(0, 1\] with tempering"),
        (pp.Operator("caputo", "0.5 + t / 9", tempering=1), "not supported with a variable order"),
        (pp.Operator("caputo-fabrizio", 0.5, tempering=1), "for the Caputo derivative"),
        (pp.Operator(terms=[{"order": 2.1}]), r"in \[0, 2\]"),
        (pp.Operator(terms=[{"order": 1, "weight": -1}]), "a weight: -1"),
        (pp.Operator(terms=[{"order": 1, "weight": 0}]), "none has an order and a weight"),
        (pp.Operator("caputo", 1, terms=[{"order": 1}]), "orders of their own"),
        (pp.Operator(terms=[{"weight": 1}]), r"terms\[1\]: the key 'order' is missing"),
    ],
)
def test_bad_operators_name_the_cause(operator, words):
    with pytest.raises(pp.InputError, match=words):
        pp.solve(pp.Model({"y": "-y"}, {"y": 1}, operator=operator), end=1, step=0.1)


@pytest.mark.slow
def test_an_average_that_has_no_effect_changes_no_path():
    """It makes an ordinary model run in blocks, whose noise and pulses must be the same."""
    settings = {"process_noise": {"n": "0.2 * n"}, "pulses": [pp.Pulse(0.55, {"n": "-n / 2"})]}
    models = [
        pp.Model({"n": f"n * (1 - n){more}"}, {"n": 0.5}, {"k": 0}, end=3, step=0.1, **settings)
        for more in ("", " + k * past(n, 1, 2)")
    ]
    np.testing.assert_allclose(*(pp.solve(model).ys for model in models), rtol=1e-12)


@pytest.mark.slow
def test_a_history_too_rough_for_its_quadrature_does_not_pass_for_accurate():
    model = pp.Model({"y": "-past(y, 1, 1)"}, {"y": 1}, history={"y": "where(t < -0.7, 0, 1)"})
    solution = pp.solve(model, end=END, rtol=1e-7, method="adams6", max_steps=8192, times=[END])
    assert pp.Status(int(solution.status)).missed_tolerance


def test_a_paired_member_gets_its_feedback_whatever_the_other_members_are():
    operator = pp.Operator(terms=[{"order": "a"}, {"order": "b"}])
    model = pp.Model({"y": "-y"}, {"y": 1.0}, {"a": 1.5, "b": 0.4}, operator=operator, end=2)
    vary = {"a": [1.5, 2, 0.9], "b": [0.4, 1.5, 0.3]}
    result = pp.sweep(model, vary, paired=True, step=1 / 32)
    assert not result["status"].any()
    alone = pp.solve(model, step=1 / 32).ys[-1, 0].item()
    assert result["final"].values[0, 0] == pytest.approx(alone, rel=1e-6)
