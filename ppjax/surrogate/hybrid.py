"""`train_hybrid`: networks inside a model's equations, trained through the solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.optimize import minimize

from ppjax.calibration.likelihood.laws import Reals
from ppjax.calibration.likelihood.noise import noise_kind
from ppjax.calibration.solving.problem import align_with_data, pose
from ppjax.calibration.unknowns.bounds import Bounds
from ppjax.calibration.unknowns.names import free_names
from ppjax.engine.control.doubts import warn_of_doubt
from ppjax.engine.setup.settings import ToleranceSettings, takes_settings
from ppjax.engine.status import is_usable
from ppjax.errors import ComputationError, InputError, warn
from ppjax.model.arguments import not_negative, whole_number
from ppjax.model.chance import without_noise
from ppjax.model.model import Model
from ppjax.surrogate.observations import Observations

Vector = Float[np.ndarray, " unknown"]
Objective = Callable[[Vector, float], tuple[float, Vector]]

_ADAM = optax.adam(0.03)
_adam_update = jax.jit(_ADAM.update)
# The share of the series that Adam begins with. It grows to the whole, past local minima.
_FIRST_SHARE = 0.15
_MOST_FAILURES = 20


@dataclass(frozen=True, eq=False)
class Hybrid:
    """`model` holds the trained networks. `history` is the loss at each evaluation."""

    model: Model = field(repr=False)
    estimates: dict[str, float]
    # Of the residuals, unweighted: in logarithms, or as a share of each state's spread.
    root_mean_square: float
    history: Float[np.ndarray, " evaluation"] = field(repr=False)
    failed_solves: int


@takes_settings
def train_hybrid(
    model: Model,
    data: object,
    free: str | Sequence[str],
    *,
    noise: str = "normal",
    bounds: Bounds | None = None,
    start: float | None = None,
    steps: int = 400,
    weight_decay: float = 1e-6,
    progress: Callable[[int, int], None] | None = None,
    **settings: Unpack[ToleranceSettings],
) -> Hybrid:
    """Train the networks named in `free` together with the numbers named there. See `fit`.

    A network is a parameter that is an Equinox module, such as a `NeuralTerm`. Adam takes `steps`
    steps over a growing part of the series, and L-BFGS up to as many over the whole. Observations
    with a stated error count in inverse proportion to its square.

    Returns:
        A `Hybrid`, whose `model` holds the trained networks and the `estimates`.

    Raises:
        InputError: as `fit` does, and if no name in `free` is a network.
        ComputationError: if the model cannot be solved.

    Example:
        >>> import numpy as np
        >>> import ppjax as pp
        >>> def rates(t, y, p):
        ...     return [y[0] * (1 - p.crowding(y[0]))]
        >>> unknown = {"crowding": pp.NeuralTerm([(0, 5)], size=0.5)}
        >>> model, times = pp.Model(rates, {"n": 0.5}, unknown, step=0.1), np.arange(0, 8, 0.5)
        >>> logistic = {"t": times, "n": 5 / (1 + 9 * np.exp(-times))}
        >>> trained = pp.train_hybrid(model, logistic, "crowding", steps=50)
        >>> round(float(trained.model.values["crowding"](4.0)), 1)
        0.8
    """
    steps = whole_number("steps", steps, 1, 1_000_000)
    weight_decay = not_negative("weight_decay", weight_decay)
    model, data, others = align_with_data(model, data, start, settings)
    model = without_noise(model, "Training a hybrid")
    names = free_names(model, free)
    networks = {k: model.values[k] for k in names if isinstance(model.values.get(k), eqx.Module)}
    if not networks:
        raise InputError("free: none of these is a network. Name one too, or use fit.")
    if len(data.labels) > 1 or data.censored.any():
        raise InputError(
            "data: train_hybrid takes one experiment, with no values below a detection limit. "
            "Choose its rows, with read_data(where=...)."
        )
    named, kind = tuple(name for name in names if name not in networks), noise_kind(noise)
    problem = pose(model, data, named, noise=kind, bounds=bounds, common_start=True, **others)
    observed, unknowns, count = Observations.of(data, problem.noise), problem.unknowns, len(named)
    history: list[float] = []
    report = progress or (lambda done, total: None)

    with jax.enable_x64(True):
        arrays, rest = eqx.partition(networks, eqx.is_inexact_array)
        weights, unravel = ravel_pytree(jax.tree.map(lambda x: np.asarray(x, float), arrays))

        def with_vector(vector: Reals) -> Model:
            numbers = unknowns.scale * jnp.sinh(vector[:count])
            # Rounding may cross a bound, where a plain clip would lose the gradient.
            numbers += jax.lax.stop_gradient(numbers.clip(unknowns.lower, unknowns.upper) - numbers)
            values = dict(zip(named, numbers, strict=True))
            return model.with_values(**values, **eqx.combine(unravel(vector[count:]), rest))

        def loss(vector: Array, share: Array) -> tuple[Array, tuple[Array, Array]]:
            """Over the first `share` of the data. With all squared residuals, and the status."""
            modelled, status = problem.solve(problem.experiments[0], with_vector(vector))
            squares = observed.squares(modelled)
            counted = np.linspace(0, 1, len(data.values)) <= share
            misfit = jnp.average(squares, weights=counted * observed.weights)
            penalty = weight_decay * jnp.sum(vector[count:] ** 2)
            return jnp.where(is_usable(status), misfit + penalty, jnp.nan), (squares, status)

        with_gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))

        def objective(vector: Vector, share: float) -> tuple[float, Vector]:
            (value, _), gradient = jax.device_get(with_gradient(vector, np.float64(share)))
            history.append(float(value) if np.isfinite(gradient).all() else np.nan)
            report(min(len(history), 2 * steps - 1), 2 * steps)
            return history[-1], gradient

        unbounded = np.full(len(weights), np.inf)
        low, high = np.append(unknowns.box[0], -unbounded), np.append(unknowns.box[1], unbounded)
        vector = np.append(unknowns.coordinates(unknowns.initial), weights)
        vector = _polish(objective, _adam(objective, vector, low, high, steps), low, high, steps)
        (last, (squares, status)), _ = jax.device_get(with_gradient(vector, np.float64(1)))
        history.append(float(last))
        trained = jax.device_get(with_vector(vector))
    report(2 * steps, 2 * steps)
    warn_of_doubt(int(status), "with the trained networks, ")
    estimates = unknowns.named(unknowns.values(vector[:count]))
    for name, low_end, high_end in zip(estimates, unknowns.lower, unknowns.upper, strict=True):
        if estimates[name] in (low_end, high_end):
            warn(f"{name} sits on its bound.")
    failed = int(np.isnan(history).sum())
    return Hybrid(trained, estimates, float(squares.mean() ** 0.5), np.array(history), failed)


def _adam(objective: Objective, vector: Vector, low: Vector, high: Vector, steps: int) -> Vector:
    """Adam over a growing share of the data. A step whose solve fails is taken back by halves."""
    state, safe, failures = _ADAM.init(vector), None, 0
    for share in np.minimum(1, np.geomspace(_FIRST_SHARE, 1.5, steps)):
        value, gradient = objective(vector, share)
        if np.isnan(value):
            failures += 1
            if safe is None or failures > _MOST_FAILURES:
                raise ComputationError(
                    "the model cannot be solved with these networks. Give them a smaller size, "
                    "or take a smaller step."
                )
            vector = (safe + vector) / 2
            continue
        move, state = _adam_update(gradient, state)
        safe, vector, failures = vector, np.clip(vector + np.asarray(move), low, high), 0
    assert safe is not None
    return safe


def _polish(objective: Objective, vector: Vector, low: Vector, high: Vector, steps: int) -> Vector:
    """L-BFGS over all the data, on the loss as a share of its first value."""
    first = objective(vector, 1.0)[0] or 1.0

    def relative(vector: Vector) -> tuple[float, Vector]:
        value, gradient = objective(vector, 1.0)
        # A failure reads as a rise, from which the line search retreats.
        return (2.0, 0 * vector) if np.isnan(value) else (value / first, gradient / first)

    limits, options = np.transpose([low, high]), {"maxfun": steps, "maxcor": 40}
    return minimize(relative, vector, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
