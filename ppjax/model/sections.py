"""Sections that give a formula for each state, and the values of all those formulas at once."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ppjax.errors import InputError, located, unknown
from ppjax.model.arrays import Named, Shape, check_place, element_names, in_words, split_name
from ppjax.model.bulk import Bulk, taken
from ppjax.model.evaluation import Evaluator, operations
from ppjax.model.formula import Formula, Quantity
from ppjax.model.syntax import Node

# Up to this many, operations compile quickly one by one, and run fastest so.
MOST_WRITTEN_OUT = 1_500
# Of a section, with its terms written out.
MAX_SECTION_OPERATIONS = 200_000
MAX_ARRAY_OPERATIONS = 1_000
MAX_GROUPS = 1_000

# What is written for a state: a quantity, or a list or array of them.
Entry = Any


class Section(tuple[Formula, ...]):
    """Formulas in the order of the states. `depends` and `places` are as `Bulk` takes them."""

    depends: Mapping[str, int] = {}
    places: Mapping[str, int] = {}

    @classmethod
    def of(cls, formulas: Iterable[Formula], **context: Mapping[str, int]) -> "Section":
        section = cls(formulas)
        vars(section).update(context)
        section._check_size()
        return section

    def each(self, values: Named) -> list[PyTree]:
        """The value of each formula on its own. Terms are computed once for all."""
        results: list[PyTree] = []
        for (formula, count), value in zip(self._runs, self._of_runs(values), strict=True):
            results += [value[..., i] for i in range(count)] if formula.shape else [value] * count
        return results

    def stacked(
        self, values: Named, y: Array | None = None, leading: Shape = ()
    ) -> Float[Array, "*leading state"]:
        """A section with `places` needs the states `y`. Values may have `leading` axes."""
        dtype, parts = jnp.result_type(float if y is None else y), []
        in_bulk = None if self._bulk is None or leading else self._bulk(values, y)
        single = itertools.count()
        runs = zip(self._runs, self._of_runs(values, in_bulk is not None), strict=True)
        for is_bulk, group in itertools.groupby(runs, lambda run: run[1] is None):
            if is_bulk and in_bulk is not None:
                places = [place for (_, n), _ in group for place in [next(single)] * n]
                parts.append(taken(in_bulk, np.array(places)))
                continue
            for (formula, count), value in group:
                array = jnp.asarray(value, dtype)
                array = array if formula.shape else array[..., None]
                parts.append(jnp.broadcast_to(array, (*leading, count)))
        return jnp.concatenate(parts, axis=-1) if parts else jnp.zeros(0, dtype)

    @property
    def is_one_by_one(self) -> bool:
        """Whether each state has a formula of its own, and none works in bulk."""
        return len(self._runs) == len(self) and not self.is_long

    @property
    def is_long(self) -> bool:
        return self._bulk is not None

    def _of_runs(self, values: Named, in_bulk: bool = False) -> list[PyTree]:
        plain = Evaluator(values, self._terms)

        def value(formula: Formula) -> Array | None:
            if formula.tree is None:
                result = formula(values)
                return result * jnp.ones(formula.shape) if formula.shape else result
            return None if in_bulk and not formula.shape else plain(formula.tree)

        return [value(formula) for formula, _ in self._runs]

    @functools.cached_property
    def _runs(self) -> list[tuple[Formula, int]]:
        """Each formula as it was written, and how many states it serves."""
        runs: list[tuple[Formula, int]] = []
        for earlier, formula in zip((None, *self), self, strict=False):
            is_same = formula is earlier or (
                formula == earlier and isinstance(formula.source, float)
            )
            if formula.place or (is_same and not formula.shape):
                runs[-1] = (runs[-1][0], runs[-1][1] + 1)
            else:
                runs.append((formula.whole, 1))
        return runs

    @functools.cached_property
    def _terms(self) -> Mapping[str, Node]:
        return next((formula.terms for formula in self if formula.tree is not None), {})

    @functools.cached_property
    def _bulk(self) -> Bulk | None:
        trees = self._trees(as_arrays=False)
        if operations(trees, self._terms, MOST_WRITTEN_OUT) is not None:
            return None
        return Bulk(trees, self._terms, self.depends, self.places)

    def _trees(self, as_arrays: bool) -> list[Node]:
        return [f.tree for f, _ in self._runs if f.tree and bool(f.shape) == as_arrays]

    def _check_size(self) -> None:
        def check(trees: Sequence[Node], most: int, what: str) -> None:
            if operations(trees, self._terms, most) is None:
                raise InputError(f"with the terms written out, there are over {most:,} {what}.")

        remedy = "operations, which is the limit. Write it with vectors and matrices"
        check(self._trees(as_arrays=False), MAX_SECTION_OPERATIONS, remedy)
        on_arrays = self._trees(as_arrays=True) + (self._bulk.on_arrays if self._bulk else [])
        remedy = "operations in expressions of whole vectors, which is the limit. Join the vectors"
        check(on_arrays, MAX_ARRAY_OPERATIONS, remedy)
        if self._bulk and len(self._bulk.groups) > MAX_GROUPS:
            raise InputError(
                f"the expressions are too long and too varied to compile: they hold over the limit "
                f"of {MAX_GROUPS:,} kinds of operation, counting each depth apart. Simplify them."
            )


def by_state(
    key: str,
    table: Mapping[str, Entry],
    states: Mapping[str, Shape],
    formula: Callable[[Quantity, Shape], Formula],
    default: Callable[[str], Quantity] | None,
) -> dict[str, Formula]:
    """By element. A vector's entry is one for all, or a list; or its elements have their own."""
    entries = {_spelt(key, name, states): entry for name, entry in table.items()}

    def checked(name: str, given: Mapping[str, Entry], shape: Shape) -> Formula:
        with located(f"{key}.{name}"):
            if name in given:
                return formula(given[name], shape)
            if default is None:
                what = "equation" if key == "equations" else "order"
                raise InputError(f"the state {name!r} has no {what}. Add one.")
            return formula(default(name), shape)

    formulas: dict[str, Formula] = {}
    for state, shape in states.items():
        names = element_names(state, shape)
        apart = [name for name in names if name in entries] if shape else []
        entry: Entry = entries.get(state)
        with located(f"{key}.{state}"):
            if apart and state in entries:
                raise InputError(f"it is given whole, and {apart[0]} is given too. Keep one.")
            if is_list(entry) and (len(entry),) != shape:
                raise InputError(
                    f"this is {in_words((len(entry),))}, but {state} is {in_words(shape)}."
                )
        if is_list(entry) or apart:
            given = dict(zip(names, entry, strict=True)) if is_list(entry) else entries
            formulas |= {name: checked(name, given, ()) for name in names}
        else:
            formulas |= zip(names, checked(state, entries, shape).for_each(len(names)), strict=True)
    return formulas


def is_list(entry: object) -> bool:
    return isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) > 0


def _spelt(key: str, name: str, states: Mapping[str, Shape]) -> str:
    whole, place = split_name(name)
    with located(key):
        if whole not in states:
            raise unknown("state", name, states)
        if place:
            check_place(whole, states[whole], place)
    return f"{whole}[{place[0]}]" if place else name
