"""Several Caputo derivatives on the left of one equation: `operator.terms`."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ppjax.errors import InputError, located, unknown
from ppjax.model.arrays import common_shape, in_words
from ppjax.model.formula import Formula, Quantity
from ppjax.model.syntax import Call, Chain, Element, Name, Node, Number
from ppjax.model.vocabulary import Vocabulary

MAX_TERMS = 100
_EXAMPLE = "[{ order = 0.9, weight = 1 }, { order = 0.4, weight = 0.5 }]"


class OperatorTerm(NamedTuple):
    order: Formula
    weight: Formula


def operator_terms(given: object, words: Vocabulary) -> tuple[OperatorTerm, ...]:
    """An order or a weight that is a vector gives a term for each element."""
    if not isinstance(given, list | tuple) or not all(isinstance(t, Mapping) for t in given):
        raise InputError(f"operator.terms: give a list such as {_EXAMPLE}.")
    terms: list[OperatorTerm] = []
    for number, entry in enumerate(given, start=1):
        with located(f"operator.terms[{number}]"):
            terms += _terms(entry, words)
        if len(terms) > MAX_TERMS:
            raise InputError(f"operator.terms: more than the limit of {MAX_TERMS}. Use fewer.")
    return tuple(terms)


def top_order(terms: Sequence[OperatorTerm]) -> Formula:
    """The highest order that has any weight."""
    trees: dict[str, Node] = {}
    counted = []
    for term in terms:
        order, weight = (_tree(formula, trees) for formula in term)
        counted.append(Call("where", (Chain((">",), (weight, Number(0.0))), order, Number(0.0))))
    names = functools.reduce(frozenset.union, (formula.names for term in terms for formula in term))
    top = Call("max", (*counted, Number(0.0)))
    return Formula("the highest order", top, {**terms[0].order.terms, **trees}, names)


def _terms(entry: Mapping[str, Quantity], words: Vocabulary) -> list[OperatorTerm]:
    for key in entry:
        if key not in OperatorTerm._fields:
            raise unknown("key", key, OperatorTerm._fields)
    if "order" not in entry:
        raise InputError("the key 'order' is missing. Add it.")
    formulas = []
    for key in OperatorTerm._fields:
        with located(key):
            if callable(quantity := entry.get(key, 1.0)):
                raise InputError("must be a number, or an expression of parameters.")
            formulas.append(words.formula(quantity, words.parameters, shape=None))
    shape = common_shape([formula.shape for formula in formulas], ["the order", "the weight"])
    if len(shape) > 1:
        raise InputError(f"give numbers or vectors, not {in_words(shape)}.")
    count = min(sum(shape) or 1, MAX_TERMS + 1)
    return list(map(OperatorTerm, *(formula.for_each(count) for formula in formulas)))


def _tree(formula: Formula, vectors: dict[str, Node]) -> Node:
    """A vector's expression becomes a term, under a name that no user's can be."""
    assert formula.tree is not None
    if formula.place is None:
        return formula.tree
    vectors[f"({formula.source})"] = formula.tree
    return Element(Name(f"({formula.source})", 1), (formula.place,))
