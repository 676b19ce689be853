"""Empty space stays empty until a front arrives: against local stencils written out here."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppjax as pp
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes import newton
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.transform import by_transform

BOUNDARIES = ["neumann", "dirichlet", "periodic"]


def laplacian(u, space):
    """Over the leading axes."""
    total = np.zeros_like(u)
    for position, axis in enumerate(space.axes):
        v = np.moveaxis(u, position, 0)
        ghosts = {"neumann": (v[:1], v[-1:]), "dirichlet": (-v[:1], -v[-1:])}
        before, after = ghosts.get(space.boundary, (v[-1:], v[:1]))
        second = np.diff(np.concatenate([before, v, after]), 2, axis=0)
        total += np.moveaxis(second, 0, position) / axis.spacing**2
    return total


def logistic_by_rk4(u, space, end, steps):
    def f(u):
        return u * (1 - u) + laplacian(u, space)

    h = end / steps
    for _ in range(steps):
        a = f(u)
        b = f(u + h / 2 * a)
        c = f(u + h / 2 * b)
        u = u + h / 6 * (a + 2 * b + 2 * c + f(u + h * c))
    return u


def logistic_by_full_sum(u0, space, order, end, steps):
    """The product trapezoid rule, solved by fixed-point iteration."""
    scale, k = (end / steps) ** order / math.gamma(order + 2), np.arange(steps + 2.0)
    lags = np.diff(k ** (order + 1), 2)
    samples, u = np.zeros((steps + 1, *u0.shape)), u0
    samples[:2] = u0 * (1 - u0) + laplacian(u0, space)
    for n in range(1, steps + 1):
        first = (n - 1) ** (order + 1) - (n - 1 - order) * n**order
        past = first * samples[0] + np.tensordot(lags[: n - 1][::-1], samples[1:n], 1)
        for _ in range(8):
            u = u0 + scale * (past + u * (1 - u) + laplacian(u, space))
        samples[n] = u * (1 - u) + laplacian(u, space)
    return u


def invader(space, end, start="where(x < 10, 1, 0)", **settings):
    return pp.Model(
        {"u": "u * (1 - u)"}, {"u": start}, space=space, diffusion={"u": 1.0}, end=end, **settings
    )


def implicit_step(space, right, scales):
    ones = (1,) * len(space.axes)
    diffusion = Diffusion(jnp.ones((1, *ones, 1), right.dtype), space)
    return diffusion.solve(Rows([right]), Rows([scales.reshape(*ones, -1)]))[0]


def by_elimination(space, right, scales):
    size = math.prod(space.shape)
    matrix = laplacian(np.eye(size).reshape(*space.shape, size), space).reshape(size, size)
    pairs = zip(scales, right.reshape(size, -1).T, strict=True)
    members = [np.linalg.solve(np.eye(size) - scale * matrix, one) for scale, one in pairs]
    return np.stack(members, -1).reshape(right.shape)


def members(space):
    """Two with tails down to 1e-16, one without, one that stands still, and one well mixed."""
    right = 1 + np.random.default_rng(0).random((*space.shape, 5))
    tail = np.exp(-np.abs(space.mesh["x"] - 75) / 2)
    right[..., [0, 1, 3, 4]] *= tail[..., None]
    return right, np.array([0.05, 1.0, 1.0, 0.0, 3e3])


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("across", [{}, {"y": (2.4, 3)}], ids=["line", "rectangle"])
def test_the_error_of_a_step_is_relative_in_each_cell(boundary, across):
    space = pp.Space(boundary, x=(151.0, 151), **across)
    right, scales = members(space)
    found = np.asarray(jax.jit(functools.partial(implicit_step, space))(right, scales))
    wanted = by_elimination(space, right, scales)
    np.testing.assert_allclose(found[..., :4], wanted[..., :4], rtol=1e-7)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-13)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_transform_of_a_long_axis(boundary):
    space = pp.Space(boundary, x=(150.0, 258), y=(1.0, 2))
    right = members(space)[0][..., 2:3]
    found = jax.jit(lambda right: by_transform(right, 0.3, space))(right)
    np.testing.assert_allclose(found, by_elimination(space, right, [0.3]), rtol=1e-12)


@pytest.mark.parametrize("across", [{}, {"y": (2.4, 3)}], ids=["line", "rectangle"])
def test_derivatives_of_a_step_are_relative_in_each_cell(across, lowered_for_cuda):
    space = pp.Space("neumann", x=(151.0, 151), **across)
    right, scales = members(space)
    y = by_elimination(space, right, scales)
    wanted = by_elimination(space, laplacian(y, space), scales)

    def both_modes(scales):
        step = functools.partial(implicit_step, space, jnp.asarray(right))
        forward = jax.jvp(step, (scales,), (jnp.ones(5),))[1]
        return forward, jax.grad(lambda scales: step(scales)[0].sum())(scales)

    forward, reverse = jax.jit(both_modes)(scales)
    np.testing.assert_allclose(forward[:40, ..., :4], wanted[:40, ..., :4], rtol=1e-6)
    # The far tail of a point source is kept down to rounding only.
    np.testing.assert_allclose(reverse, wanted[0].reshape(-1, 5).sum(0), rtol=1e-6, atol=1e-17)
    assert bool(lowered_for_cuda(both_modes, scales)) == bool(across)


@pytest.mark.parametrize(
    ("boundary", "across", "settings", "error"),
    [
        ("dirichlet", {"y": (16.0, 4)}, {}, 1e-2),
        ("periodic", {}, {"method": "stiff4", "precision": "float32"}, 1e-3),
    ],
    ids=["rectangle", "line, implicit, in float32"],
)
def test_a_front_moves_at_its_true_speed(boundary, across, settings, error):
    space = pp.Space(boundary, x=(300.0, 400), **across)
    model = invader(space, 50)
    wanted = logistic_by_rk4(np.asarray(model.initial_state()[0]), space, 50, 1000)
    solution = pp.solve(model, step=0.05, times=[50], **settings)
    assert wanted.min() < 1e-10 and solution.status == 0 and not solution.negative
    np.testing.assert_allclose(solution.ys[0, 0], wanted, rtol=0, atol=error)


def test_a_front_with_memory_moves_at_its_true_speed():
    space = pp.Space("neumann", x=(200.0, 150))
    model = invader(space, 30, "exp(-x**2 / 20)", operator=pp.Operator("caputo", 0.8))
    wanted = logistic_by_full_sum(np.asarray(model.initial_state()[0]), space, 0.8, 30, 1000)
    found = pp.solve(model, step=0.03, times=[30], precision="float32").ys[0, 0]
    assert wanted.min() < 1e-12
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-2)


@pytest.mark.parametrize("bystanders", [0, newton.LARGEST_WRITTEN_OUT - 1])
def test_an_absent_predator_gets_no_rounding_error_from_its_prey(bystanders):
    space = pp.Space("neumann", x=(40.0, 40))
    prey = 1e3 * (1 + np.random.default_rng(0).random((40, 1)))
    y = Rows([np.where(np.arange(40)[:, None] < 5, 1.0, 0.0), *[prey] * (1 + bystanders)])
    # The predator stays where it is, so every other cell must keep exactly none.
    diffusion = Diffusion(jnp.ones((len(y), 1, 1)).at[0].set(0), space)

    def rates(y):
        eaten = 0.3 * y[0] * y[1]
        return Rows([1e-3 * eaten, y[1] * (1 - y[1] / 3e3) - eaten, *(-z for z in y.rows[2:])])

    weight = Rows([jnp.full((1, 1), 0.03)])
    found = jax.jit(lambda y: newton.solve_step_in_space(rates, diffusion, y, weight, y))(y)
    assert (np.asarray(found[0][:5]) > 1).all() and not np.asarray(found[0][5:]).any()
