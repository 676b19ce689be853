"""What each part of a model depends on, and where it jumps, for files and Python functions alike.

A **part** is a formula, a sequence of formulas such as a section, or the function that gives the
rates. `Definition.parts` has all of a model's, under the keys of its file.
"""

from collections.abc import Callable, Collection, Iterator
from enum import Enum
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ppjax.errors import warn
from ppjax.model.arrays import split_name, whole_name
from ppjax.model.definition import Part
from ppjax.model.flow import Flow, Unlocated
from ppjax.model.folding import folded_sources
from ppjax.model.formula import Formula
from ppjax.model.jaxprs import Sources, sources_of
from ppjax.model.model import Model, internals
from ppjax.model.sections import Section
from ppjax.model.syntax import Element, Name, Node, Product, Total, children

Source = Enum("Source", ["TIME", "PLACE", "STATES", "PAST"])
_SAMPLES = 4096


class Dependence(NamedTuple):
    """What a part is computed from. A measured input counts as time."""

    time: bool
    place: bool
    # In a history, a slope or an initial value, these are the initial values.
    states: bool
    # Delayed values and averages over the past.
    past: bool
    # Vectors and matrices are named whole.
    parameters: frozenset[str]

    @classmethod
    def of(cls, sources: Sources) -> "Dependence":
        names = frozenset(source for source in sources if isinstance(source, str))
        return cls(*(source in sources for source in Source), names)  # type: ignore[call-arg, arg-type]


def dependence(model: Model, *parts: Part) -> Dependence:
    """What any of these parts of the model depends on, whatever values its numbers take.

    Expressions are read, and Python functions are traced. One that cannot be traced, as a start
    made with NumPy need not be, is taken to depend on everything.

    Example:
        >>> import ppjax as pp
        >>> model = pp.Model(lambda t, y, p: -p.r * y, {"n": 1.0}, {"r": 1.0, "spare": 2.0})
        >>> found = dependence(model, internals(model).definition.equations)
        >>> found.time, found.states, sorted(found.parameters)
        (False, True, ['r'])
    """
    definition = internals(model).definition
    labels: dict[str, object] = {name: name for name in definition.parameters}
    labels |= dict.fromkeys(("t", *dict(definition.inputs)), Source.TIME)
    labels |= dict.fromkeys(definition.axis_names, Source.PLACE)
    labels |= dict.fromkeys(dict(definition.whole_states), Source.STATES)
    labels |= {delay.name: Source.PAST for delay in definition.whole_delays}
    found, pieces = set[object](), list(_pieces(parts))
    written = [each for each in pieces if isinstance(each, Formula) and each.tree is not None]
    found.update(labels[name] for each in written for name in each.names if name in labels)
    if functions := [each for each in pieces if getattr(each, "tree", None) is None]:
        try:
            flow = _flow(model, functions, definition.parameters)
            found.update(sources_of(flow.outputs, flow.sources))
        except jax.errors.JAXTypeError:
            found.update(labels.values())
    return Dependence.of(frozenset(found))


def dependence_at_values(
    model: Model, *parts: Part, varied: Collection[str], span: tuple[float, float]
) -> Dependence:
    """What these parts depend on at the model's own numbers, so that a term times 0 is left out.

    Only the `varied` parameters are unknown, and only they are listed. Times are those of the
    `span`, and up to a thousand spans after it.
    """
    with jax.enable_x64(True):
        flow = _flow(model, parts, set(map(whole_name, varied)))
        definition, (start, end) = internals(model).definition, span
        # Multiples of irrational numbers, which no season or pattern keeps step with.
        shares = np.sqrt([[2], [3], [5]]) * np.arange(_SAMPLES) % 1
        times = start + (end - start) * shares[0]
        times[15::16] = end + (end - start) * 1e3 ** (2 * shares[0, 15::16] - 1)
        inputs = [np.interp(times, own.times, own.values) for _, own in definition.inputs]
        places = [axis.length * own for axis, own in zip(definition.axes, shares[1:], strict=False)]
        samples = dict(zip(flow.inputs, [times, *inputs, *places], strict=False))
        return Dependence.of(folded_sources(flow, samples))


