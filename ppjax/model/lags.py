"""From the time in a past value, such as `t - tau` or `t / 2`, to its delay."""

import math

from ppjax.errors import InputError
from ppjax.model.syntax import Call, Chain, Name, Node, Number, as_text

_NOW = Name("t")


def lag_of(state: str, time: Node) -> tuple[Node, str]:
    """The delay's tree and its text. Where t is a term of the sum, it cancels exactly."""
    parts = _signed_parts(time, 1)
    if (1, _NOW) not in parts:
        lag = Chain(("-",), (_NOW, time))
        return lag, as_text(lag)
    parts.remove((1, _NOW))
    if not parts:
        return Number(0.0), "0.0"
    if all(sign > 0 and _may_be_positive(node) for sign, node in parts):
        raise InputError(f"{state}(t + ...) looks into the future. Write {state}(t - delay).")
    signs = tuple("-" if sign > 0 else "+" for sign, _ in parts)
    operands = tuple(node for _, node in parts)
    lag = Chain(signs, (Number(0.0), *operands))
    return lag, as_text(operands[0] if signs == ("+",) else lag)


def _signed_parts(node: Node, sign: int) -> list[tuple[int, Node]]:
    if isinstance(node, Call) and node.name == "-":
        return _signed_parts(node.operands[0], -sign)
    if isinstance(node, Chain) and node.symbols[0] in "+-":
        pairs = zip(("+", *node.symbols), node.operands, strict=True)
        return [p for s, part in pairs for p in _signed_parts(part, sign if s == "+" else -sign)]
    return [(sign, node)]


def _may_be_positive(node: Node) -> bool:
    return not isinstance(node, Number) or math.copysign(1, node.value) > 0
