"""The hints to XLA change no number and abort nothing, and each primitive's rules are right."""

import dataclasses
import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.test_util import check_grads

import ppjax as pp
from ppjax.engine.backend import indexing, members
from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu import fusion, one_function, product, quotient, switch
from ppjax.model.evaluation import FUNCTIONS

RANDOM = np.random.default_rng(0)
WIDE = np.linspace(0.7, 0.9, 40)


def expression(random, depth, unused):
    """Bounded and defined everywhere. Functions that are still `unused` are taken first."""
    if depth == 0:
        return random.choice(["x", "y", "a", "t", "x(t - 0.2)", "0.7", "pi"])
    a, b, c = expression(random, depth - 1, unused), *(expression(random, 0, []) for _ in "bc")
    forms = {name: f"{name}({a})" for name in ("sin", "cos", "tanh", "abs", "sigmoid")}
    forms |= {name: f"{name}(1 + sigmoid({a}))" for name in ("exp", "log", "sqrt", "gamma")}
    forms |= {name: f"{name}({a}, {b})" for name in ("min", "max")}
    forms |= {"tan": f"tan(tanh({a}))", "floor": f"floor(t + a) * {a}", "mod": f"mod(t, a) * {a}"}
    forms |= {"where": f"where(a / 2 <= t < a, {a}, {c})", "^": f"(1 + ({a})^2)^(-a) - {b}"}
    forms |= {"/": f"{a} / (2 + sin({b}))", "*": f"{a} * {b} + {c}"}
    assert set(FUNCTIONS) - {"random"} <= set(forms)
    name = unused.pop() if unused else random.choice(["^", "/", "*"])
    return f"({forms[name]})"


def random_model(seed):
    """Three seeds in a row use every function between them."""
    random = np.random.default_rng(seed)
    # Switches are dear to compile, so they share one model of the three.
    switches = ["where", "floor", "mod"]
    smooth = np.random.default_rng(seed // 3).permutation(
        [f for f in FUNCTIONS if f not in (*switches, "random")]
    )
    unused = list(random.permutation(switches) if seed % 3 == 2 else smooth[seed % 3 :: 2])
    depth = 2 if seed % 3 == 2 else 4
    equations = {state: f"tanh({expression(random, depth, unused)}) - {state}" for state in "xy"}
    assert not unused
    kind, method = [("ordinary", "rk4"), ("caputo", "adams"), ("caputo", "trapezoid")][
        random.integers(3)
    ]
    operator = pp.Operator(kind, "a" if kind == "caputo" else None)
    return pp.Model(
        equations,
        {"x": 0.5, "y": 0.3},
        {"a": 0.8},
        operator=operator,
        method=method,
        end=1,
        step=0.01,
    )


def value_and_slope(model, values):
    def end(a):
        return pp.solve(model.with_values(a=a), times=[1.0]).ys.sum()

    return np.array(jax.jit(jax.vmap(jax.value_and_grad(end)))(values))


SEEDS = range(int(os.environ.get("PPJAX_RANDOM_MODELS", 3)))


@pytest.mark.optimised
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k > 1)) for k in SEEDS]
)
def test_random_models_are_solved_and_differentiated_narrow_and_wide(seed):
    model, values = random_model(seed), np.append(0.8137 + np.array([0, -1e-6, 1e-6]), WIDE)
    wide, narrow = value_and_slope(model, values), value_and_slope(model, values[:1])
    np.testing.assert_allclose(narrow[:, 0], wide[:, 0], rtol=1e-9)
    assert wide[1, 0] == pytest.approx((wide[0, 2] - wide[0, 1]) / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.optimised
def test_a_gradient_that_is_zero_throughout_does_not_abort():
    model = pp.Model({"n": "where(a == t, 1, 0) - n"}, {"n": 1.0}, {"a": 5.03}, end=1, step=0.1)
    assert jax.grad(lambda a: pp.solve(model.with_values(a=a)).ys[-1, 0])(5.03) == 0


def some_numbers():
    equations = {"x": "x * (1 - x) - x * y / (1 + x)", "y": "x * y - y * sin(t)^2"}
    operator = pp.Operator("caputo", "a")
    model = pp.Model(
        equations, {"x": 0.5, "y": 0.4}, {"a": 0.8}, operator=operator, end=1, step=0.02
    )
    swept = pp.sweep(model, {"a": WIDE}, method="adams6")[["final", "min", "mean"]].to_dataarray()
    return [value_and_slope(model, WIDE[:2]).tolist(), swept.values.tolist()]


@pytest.mark.optimised
def test_the_same_numbers_with_the_hints_off():
    script = (
        "import json, jax, runpy, sys; jax.config.update('jax_enable_x64', True);"
        "names = runpy.run_path(sys.argv[1]); assert not names['switch'].HINTS;"
        "assert not jax.config.values['jax_disable_most_optimizations'];"
        "print(json.dumps(names['some_numbers']()))"
    )
    command, variables = [sys.executable, "-c", script, __file__], {"PPJAX_HINTS": "off"}
    with subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE) as without:
        ours, theirs = some_numbers(), json.load(without.stdout)
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11, equal_nan=False)