def elements_reached(
    model: Model, formula: Formula, names: Collection[str]
) -> Bool[np.ndarray, "*shape"]:
    """Which elements of a formula's value depend on these parameters, or elements of parameters.

    For the order `a / 2` and the name `a[1]`, that is the second alone. A Python function is not
    followed element by element.
    """
    shapes, shape = internals(model).definition.shapes, formula.shape
    marks = {whole: np.zeros(shapes.get(whole, ()), bool) for whole in map(whole_name, names)}
    for whole, place in map(split_name, names):
        marks[whole][place] = True

    def reached(node: Node) -> np.ndarray:
        match node:
            case Name(name):
                if name in formula.terms and name not in marks:
                    marks[name] = reached(formula.terms[name])
                return marks.get(name, np.zeros((), bool))
            case Element(array, place):
                return own[place] if (own := reached(array)).ndim else own
            case Total(operand):
                return reached(operand).any()  # type: ignore[return-value]
            case Product(left, right):
                rows, columns = (np.atleast_1d(reached(side)) for side in (left, right))
                return np.logical_or.outer(rows.any(axis=-1), columns.any(axis=0))
        return sum(map(reached, children(node)), np.zeros((), bool))

    if formula.tree is None:
        found = np.array(bool(dependence(model, formula).parameters & set(marks)))
    else:
        found = reached(formula.tree)
    return np.broadcast_to(found, shape)[() if formula.place is None else formula.place]


def is_smooth(model: Model) -> bool:
    """Whether the rates and orders have no jump and no kink along a run.

    A delay has a kink where the history meets the solution, and an input at each of its points.
    """
    definition = internals(model).definition
    is_delayed = any(not delay.gamma_shape for delay in definition.whole_delays)
    if is_delayed or definition.inputs or definition.pulses:
        return False
    return _flow(model, [definition.equations, definition.orders], along_run=True).is_smooth()


def warn_of_unlocated_jumps(model: Model, rates: Flow) -> None:
    """Of those in the flow of the rates, and of any in a delay, an order or the noise."""
    definition = internals(model).definition
    found = [("equations", jump) for jump in rates.unlocated()]
    lags = [delay.lag for delay in definition.whole_delays if delay.varies]
    orders = definition.orders if definition.variable_order else None
    # Noise that is cut off at a state, as a root is at zero, has no moment to locate.
    noise = definition.noise_factors if definition.uses_time(definition.noise_factors) else None
    for key, part in {"delays": lags, "operator.order": orders, "process_noise": noise}.items():
        if not part:
            continue
        flow = _flow(model, [part], along_run=True)
        if any(part is not noise or flow.sources[x] == {Source.TIME} for x in flow.switches()):
            found.append((key, Unlocated("a switch outside the equations", "Make it gradual")))
        found += [(key, jump) for jump in flow.unlocated()]
    for key, (cause, remedy) in dict.fromkeys(found):
        warn(
            f"{key}: ppjax cannot locate the jump of {cause}. The error there is in proportion to "
            f"the step, and gradients miss the moment of the jump. {remedy}, or take short steps."
        )


def _pieces(parts: Collection[Part]) -> Iterator[Formula | Callable[..., PyTree]]:
    for part in parts:
        each = [part] if callable(part) else part or ()
        yield from dict.fromkeys(getattr(piece, "whole", piece) for piece in each if piece)


def _flow(
    model: Model, parts: Collection[Part], unknown: Collection[str] = (), along_run: bool = False
) -> Flow:
    """Of the parts at one point. Its first inputs are the time, the measured ones and the place.

    Only the `unknown` parameters are inputs. `along_run` takes the place for a constant.
    """
    definition = internals(model).definition
    numbers, zero = internals(model).numbers, np.zeros(())
    names = [name for name in definition.parameters if name in unknown]

    def compute(
        t: Array, inputs: list[Array], axes: list[Array], y: Array, past: Array, *given: PyTree
    ) -> PyTree:
        own = {name: eqx.combine(x, numbers[name]) for name, x in zip(names, given, strict=True)}
        inner = internals(internals(model).replaced(values=numbers | own))
        # Given with the place, these take over from the inputs' interpolation.
        keys = (*dict(definition.inputs), *definition.axis_names)
        position = dict(zip(keys, (*inputs, *axes), strict=True))

        def value(part: Part) -> PyTree:
            if part is definition.equations:
                return inner.rate_vector(t, y, past, position)
            scope = {"order": zero} | inner.scope(t, y, inner.by_delay(y, past), position)
            if isinstance(part, Section):
                return part.stacked(scope, y)
            return [formula(scope) for formula in _pieces([part])]

        return list(map(value, parts))

    return Flow.of(
        compute,
        (frozenset({Source.TIME}), zero),
        (frozenset({Source.TIME}), [zero] * len(definition.inputs)),
        (frozenset(() if along_run else {Source.PLACE}), [zero] * len(definition.axis_names)),
        (frozenset({Source.STATES}), np.zeros(len(definition.states))),
        (frozenset({Source.PAST}), np.zeros(len(definition.delays))),
        *((frozenset({name}), eqx.filter(numbers[name], eqx.is_array)) for name in names),
    )
