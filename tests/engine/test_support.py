"""The table of what combines: each of its rows is a refusal that a user meets."""

import itertools

import pytest

import ppjax as pp
from ppjax.engine.schemes.methods import METHODS
from ppjax.engine.setup import support

VARIABLE = {"kind": "caputo", "order": "0.9 + 0 * t"}
OPERATORS = {
    "the ordinary derivative": {"kind": "ordinary"},
    "the caputo operator": {"kind": "caputo", "order": 0.9},
    "the caputo-fabrizio operator": {"kind": "caputo-fabrizio", "order": 0.9},
    "the atangana-baleanu operator": {"kind": "atangana-baleanu", "order": 0.9},
    "a variable order": VARIABLE,
    "a variable order in derivative form": VARIABLE,
    "a variable order in integral form": VARIABLE | {"form": "integral"},
    "tempering": {"kind": "caputo", "order": 0.9, "tempering": 1},
    "several orders": {"terms": [{"order": 0.9}, {"order": 0.6}]},
    "a fractal dimension": {"fractal": 0.9},
    support.LOW_ORDER: {"kind": "caputo", "order": 0.4},
}
RATES = {
    "an average over the past": "-past(n, 1, 2)",
    "delays": "-n(t - 1)",
    "delays that vary": "-n(t - 1 - t / 9)",
    "switches": "where(t < 1, -n, n)",
}
SECTIONS = {
    "pulses": {"pulses": pp.Pulse(at=1, change={"n": "1"})},
    "space": {"space": pp.Space("neumann", x=(1, 4))},
    "process noise": {"process_noise": {"n": 0.1}},
    "vectors and matrices": {"parameters": {"k": 1, "A": [1, 2]}},
}
USES = {
    support.TOLERANCE: lambda model: pp.solve(model, rtol=1e-6),
    support.FULL_SUM: lambda model: pp.solve(model, memory_tolerance=0),
    support.HALVING: pp.step_error,
    support.STABILITY: pp.stability,
    support.ATTRACTORS: lambda model: pp.orbits(model, {"k": [1, 2]}),
    support.BASINS: lambda model: pp.basins(model, {"n": [1, 2]}),
    support.PORTRAITS: pp.portrait,
    support.FILTER: lambda model: pp.fit(
        model, {"t": range(9), "n": range(1, 10)}, "k", process_noise=True
    ),
}


def model_with(*features):
    operator, settings = {}, {"parameters": {"k": 1}, "end": 8, "step": 0.1}
    for feature in features:
        operator |= OPERATORS.get(feature, {})
        settings |= SECTIONS.get(feature, {})
    if "a variable order" in features:
        operator["order"] = VARIABLE["order"]
    rate = next((RATES[feature] for feature in features if feature in RATES), "-k * n")
    spare = {f"x{k}": 0.0 for k in range(12 * (support.MANY_STATES in features))}
    return pp.Model(
        {"n": rate} | spare, {"n": 1.0} | spare, operator=pp.Operator(**operator), **settings
    )


PAIRS = [
    (refusal, other)
    for refusal in support.REFUSALS
    for other in refusal.others
    # The other two uses are refused in their own tests. The model itself refuses these two pairs.
    if refusal.subject not in (support.EXPONENTS, support.PROPOSALS)
    and (refusal.subject, other) != ("a variable order", "the ordinary derivative")
    and (refusal.subject, other) != ("several orders", "a variable order")
]


@pytest.mark.parametrize(("refusal", "other"), PAIRS, ids=[f"{r[0]}, {o}" for r, o in PAIRS])
def test_each_pair_is_refused_in_the_tables_words(refusal, other):
    with pytest.raises(pp.InputError) as error:
        USES.get(refusal.subject, pp.solve)(model_with(refusal.subject, other))
    assert refusal.message.format(other).split(". ")[0] in str(error.value)


def test_each_method_is_refused_where_the_table_says():
    for (name, feature), method in itertools.product(support.FEATURES.items(), METHODS):
        if method not in feature.methods:
            with pytest.raises(pp.InputError, match=f"{method} does not support"):
                pp.solve(model_with(name), method=method)
