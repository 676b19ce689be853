"""A trained surrogate, and its predictions."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ppjax.calibration.likelihood.laws import Reals
from ppjax.ensemble.design import spelt_keys
from ppjax.errors import InputError, listed, unknown, warn
from ppjax.files import PathLike
from ppjax.model.arguments import Numbers
from ppjax.model.arrays import whole_name
from ppjax.model.model import Model, internals
from ppjax.surrogate.observations import Observations, as_numbers
from ppjax.surrogate.starts import USUAL_STARTS, propose_starts
from ppjax.surrogate.storage import Contents, read_contents, write_contents

if TYPE_CHECKING:
    from ppjax.calibration.solving.problem import InverseProblem

MAX_PREDICTED_NUMBERS = 250_000_000

Trajectories = Float[np.ndarray, "*query_time_state_space"]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Trajectories as `solve` gives them, behind the queries' own axes.

    `outside` marks extrapolated queries, where intervals promise nothing. `near_failure` marks
    those beside members that the solver failed on, where there may be no solution to predict.
    """

    ts: Float[np.ndarray, " time"]
    ys: Trajectories
    outside: Bool[np.ndarray, "*query"]
    near_failure: Bool[np.ndarray, "*query"]
    _spread: Float[np.ndarray, " member"] = field(repr=False)
    _surrogate: "Surrogate" = field(repr=False)

    def interval(self, level: float = 0.9) -> tuple[Trajectories, Trajectories]:
        """Bounds that hold each value of the engine with probability `level`, over the box."""
        owner, flat = self._surrogate, self.ys.reshape(len(self._spread), -1)
        lower, upper = owner._calibration.interval(owner._emulator.codec, flat, self._spread, level)
        return lower.reshape(self.ys.shape), upper.reshape(self.ys.shape)


