"""Rows of arrays that end in the member axis, by indices that members may share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

Table = Float[Array, "row *each member"]
Places = Int[Array, "place #member"]


def gather_rows(table: Table, places: Places) -> Float[Array, "place *each member"]:
    """Zero at a place beyond the table."""
    rows = table.at[_index(places)].get(mode="fill", fill_value=0)
    return rows if places.shape[1] == 1 else jnp.moveaxis(rows, 1, -1)


def scatter_rows(table: Table, places: Places, rows: Table, in_a_loop: bool) -> Table:
    """Places must differ. A row for one beyond the table is dropped."""
    if not in_a_loop:
        values = rows if places.shape[1] == 1 else jnp.moveaxis(rows, -1, 1)
        return table.at[_index(places)].set(values, mode="drop", unique_indices=True)
    members = places.shape[1]
    size = (1, *rows.shape[1:-1], rows.shape[-1] // members)

    def write(count: Array, table: Table) -> Table:
        row, member = lax.div(count, jnp.int32(members)), lax.rem(count, jnp.int32(members))
        place = lax.dynamic_slice(places, (row, member), (1, 1))[0, 0]
        rest = (*[jnp.int32(0)] * (rows.ndim - 2), member)
        old = lax.dynamic_slice(table, (place, *rest), size)
        new = jnp.where(place < len(table), lax.dynamic_slice(rows, (row, *rest), size), old)
        return lax.dynamic_update_slice(table, new, (place, *rest))

    counts = jnp.arange(places.size, dtype=jnp.int32)
    return lax.scan(lambda table, count: (write(count, table), None), table, counts)[0]


def fold_rows(combine: Callable[[Array, Array], Array], rows: Shaped[Array, "row *rest"]) -> Array:
    """A reduction over the first axis as a plain loop, which never becomes a library call."""
    return lax.scan(lambda total, row: (combine(total, row), None), rows[0], rows[1:])[0]


def _index(places: Places) -> tuple[Any, ...]:
    return (places[:, 0],) if places.shape[1] == 1 else (places, ..., jnp.arange(places.shape[1]))
