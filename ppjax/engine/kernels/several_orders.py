"""A weighted sum of Caputo derivatives: sum_k weight_k D^(order_k) y, with orders from 0 to 2."""

from typing import Any, NamedTuple

from jaxtyping import Complex, Float


class SeveralOrders(NamedTuple):
    """The derivative multiplies the transform of y - y0 by sum_k weight_k s^(order_k)."""

    orders: Float[Any, "*each term"]
    weights: Float[Any, "*each term"]

    def __call__(self, s: Complex[Any, "*each"]) -> Complex[Any, "*each"]:
        powers = s[..., None] ** self.orders.astype(s.dtype)
        return (self.weights.astype(s.dtype) * powers).sum(axis=-1)