def test_hints_are_off_on_an_untested_jax_and_live_in_one_folder():
    assert switch.hints_wanted((0, 12, 9), "") and not switch.hints_wanted((0, 13, 0), "")
    assert switch.hints_wanted((0, 13, 0), "on") and not switch.hints_wanted((0, 10, 1), "OFF")
    package = Path(pp.__file__).parent
    for path in set(package.rglob("*.py")) - set(package.glob("engine/backend/cpu/*.py")):
        assert "xla_" not in path.read_text() and "together(" not in path.read_text(), path


@pytest.mark.optimised
@pytest.mark.parametrize("way", ["pad", "select", "later"])
def test_together_is_the_identity_under_every_transformation(way):
    def both(a, b, join=lambda *tree: fusion.together(tree, way)):
        first, second = join(a * b, jnp.sin(a))
        return first * fusion.apart(second)

    a, b = RANDOM.normal(size=(2, 3, 40))
    for axes in ((0, 0), (0, None), (None, 0)):
        own = [x if axis == 0 else x[0] for x, axis in zip((a, b), axes, strict=True)]
        np.testing.assert_allclose(
            jax.jit(jax.vmap(both, axes))(*own), own[0] * own[1] * np.sin(own[0])
        )
    check_grads(jax.jit(both), (a[0], b[0]), order=2)


@pytest.mark.optimised
@pytest.mark.parametrize(("inner", "width"), [(5, 4), (70, 4), (5, 60)])
def test_the_shared_product_and_its_transpose(inner, width):
    matrix, operand, weights = (
        RANDOM.normal(size=s) for s in ((3, inner), (inner, 2, width), (3, 1, width))
    )
    function = jax.jit(lambda w, x: product.weighted_product(w, matrix, x))
    np.testing.assert_allclose(
        function(weights, operand), weights * np.tensordot(matrix, operand, 1)
    )
    check_grads(function, (weights, operand), order=1)
    mapped = jax.jit(jax.vmap(lambda x: product.shared_product(matrix, x), 1, 1))(operand)
    np.testing.assert_allclose(mapped, np.tensordot(matrix, operand, 1))


@pytest.mark.optimised
def test_the_quotient():
    a, b = RANDOM.uniform(1, 2, (2, 40))
    divide = jax.jit(quotient.quotient)
    np.testing.assert_array_equal(divide(a, b), a / b)
    check_grads(divide, (a, b), order=2)
    assert jax.jit(jax.grad(divide, 1))(1e-200, 1e-200) == pytest.approx(-1e200)


@pytest.mark.optimised
def test_slopes_that_all_directions_share():
    a, x, y, *tangents = RANDOM.uniform(1, 2, (6, 40))

    def rates(a, x, y):
        closure = Closure.of(lambda x, y: [a[0] * x / (1 + y), jnp.sin(y)], 0.0, 0.0)
        closure = dataclasses.replace(closure, captured=[a], directions=3)
        return closure.on_members(40, x, y)

    assert (
        "custom_jvp" in str(jax.make_jaxpr(rates)(a, x, y).eqns[-1].primitive) or not switch.HINTS
    )
    _, found = jax.jit(lambda *tangents: jax.jvp(rates, (a, x, y), tangents))(*tangents)
    da, dx, dy = tangents
    wanted = [(da * x + a * dx) / (1 + y) - a * x * dy / (1 + y) ** 2, np.cos(y) * dy]
    np.testing.assert_allclose(found, wanted, atol=1e-14)