@dataclass(frozen=True, eq=False)
class Surrogate(Contents):
    """Networks from the values in `box` to the trajectory at the times `ts`.

    `model` is None after loading if the model had Python functions or a field in it. `values`
    holds the model's single numbers in any case.
    """

    def predict(self, values: Mapping[str, Numbers], *, extrapolate: bool = False) -> Prediction:
        """Predict for numbers, or for arrays that broadcast together.

        A name of the box that is left out takes the model's value. A query outside the box is
        refused unless `extrapolate` is true.
        """
        queries = self._queries(values)
        shape, flat = queries.shape[:-1], queries.reshape(-1, queries.shape[-1])
        outside = self._box.outside(flat)
        for member, axis in np.argwhere(outside)[: 0 if extrapolate else 1]:
            name = self._box.names[axis]
            origin = "" if name in spelt_keys(values) else ", the model's own value,"
            raise InputError(
                f"{name} = {flat[member, axis]:.12g}{origin} is outside the surrogate's box, "
                f"{self._box.lows[axis]:g} to {self._box.highs[axis]:g}. Stay inside, train on a "
                "wider box, or ask to extrapolate (--extrapolate)."
            )
        if (flat[:, np.array(self._box.logarithmic)] <= 0).any():
            raise InputError(
                "a range that was learnt in logarithms extends to positive values only."
            )
        points = self._box.to_cube(flat)
        ys, spread = self._emulator.run(points)
        if outside.any() and not (np.isfinite(ys).all() and np.isfinite(spread).all()):
            raise InputError("so far outside the box, the prediction overflows. Move closer.")
        near_failure = self._calibration.near_failure(points)
        if near_failure.any():
            warn(
                f"for {near_failure.sum():,} of {len(flat):,} queries the solver failed on values "
                "close by, so there may be no solution to predict. Check them with solve."
            )
        flags = outside.any(axis=1).reshape(shape), near_failure.reshape(shape)
        return Prediction(self.ts, ys.reshape(*shape, *self._shape), *flags, spread, self)

    def __call__(self, values: Mapping[str, Reals]) -> Float[Array, "time state *space"]:
        """One trajectory as a pure function, for `jit`, `vmap` and `grad`.

        A traced query cannot be refused: outside the box it gives NaN, and so do its derivatives.
        """
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            return jnp.asarray(self.predict(values).ys)
        query = jnp.stack([jnp.asarray(value, float) for value in self._complete(values)])
        if query.ndim != 1:
            raise InputError(
                "a traced query takes one number for each name. Use jax.vmap for many."
            )
        point = self._box.to_cube(query * jnp.where(self._box.outside(query).any(), jnp.nan, 1))
        return self._emulator(point[None])[0].reshape(self._shape)

    def propose_starts(
        self,
        times: Numbers,
        observed: Mapping[str, Numbers],
        *,
        count: int = USUAL_STARTS,
        noise: str = "normal",
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> list[dict[str, float]]:
        """Up to `count` distinct places in the box that match data, best first, for `fit`.

        Args:
            observed: by state, a value for each of `times`. NaN is a missing value.
            noise: "normal", or "lognormal" to compare logarithms.
            fixed: names of the box to hold at a value, which the starts then leave out.
        """
        data = Observations.from_columns(times, observed, self.states, noise)
        return propose_starts(self, data, count, spelt_keys(fixed or {}), seed)

    def _propose_for(self, problem: "InverseProblem", seed: int) -> list[dict[str, float]]:
        """Starts for a fit, with the names of the box that are not free held as in its model."""
        model, free = problem.model, problem.unknowns.names
        if len(problem.experiments) > 1 or free != problem.names or problem.terms:
            raise InputError(
                "surrogate: it proposes starts for one experiment whose states are observed. Leave "
                "it out, or leave out the groups and the terms."
            )
        self._check_model(model, free)
        held = [name for name in self.box if name not in free]
        if arrays := [name for name in held if name in internals(model).definition.shapes]:
            raise InputError(
                f"surrogate: it gives all of {arrays[0]} one value, which a fit does not. Train "
                "one over elements, or leave it out."
            )
        fixed = {name: internals(model).value_of(name) for name in held}
        data = Observations.of(problem.data, problem.noise)
        return propose_starts(self, data, USUAL_STARTS, fixed, seed)

    def _check_model(self, model: Model, free: Collection[str]) -> None:
        """Refuse to propose starts for a model that is not this one, or warn if it is nearly."""
        if model.states != self.states:
            raise InputError(
                f"the surrogate has the states {listed(self.states)}, but the model has "
                f"{listed(model.states)}. Train a surrogate on this model."
            )
        if not set(free) & set(self.box):
            raise InputError(
                f"the surrogate varies {', '.join(self.box)}, and none of those is free. "
                "Free one of them, or train a surrogate over the free names."
            )
        internals(model).check_names(self.box)
        differing = [
            name
            for name, value in self.values.items()
            if name not in (*self.box, *free)
            and not np.array_equal(model.values.get(name, ()), value)
        ]
        if self.model is not None:
            ours, theirs = internals(self.model).definition, internals(model).definition
            changed = set(map(whole_name, (*self.box, *free)))
            differing += [
                name
                for name in ours.shapes.keys() & self.model.values.keys() - changed
                if not np.array_equal(model.values.get(name, ()), self.model.values[name])
            ]
            parts = ("equations", "terms", "kind", "orders", "tempering", "operator_terms", "start")
            differing += [part for part in parts if getattr(ours, part) != getattr(theirs, part)]
        if differing:
            warn(
                f"the surrogate was trained on a model that differs in {', '.join(differing)}, "
                "so its starts may be poor."
            )

    def save(self, path: PathLike) -> None:
        """Write one file, which `load_surrogate` reads."""
        write_contents(self, path)

    def _complete(self, values: Mapping[str, Reals]) -> list[Reals]:
        """A value for each name of the box, in its order."""
        if not isinstance(values, Mapping):
            raise InputError(f'give values by name, such as {{"{self._box.names[0]}": ...}}.')
        values = spelt_keys(values)
        for name, value in values.items():
            if name in self._box.names:
                continue
            if name not in self.values:
                raise unknown("varied name", name, self._box.names)
            if isinstance(value, jax.core.Tracer) or np.any(np.asarray(value) != self.values[name]):
                raise InputError(
                    f"the surrogate knows {name} at {self.values[name]:g} only; it varies "
                    f"{', '.join(self.box)}. Train one that varies {name} too."
                )
        known = {**self.values, **values}
        for name in self._box.names:
            if name not in known:
                raise InputError(f"{name} has no single value in the model. Give it one.")
        return [known[name] for name in self._box.names]

    def _queries(self, values: Mapping[str, Numbers]) -> Float[np.ndarray, "*query name"]:
        columns = []
        for name, value in zip(self._box.names, self._complete(values), strict=True):
            columns.append(as_numbers(name, value))
            if not columns[-1].size or not np.isfinite(columns[-1]).all():
                raise InputError(f"{name}: must be one or more finite numbers.")
        try:
            count = np.broadcast(*columns).size
        except ValueError:
            shapes = {name: np.shape(value) for name, value in values.items()}
            raise InputError(f"the queries' shapes must broadcast together: {shapes}.") from None
        if count * len(self._emulator.codec.offset) > MAX_PREDICTED_NUMBERS:
            raise InputError(
                f"{count:,} trajectories pass the limit of {MAX_PREDICTED_NUMBERS:,} numbers. "
                "Predict them in parts."
            )
        return np.stack(np.broadcast_arrays(*columns), axis=-1)


def load_surrogate(path: PathLike) -> Surrogate:
    """Read what `Surrogate.save` wrote. Nothing in the file is ever executed.

    Returns:
        A `Surrogate`.

    Raises:
        InputError: for a file that is missing, damaged, or of a newer format.

    Example:
        This reads the file from the example of `train_surrogate`.

        >>> import ppjax as pp
        >>> list(pp.load_surrogate("resource.surrogate").box)
        ['f', 'm']
    """
    return Surrogate(**vars(read_contents(path)))
