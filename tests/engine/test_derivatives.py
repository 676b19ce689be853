import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppjax as pp

EQUATIONS = {"x": "r * x * (1 - x) - x * y", "y": "x * y - 0.3 * y"}
DELAYED = EQUATIONS | {"x": "r * x * (1 - x(t - tau)) - x * y"}


def loss_of(equations, point, times=(0.73, 2.0), **settings):
    parameters = {name: value for name, value in point.items() if name != "x"}
    model = pp.Model(equations, {"x": 0.5, "y": 0.4}, parameters, end=2, step=0.021, **settings)

    def loss(vector):
        own = model.with_values(**dict(zip(point, vector, strict=True)))
        return jnp.sum(pp.solve(own, times=times).ys ** 2)

    return loss, np.array(list(point.values()))


def differences(function, point, h=1e-5):
    moves = h * np.eye(len(point))
    values = jax.jit(jax.vmap(function))(np.concatenate([point + moves, point - moves]))
    return (values[: len(point)] - values[len(point) :]) / (2 * h)


CASES = {
    "caputo at order 1": (EQUATIONS, {"a": 1.0}, {"operator": pp.Operator("caputo", "a")}),
    "variable order": (
        EQUATIONS | {"y": "0"},
        {"a": 0.8},
        {"operator": pp.Operator("caputo", "a * cos(t)^2")},
    ),
    "fractal": (
        EQUATIONS,
        {"a": 0.7, "k": 0.8},
        {"operator": pp.Operator("caputo-fabrizio", "a", fractal="k"), "start": 0.5},
    ),
    "delay": (DELAYED, {"a": 0.8, "tau": 0.31}, {"operator": pp.Operator("caputo", "a")}),
    "space": (
        EQUATIONS | {"y": "x * y - s * y"},
        {"d": 0.1},
        {"space": pp.Space("neumann", s=(1.0, 6)), "diffusion": {"y": "d"}},
    ),
}


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c in ("variable order", "space"))) for c in CASES],
)
def test_reverse_mode_against_finite_differences(case):
    equations, own, settings = CASES[case]
    loss, point = loss_of(equations, {"r": 1.2, "x": 0.5, **own}, **settings)
    gradient = jax.jit(jax.grad(loss))(point)
    assert np.abs(gradient).min() > 1e-5
    np.testing.assert_allclose(gradient, differences(loss, point), rtol=1e-6)


@pytest.mark.slow
def test_forward_mode_hessians_and_wide_batches_agree():
    model = pp.Model({"x": "-r * x^2"}, {"x": 1.0}, {"r": 1.0, "a": 1.0}, end=1, step=0.025)
    model = model.with_settings(operator=pp.Operator("caputo", "a"))

    def loss(v):
        return pp.solve(model.with_values(r=v[0], a=v[1]), times=[1.0]).ys[0, 0]

    point = np.array([0.8, 1.0])
    many = jax.jit(jax.vmap(jax.grad(loss)))(
        point + 1e-5 * np.tile([[1, 0], [-1, 0], [0, 1], [0, -1]], (10, 1))
    )
    np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(point), many.mean(axis=0), rtol=1e-7)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(loss))(point), (many[:4:2] - many[1:4:2]) / 2e-5, rtol=1e-6
    )


def test_gradients_stay_finite_at_zero_over_zero_and_under_a_steep_sigmoid():
    warming = pp.load_model("warming")
    assert np.isfinite(jax.jacrev(warming.rates, 1)(0.0, jnp.array([1.0, 0.0, 0.0]))).all()
    resource = pp.load_model("resource")
    slope = jax.jacrev(lambda dT: resource.with_values(dT=dT).rates(0.0, jnp.ones(2)))
    assert np.isfinite([slope(150.0), slope(-150.0)]).all()


def test_a_share_of_two_vanishing_populations_keeps_its_gradient():
    equations = {"x": "-r * x", "y": "0", "z": "x / (x + y)"}
    model = pp.Model(equations, {"x": 1e-200, "y": 1e-200, "z": 0}, {"r": 1.0}, end=1, step=0.01)
    slope = jax.grad(lambda r: pp.solve(model.with_values(r=r), times=[1.0]).ys[0, 2])(1.0)
    # z(1) = log(2 / (1 + exp(-r))) / r
    assert slope == pytest.approx(1 / (1 + np.e) - np.log(2 / (1 + 1 / np.e)), rel=1e-4)


def test_a_masked_failure_leaves_a_shared_gradient_exact():
    model = pp.Model({"y": "r * y^2"}, {"y": 1.0}, {"r": 1.0}, end=1, step=0.002)

    def loss(r):
        runs = jax.vmap(lambda y: pp.solve(model.with_values(r=r, y=y), times=[1.0]))(
            jnp.array([0.5, 9.0])
        )
        return jnp.where(runs.status == 0, runs.ys[:, 0, 0], 0).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(1.0), 1.0, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "order"),
    [("adams", {"x": "a", "y": "0.9 * a"}), pytest.param("adams6", "a", marks=pytest.mark.slow)],
)
def test_the_second_solve_is_exact_on_a_wide_batch_and_through_a_later_failure(method, order):
    """Forward mode is the reference. The last member blows up after the times that count."""
    equations = {"x": "r * x * (1 - x) - x * y / (1 + x) + b * x^3", "y": "x * y - sin(t) * y"}
    operator, numbers = pp.Operator("caputo", order), {"r": 1.2, "a": 0.8, "b": 0.0}
    model = pp.Model(equations, {"x": 0.5, "y": 0.4}, numbers, operator=operator, method=method)

    def loss(v):
        own = model.with_values(**dict(zip((*numbers, "x"), v, strict=True)))
        solution = pp.solve(own, end=4, step=4 / 150, times=[0.1, 0.33, 4])
        return jnp.sum(jnp.where(solution.status == 0, solution.ys, solution.ys[:1]) ** 2)

    points = np.random.default_rng(0).uniform([1, 0.6, -0.1, 0.4], [2, 1.1, 0, 0.6], (40, 4))
    points[-1] = (1.0, 0.9, 3.0, 0.5)
    backward, forward = (jax.jit(jax.vmap(mode(loss)))(points) for mode in (jax.grad, jax.jacfwd))
    assert np.abs(forward).min() > 1e-6
    np.testing.assert_allclose(backward, forward, rtol=1e-9)
    np.testing.assert_allclose(forward[0], differences(loss, points[0]), rtol=1e-6)
