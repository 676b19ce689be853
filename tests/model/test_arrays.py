import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppjax as pp
from ppjax.model import sections
from ppjax.model.model import internals
from ppjax.model.reading import parse_model
from ppjax.model.writing import model_text

A, R = np.array([[-1, 0.2, 0], [0.1, -1, 0.3], [0.5, -0.4, -2]]), np.array([1.0, 0.5, 0.2])
X, FOOD = np.array([0.3, 0.6, 0.9]), 2.0


def community(rate, food="1 - food", **more):
    equations = {"x": rate, "food": food}
    return pp.Model(equations, {"x": list(X), "food": FOOD}, {"A": A, "r": R, "k": 2}, **more)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("x * (r + A @ x)", X * (R + A @ X)),
        ("x @ A - k", X @ A - 2),
        ("k * A @ A @ x / food", 2 * A @ A @ X / FOOD),
        ("2 / k * A @ x * r + food / (A - 5) @ x", A @ X * R + (FOOD / (A - 5)) @ X),
        ("(A * A) @ x + sum(A) + r @ x", (A * A) @ X + A.sum() + R @ X),
        ("x / sum(x) + A[0,1] * x[2] + A[1] @ x", X / X.sum() + 0.2 * 0.9 + A[1] @ X),
        ("where(x > 0.5, r, food) + max(x, r, 0.55)", np.array([3, 1.1, 1.1])),
        ("where(food > 1, x^2, 0) * 2^x", X**2 * 2**X),
        ("food", np.full(3, FOOD)),
        (["x[1]", "sum(x)", 3], np.array([0.6, 1.8, 3])),
    ],
)
def test_expressions_work_by_element(rate, expected):
    model = community(rate)
    assert model.states == ("x[0]", "x[1]", "x[2]", "food")
    np.testing.assert_allclose(model.rates(0, model.initial_state()), [*expected, -1])


def test_elements_are_set_like_any_name():
    model = community("A @ x").with_values(**{"A[0, 1]": 7, "x[2]": 0.1, "r": 3})
    assert model.values["A"][0, 1] == 7 and A[0, 1] == 0.2
    np.testing.assert_allclose(model.values["r"], [3, 3, 3])
    np.testing.assert_allclose(model.initial_state(), [0.3, 0.6, 0.1, 2])

    def rate(entry):
        return model.with_values(**{"A[0,1]": entry}).rates(0, model.initial_state())[0]

    assert jax.grad(rate)(1.0) == pytest.approx(0.6)


def test_an_element_set_apart_leaves_the_others_to_their_formula():
    model = pp.Model({"x": "-x"}, {"x": "half"}, {"r": R}, terms={"half": "r / 2"})
    model = model.with_values(**{"x[1]": 9}).with_values(r=[2, 4, 6])
    for each in (model, model.with_settings(end=1), parse_model(model_text(model), "saved")):
        np.testing.assert_allclose(each.initial_state(), [1, 9, 3])
    np.testing.assert_allclose(model.with_values(x=0.5).initial_state(), [0.5] * 3)


def test_a_vector_in_space_has_a_field_for_each_element():
    space = pp.Space("neumann", z=(3.0, 3))
    model = pp.Model({"x": "-x", "y": "0"}, {"x": "r * z", "y": (1, 2, 3)}, {"r": R}, space=space)
    for each in (model, model.with_settings(end=1), parse_model(model_text(model), "saved")):
        np.testing.assert_allclose(each.initial_state()[:3], np.outer(R, [0.5, 1.5, 2.5]))
        np.testing.assert_allclose(each.initial_state()[3:], np.outer([1, 2, 3], [1, 1, 1]))


@pytest.mark.parametrize(
    ("rate", "food", "words"),
    [
        ("A * x", "0", "'A' is a 3 x 3 matrix and 'x' is a vector of 3.*use @"),
        ("k @ x", "0", "'k' is one number and 'x' is a vector of 3"),
        ("x", "r * x", "equations.food: .* is a vector of 3, but one number is needed"),
        ("A", "0", "is a 3 x 3 matrix, but a vector of 3 is needed"),
        (["1", "2"], "0", "a vector of 2, but x is a vector of 3"),
        ("x[3]", "0", r"there is no x\[3\].*from x\[0\] to x\[2\]"),
        ("A[0][1]", "0", r"as x\[0\] or A\[0,1\]"),
        ("x[k]", "0", "whole numbers from 0"),
        ("k[0]", "0", "k is one number"),
        ("x(1 - x(t - k))", "0", r"For a product, write x \*"),
        ("past(r, 1, 2)", "0", "averages a state"),
        ("past(x, food, 2)", "0", "food cannot be used here"),
    ],
)
def test_a_shape_that_does_not_fit_names_both(rate, food, words):
    with pytest.raises(pp.InputError, match=words):
        community(rate, food)


