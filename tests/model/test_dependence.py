"""What a model depends on and where it jumps, against what each function is known to do."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import ppjax as pp
from ppjax.engine.setup.switches import SwitchedRates
from ppjax.model.catalogue import catalogue_names
from ppjax.model.dependence import (
    Dependence,
    dependence,
    dependence_at_values,
    elements_reached,
    is_smooth,
)
from ppjax.model.flow import Flow
from ppjax.model.jaxprs import evaluate, read
from ppjax.model.model import internals

KNOTS = np.array([0.0, 1.0, 3.0])


def flow_of(function):
    return Flow.of(function, (frozenset("x"), 0.0))


def step(x):
    return jnp.where(x < 1, 1.0, 0.2)


def named(name):
    def function(x):
        return step(x)

    function.__name__ = name
    return jax.jit(function)


def with_rule(wrapper):
    function = wrapper(step)
    if wrapper is jax.custom_jvp:
        function.defjvp(lambda primals, tangents: (step(*primals), 0 * tangents[0]))
    else:
        function.defvjp(lambda x: (step(x), None), lambda _, seed: (0 * seed,))
    return function


LOCATED = {
    **{name: named(name) for name in ("clipped_harvest", "gamma", "remainder", "_interp", "elu")},
    "nested": jax.jit(lambda x: jax.checkpoint(jax.jit(step))(x) + jax.jit(step)(2 * x)),
    "sign": jnp.sign,
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "ceil": jnp.ceil,
    "trunc": jnp.trunc,
    "round": jnp.round,
    "round away from zero": lax.round,
    "remainder": lambda x: x % 1.5,
    "fmod": lambda x: jnp.fmod(x, 1.5),
    "floor division": lambda x: x // 1.5,
    "divmod": lambda x: sum(jnp.divmod(x, 1.5)),
    "cast": lambda x: jnp.asarray(KNOTS)[x.astype(int)],
    "argmax": lambda x: jnp.argmax(jnp.array([x, 0.5, -x, 0.5])),
    "argmin": lambda x: jnp.argmin(jnp.array([[x, 1], [0.5, -x]]), axis=0) @ KNOTS[1:],
    "cond": lambda x: lax.cond(x < 1, jnp.sin, jnp.cos, x),
    "inside a cond": lambda x: lax.cond(jnp.array(True), step, jnp.cos, x),
    "switch": lambda x: lax.switch(x.astype(int), [jnp.sin, step, jnp.cos], x),
    "piecewise": lambda x: jnp.piecewise(x, [x < 1], [jnp.sin, 2.0]),
    "uniform density": stats.uniform.pdf,
    "slope of relu": jax.grad(jax.nn.relu),
    "slope of leaky relu": jax.jit(jax.jacfwd(jax.nn.leaky_relu)),
    "slope of a call of selu": jax.grad(jax.jit(lambda x: jax.nn.selu(x))),
    "slope of fmax": jax.grad(lambda x: jnp.fmax(x, 1.0)),
}


@pytest.mark.parametrize("name", LOCATED)
def test_a_jump_is_written_with_switches_that_change_wherever_it_does(name):
    function, flow = LOCATED[name], flow_of(LOCATED[name])

    @jax.jit
    @jax.vmap
    def written_out(x):
        values = flow.constants | {flow.inputs[0]: x}
        for equation in flow.equations:
            evaluate(equation, values)
        settings = jnp.hstack([values[switch].ravel() for switch in flow.switches()])
        return function(x), read(flow.outputs[0], values), settings

    # Ties and whole numbers are among these.
    wanted, found, settings = map(np.asarray, written_out(np.arange(-192, 193) / 64))
    np.testing.assert_allclose(found, wanted, atol=1e-15)
    leaps = np.abs(np.diff(wanted)) > 0.1
    assert leaps.any() and np.diff(settings, axis=0).any(axis=1)[leaps].all()
    assert not list(flow.unlocated()) and not flow.is_smooth()


CONTINUOUS = {
    **{name: getattr(jax.nn, name) for name in "softplus relu elu selu leaky_relu gelu".split()},  # noqa: SIM905
    **{name: getattr(special, name) for name in ("gamma", "gammaln", "ndtr", "factorial", "exp1")},
    "normal distribution": stats.norm.cdf,
    "logaddexp": lambda x: jnp.logaddexp(x, 1.0),
    "logsumexp": lambda x: jax.nn.logsumexp(x * KNOTS),
    "clip": lambda x: jnp.clip(x, 0, 1),
    "fmax": lambda x: jnp.fmax(x, 0.0),
    "interp": lambda x: jnp.interp(x, KNOTS, KNOTS**2),
    "periodic interp": lambda x: jnp.interp(x, KNOTS, KNOTS**2, period=4.0),
    "input": pp.Input(KNOTS, KNOTS**2),
    "solve": lambda x: jnp.linalg.solve(np.eye(3) + x, KNOTS),
    "guarded quotient": lambda x: 1 / jnp.where(x == 0, 1, x),
    "saturation": lambda x: jnp.abs(x - 1) / (x - 9) + x / (1 + jnp.abs(x)),
    "largest two": lambda x: lax.top_k(x * KNOTS, 2)[0],
    "call without results": lambda x: jax.jit(lambda a, b: None)(x, x) or x,
    "unused jump": lambda x: (step(x), jnp.argsort(x * KNOTS), x)[2],
    "loop": lambda x: lax.fori_loop(0, 3, lambda k, y: y * x + step(jnp.asarray(KNOTS)[0]), x),
}


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("wrapper", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_continuous_function_has_no_jump(name, wrapper):
    assert not flow_of(wrapper(lambda x: CONTINUOUS[name](x))).has_jumps()


@pytest.mark.parametrize(
    "name", ["softplus", "gelu", "gamma", "ndtr", "logaddexp", "solve", "guarded quotient"]
)
def test_the_slope_of_a_smooth_function_has_no_jump(name):
    assert not flow_of(jax.jacfwd(CONTINUOUS[name])).has_jumps()


def test_each_jump_in_the_slope_of_a_clip_is_located_or_reported():
    """JAX 0.12 writes them as comparisons, and JAX 0.10 as tests of equality."""
    flow = flow_of(jax.grad(CONTINUOUS["clip"]))
    assert len(flow.switches()) + len(list(flow.unlocated())) == 2


def test_a_derivative_of_the_whole_run_makes_no_jump_of_a_kink():
    def count_switches(x):
        return x * len(flow_of(jax.nn.leaky_relu).switches())

    assert jax.grad(count_switches)(1.0) == 0


def test_a_remainder_counts_although_the_gamma_function_has_traced_the_same_one():
    assert not flow_of(special.gamma).has_jumps()
    assert len(flow_of(lambda x: jnp.floor(x) % 2).switches()) == 2


def test_a_continuous_function_stays_so_inside_a_branch_that_jumps():
    def branch(x):
        return step(x) * jax.vmap(jax.nn.elu)(x[None])[0] * special.ndtr(x)

    assert len(flow_of(lambda x: lax.cond(x < 2, branch, jnp.cos, x)).switches()) == 2


def test_a_cast_of_what_is_already_a_staircase_adds_no_switch():
    assert len(flow_of(lambda x: jnp.sign(jnp.floor(x)).astype(int)).switches()) == 1


UNLOCATED = [
    (lambda x: lax.scan(lambda y, _: (step(y) + x, None), 0.0, length=2)[0], "inside a loop"),
    (lambda x: lax.while_loop(lambda y: y < x, lambda y: y + 1, 0.0), "inside a loop"),
    (lambda x: jnp.asarray(KNOTS)[jnp.searchsorted(KNOTS, x)], "(a search|SearchSorted)"),
    (with_rule(jax.custom_jvp), "derivative rule"),
    (with_rule(jax.custom_vjp), "derivative rule"),
    (lambda x: jnp.argsort(x * KNOTS)[0], "operation sort"),
    (lambda x: jnp.copysign(1.0, x), "operation bitcast"),
    (lambda x: jnp.angle(1j * x - 1), "operation atan2"),
    (lambda x: jnp.abs(2 * x - 3) / (2 * x - 3), "its absolute value"),
    (lambda x: x / abs(x), "its absolute value"),
    (jax.jit(lambda x: jnp.interp(x, KNOTS, KNOTS, right=0.0)), "left or right"),
    (jax.grad(lambda x: jnp.interp(x, KNOTS, KNOTS**2)), "its slope"),
    (jax.grad(lambda x: jnp.max(x * KNOTS - KNOTS**2)), "derivative of a maximum"),
    (jax.grad(lambda x: lax.map(jax.nn.leaky_relu, x * KNOTS).sum()), "inside a loop"),
]


@pytest.mark.parametrize(("function", "words"), UNLOCATED)
def test_a_jump_that_cannot_be_located_is_reported_under_jit(function, words):
    model = pp.Model(lambda t, y, p: [function(p.a * y[0])], {"n": 0.5}, {"a": 1}, end=1, step=0.5)
    with pytest.warns(pp.PpjaxWarning, match=f"equations: .*{words}.*jnp.where"):
        jax.eval_shape(lambda a: pp.solve(model.with_values(a=a)).ys, 1.0)
    assert not is_smooth(model)


def warnings_of(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SwitchedRates.of(model, "float64")
    return [str(each.message).split(":")[0] for each in caught]


def test_switches_outside_the_equations_are_reported():
    def model(equation="-n", **parts):
        return pp.Model({"n": equation}, {"n": 1}, {"a": 2}, **parts)

    order = functools.partial(pp.Operator, "caputo")
    assert warnings_of(model("-n(t - where(t < a, 0.5, 1.5))")) == ["delays"]
    assert warnings_of(model(operator=order("where(t < a, 0.9, 0.7)"))) == ["operator.order"]
    assert warnings_of(model(process_noise={"n": "where(t < a, n, 0)"})) == ["process_noise"]
    quiet = model(
        "-n(t - where(a < 1, 1, abs(n)))",
        operator=order("0.9 - abs(sin(t)) / 9"),
        process_noise={"n": "t * where(n > 0, sqrt(n), 0)"},
    )
    assert warnings_of(quiet) == []
    assert [warnings_of(pp.load_model(name)) for name in catalogue_names()] == [[]] * 8


def test_each_kind_of_jump_has_its_exact_gradient():
    """Each state rises at rate 1 to a level in proportion to c, and then at 0.2."""
    past_it = [
        lambda x: (1 - named("clipped_harvest")(x)) / 0.8,
        lambda x: (1 - jax.checkpoint(step)(x)) / 0.8,
        lambda x: (1 + jnp.sign(x - 1)) / 2,
        lambda x: jnp.round(x / 2),
        lambda x: x.astype(int),
        lambda x: x - jnp.fmod(x, 1),
        lambda x: x // 1,
        lambda x: jax.grad(jax.nn.relu)(x - 1),
        lambda x: jnp.argmax(jnp.array([1, x])),
        lambda x: lax.cond(x > -1, lambda: (1 - step(x)) / 0.8, lambda: jnp.sqrt(-1 - x)),
    ]
    levels = 1 + np.arange(len(past_it)) / 16

    def rates(t, y, p):
        return [1 - 0.8 * f(x) for f, x in zip(past_it, y / (p.c * levels), strict=True)]

    model = pp.Model(rates, {"n": [0.0] * len(levels)}, {"c": 0.5}, end=1, step=0.02)
    final, slope = jax.jvp(lambda c: pp.solve(model.with_values(c=c)).ys[-1], (0.537,), (1.0,))
    np.testing.assert_allclose(final, 0.2 + 0.8 * 0.537 * levels, rtol=1e-9)
    np.testing.assert_allclose(slope, 0.8 * levels, rtol=1e-9)


def test_files_and_functions_give_the_same_dependence():
    numbers = {"r": 1.0, "A": np.eye(2), "s": 0.1, "tau": 1.0, "spare": 0.0}
    shared = {
        "space": pp.Space("neumann", x=(1.0, 4)),
        "inputs": {"rain": pp.Input([0, 1], [1, 2])},
    }
    written = pp.Model(
        {"n": "r * n(t - tau * x) * A[0,1]"},
        {"n": 1.0},
        numbers,
        process_noise={"n": "s * rain * n"},
        **shared,
    )
    coded = pp.Model(
        lambda t, y, p: [p.r * p.before * p.A[0, 1]],
        {"n": 1.0},
        numbers,
        delays={"before": ("n", lambda t, p: p.tau * p.x)},
        process_noise={"n": lambda t, p: p.s * p.rain * p.n},
        **shared,
    )
    for model in (written, coded):
        parts = internals(model).definition.parts
        found = {key: dependence(model, part) for key, part in parts.items()}
        assert found["equations"] == Dependence(False, False, False, True, {"r", "A"})
        assert found["delays"] == Dependence(False, True, False, False, {"tau"})
        assert found["process_noise"] == Dependence(True, False, True, False, {"s"})
        assert found["operator.order"] == Dependence(False, False, False, False, set())
        assert dependence(model, *parts.values()).parameters == {"r", "A", "s", "tau"}


def test_a_network_is_a_parameter_and_what_cannot_be_traced_may_use_anything():
    numbers = {"net": eqx.nn.MLP(1, 1, 3, 1, jax.nn.elu, key=jax.random.key(0)), "a": 1.0}
    model = pp.Model(lambda t, y, p: p.net(y), {"n": lambda t, p: np.cos(t)}, numbers)
    definition = internals(model).definition
    assert dependence(model, definition.equations).parameters == {"net"}
    assert dependence(model, definition.initial).parameters == {"net", "a"}


@pytest.mark.parametrize(
    "equation",
    [
        "n * (1 + a * sin(t)) - n^2",
        "n - n * a * cos(t) / (1 + n)",
        "n * sin(a * t) + 1 - n",
        "n * (2 + sin(t))^a",
        "n - where(t < a, 0, n^2)",
        "n - where(mod(t, 1) < a, n^2, 0)",
        "n - where(mod(t, 1) < 0.5, a * n, 0)",
        "where(mod(t, 1) < 0.5, (1 + a) * n, (1 - a) * n)",
        "where(t < 5, n^2 - a * n, n^2)",
        "n * exp(-a * n * t)",
        "n * tanh(max(0, 9 * a * sin(t) - 1))",
        "n - where(rain > 2.2 - a, n^2, 0)",
    ],
)
def test_a_term_that_its_numbers_remove_is_no_forcing(equation):
    def is_forced(a, *varied):
        rain = pp.Input([0, 10], [1, 2])
        model = pp.Model({"n": equation}, {"n": 1.0}, {"a": a}, inputs={"rain": rain})
        equations = internals(model).definition.equations
        return dependence_at_values(model, equations, varied=varied, span=(0, 10)).time

    assert not is_forced(0.0) and is_forced(0.3) and is_forced(0.0, "a")


def test_elements_are_followed_through_terms_sums_and_products():
    numbers = {"a": [0.5, 0.6, 0.7], "A": np.eye(3)}

    def reached(order, *names):
        operator, terms = pp.Operator("caputo", order), {"half": "a / 2"}
        model = pp.Model({"x": "-x"}, {"x": [1.0] * 3}, numbers, terms=terms, operator=operator)
        orders = internals(model).definition.orders
        return [int(elements_reached(model, order, names)) for order in orders]

    assert reached("half + a[0] / 9", "a[1]") == [0, 1, 0]
    assert reached("half + a[0] / 9", "a[0]") == [1, 1, 1]
    assert reached("a / sum(a)", "a[2]") == [1, 1, 1]
    assert reached("A @ a", "A[0,1]") == [1, 0, 0]
    assert reached("a @ A", "A[0,1]") == [0, 1, 0]
    assert reached("A[2] * a", "A[2,1]", "A[0,0]") == [0, 1, 0]
    assert reached("a", "A") == [0, 0, 0]