@pytest.mark.optimised
def test_a_product_and_a_gather_with_members_last():
    matrix, x, places = RANDOM.normal(size=(9, 9)), RANDOM.normal(size=(9, 40)), np.arange(9) // 2
    closure = Closure.of(lambda x: [jnp.sin(matrix @ x) * jnp.asarray(x)[places]], x[:, 0])
    closure = jax.tree.map(lambda shared: shared[..., None], closure)
    (found,) = jax.jit(lambda x: closure.on_members(40, x))(x)
    np.testing.assert_allclose(found, np.sin(matrix @ x) * x[places], atol=1e-14)


@pytest.mark.skipif(not one_function.NEEDED, reason="only JAX 0.10 needs it")
@pytest.mark.optimised
def test_a_loop_is_compiled_whole_only_if_it_is_plain():
    def loop(step):
        def run(operands):
            return [jax.lax.fori_loop(0, 5, lambda _, y: step(y), operands[0])]

        # The second operand is ignored, on which XLA would abort.
        return jax.jit(lambda y: one_function.as_one_function(run, [y, jnp.arange(2)])[0])

    y, plain, sorting = np.array([3.0, 1, 2]), loop(lambda y: y / 2), loop(jnp.sort)
    assert "xla_cpu_small_call" in plain.lower(y).as_text()
    assert "xla_cpu_small_call" not in sorting.lower(y).as_text()
    np.testing.assert_array_equal([plain(y), sorting(y)], [y / 32, [1, 2, 3]])


@pytest.mark.skipif(not one_function.NEEDED, reason="only JAX 0.10 needs it")
def test_the_names_of_plain_operations_are_those_of_this_jax():
    known = {each.name for each in gc.get_objects() if issubclass(type(each), Primitive)}
    assert (one_function._PLAIN | one_function._REDUCTIONS) - known == set()


class Product(members.Kernel):
    outputs, tile = [jax.ShapeDtypeStruct((2,), float)], 8

    def __call__(self, operands, tile):
        return [members.widened(jnp.sin(operands[0]) * operands[1] ** 2, tile.width)]


def test_members_under_nested_vmap_tiles_and_second_derivatives():
    def function(a, b):
        return members.run(Product(), [a, b])[0]

    a, b = RANDOM.normal(size=(5, 2)), RANDOM.normal(size=7)
    nested = jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))
    np.testing.assert_allclose(nested(a, b), np.sin(a)[:, None] * b[:, None] ** 2)
    check_grads(nested, (a, b), order=2)


@pytest.mark.parametrize("shared", [True, False])
def test_rows_are_scattered_alike_in_a_loop_and_gathered_back(shared):
    places = np.array([[3, 0], [9, 2], [1, 8]], np.int32)[:, : 1 if shared else 2]
    table, rows = jnp.zeros((4, 3, 2)), jnp.array(RANDOM.normal(size=(3, 3, 2)))
    at_once, looped = (indexing.scatter_rows(table, places, rows, way) for way in (False, True))
    np.testing.assert_array_equal(at_once, looped)
    np.testing.assert_array_equal(
        indexing.gather_rows(looped, places), rows * (places < 4)[:, None]
    )


def test_reverse_mode_twice():
    model = pp.Model({"y": "-k * y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.01)
    second = jax.grad(jax.grad(lambda k: pp.solve(model.with_values(k=k), times=[0.9]).ys[0, 0]))
    assert jax.jit(second)(1.0) == pytest.approx(0.81 * np.exp(-0.9))


@pytest.mark.parametrize("count", [1, 4])
def test_a_fold_takes_each_row_once(count):
    rows = jnp.arange(1.0, count + 1)[:, None]
    assert indexing.fold_rows(jnp.add, rows) == count * (count + 1) / 2
