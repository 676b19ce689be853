"""Diffrax on `warming` at order 1, and Diffrax with Optimistix on a Lotka-Volterra fit."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float

from benchmarks.peers import warming


@eqx.filter_jit
def diffrax_warming(
    g1s: Float[Array, " member"], end: float, steps: int | None, tolerance: Array | None = None
) -> Float[Array, "member 3"]:
    """Tsit5, with fixed steps or else adaptive ones."""
    term = diffrax.ODETerm(lambda t, y, g1: warming.rates(*y, g1))
    control = diffrax.ConstantStepSize() if steps else diffrax.PIDController(tolerance, tolerance)

    def member(g1: Array) -> Array:
        first = end / steps if steps else None
        settings = {"stepsize_controller": control, "max_steps": 20_000, "throw": False}
        solution = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, end, first, warming.START, g1, **settings
        )
        return jnp.concatenate(solution.ys)

    return jax.vmap(member)(g1s)


@jax.jit
def diffrax_fit(
    times: Float[Array, " time"], counts: Float[Array, "time 2"], start: Float[Array, " 6"]
) -> Float[Array, " 6"]:
    """Least squares on logarithms, for a, b, c, d and both initial values."""

    def rates(t: Array, y: Array, p: Array) -> Array:
        return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    def residuals(logs: Array, _: None) -> Array:
        p = jnp.exp(logs)
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), times[0], times[-1], None, p[4:], p),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-7),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return jnp.log(solution.ys / counts)

    solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
    return jnp.exp(optimistix.least_squares(residuals, solver, jnp.log(start), throw=False).value)