def test_new_words_are_not_reserved():
    model = pp.Model({"sum": "-past * sum(t - 1)"}, {"sum": 2.0}, {"past": 3.0})
    assert model.rates(0, [1.0], [5.0]) == -15


@pytest.mark.parametrize(
    "rate",
    [
        "where(x > 0.5, sqrt(x - 0.5) * (A @ x), 0)",
        "where(food < 1, sqrt(1 - food) * x, where(x > 0.5, sqrt(x - 0.5) * (A @ x), 0))",
        "where(x > 0.5, where(food < 1, sqrt(1 - food), sqrt(x - 0.5) * (A @ x)), 0)",
    ],
)
def test_an_unused_element_spoils_no_gradient_and_hides_none(rate):
    model, y = community(rate), np.array([*X, FOOD])
    slopes = jax.jacrev(lambda y: model.rates(0, y))(y)
    differences = [(model.rates(0, y + h) - model.rates(0, y - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(slopes, np.transpose(differences), atol=1e-8)


LEAVES = st.sampled_from(["food", "x[0]", "x[2]", "A[1,2]", "k", "t", "0.5", "pi", "sum(x)", "g"])


def longer(parts):
    def joined(signs):
        links = st.lists(st.tuples(st.sampled_from(signs), parts), min_size=1, max_size=6)
        return st.builds(lambda a, rest: f"({a}{''.join(s + b for s, b in rest)})", parts, links)

    return st.one_of(
        joined("+-"),
        joined("*"),
        st.builds("({} * {} / (1 + k) / (2 + sin({})) * {} * k)".format, *[parts] * 4),
        st.builds("tanh(-{})^2".format, parts),
        st.builds("max({}, {}, {})".format, *[parts] * 3),
        st.builds("where({} < {} <= 1e9, {}, sqrt(k - 1) * {})".format, *[parts] * 4),
        st.builds("where(food > 0, {}, sqrt(-food))".format, parts),
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.recursive(LEAVES, longer, max_leaves=10), min_size=2, max_size=2))
def test_long_expressions_have_the_same_values_and_slopes_in_bulk(texts):
    def rates_and_slopes(most):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sections, "MOST_WRITTEN_OUT", most)
            model = community([texts[0], "g", 1], texts[1], terms={"g": "k * x[1] + food"})
        assert internals(model).definition.equations.is_long == (most == 0)

        def rates(y, k):
            return model.with_values(k=k).rates(0.3, y)

        both = jax.jit(lambda *at: (rates(*at), jax.jacrev(rates, (0, 1))(*at)))
        return jax.tree.leaves(both(jnp.array([*X, FOOD]), 2.0))

    for in_bulk, plain in zip(rates_and_slopes(0), rates_and_slopes(10**6), strict=True):
        assert np.isfinite(plain).all()
        np.testing.assert_allclose(in_bulk, plain, rtol=1e-9, atol=1e-9)


def test_the_program_of_a_spelled_out_community_does_not_grow_with_it():
    def operations(size):
        matrix, y = np.random.default_rng(size).normal(size=(size, size)), np.linspace(1, 2, size)
        sums = [" + ".join(f"{a!r} * n{j}" for j, a in enumerate(row)) for row in matrix.tolist()]
        equations = {f"n{i}": f"n{i} * (r + {total})" for i, total in enumerate(sums)}
        model = pp.Model(equations, dict.fromkeys(equations, 1.0), {"r": 0.5})
        np.testing.assert_allclose(jax.jit(model.rates)(0.0, y), y * (0.5 + matrix @ y))
        return len(internals(model).definition.equations._bulk.groups)

    assert operations(30) == operations(60) < 12


def test_arrays_that_vmap_maps_over_are_members():
    both = pp.Model({"n": "-k * n"}, {"n": np.array([1.0, 2])}, {"k": np.array([1.0, 3])})
    ends = jax.vmap(lambda model: pp.solve(model, end=1, step=0.01, times=[1]).ys[0, 0])(both)
    np.testing.assert_allclose(ends, [np.exp(-1), 2 * np.exp(-3)], rtol=1e-7)


@pytest.mark.parametrize(
    ("equations", "states", "words"),
    [
        ({"x": "-x"}, {"x": [1.0] * 2001}, "limit of 2,000"),
        ({"x": "+".join(["sin(x)"] * 600)}, {"x": [1.0, 2]}, "whole vectors"),
        ({"x": ["+".join(["t"] * 4000)] * 60}, {"x": [1.0] * 60}, "over 200,000 operations"),
        ({"x": "-x"}, {"x": ["+".join(["1"] * 4000)] * 7}, "25,000 operations in all"),
    ],
)
def test_what_is_past_a_limit_is_refused(equations, states, words):
    with pytest.raises(pp.InputError, match=words):
        pp.Model(equations, states)
