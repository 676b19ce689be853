"""Sivaranjani, Sambath and Balachandran (2026): Caputo, and five bifurcation diagrams."""

import numpy as np

from ppjax.analysis.hopf import hopf
from ppjax.ensemble.sweep import sweep
from ppjax.model.model import Model
from ppjax.model.reading import load_model
from ppjax.papers import common
from ppjax.papers.report import Report, listed
from ppjax.plots.bifurcation import plot_bifurcation
from ppjax.plots.cases import plot_each

_PRINTED_EQUILIBRIUM = (0.584, 1.301, 1.946)
_VALUES = {
    "eta": (0.8, 0.9, 0.95, 0.98, 0.99, 1),
    "g1": (0, 0.05, 0.1, 0.4, 0.5, 0.6),
    "g2": (0.3, 0.5, 0.7, 0.9, 1, 2),
    "wf": (0.01, 0.5, 1, 1.5, 2, 2.5),
    "delta": (0, 0.5, 0.9, 0.95, 0.99, 1),
}
# The paper's values of delta stop short of the catalogue's, and of the second Hopf point.
_DIAGRAMS = {name: (own[0], own[-1]) for name, own in _VALUES.items()} | {"delta": (0, 2)}
_RUNS_PER_DIAGRAM = 101


def build(report: Report) -> None:
    model = load_model("warming")
    inside = common.coexistence(model)
    assert inside is not None
    report.findings |= {"equilibrium": inside.state, "critical_order": inside.critical_order}
    report.text(
        "# warming",
        'Sivaranjani, Sambath and Balachandran (2026), "Analysis of disease mediated '
        'predator-prey system with fractional time derivative under climatic stressors".',
        "## Equilibria",
    )
    rows = [["printed", *_PRINTED_EQUILIBRIUM], ["exact", *inside.state.values()]]
    report.table(("coexistence", *model.states), rows)
    report.text(
        f"It is stable below the order {inside.critical_order:.8g} only, so the global stability "
        "that the paper proves does not hold above that. All equilibria, at the paper's order:"
    )
    common.report_equilibria(report, model)

    times = np.linspace(0, 100, 1601)
    cases = [{name: value} for name, values in _VALUES.items() for value in values]
    theirs = common.run(model, cases, times, method="pece")
    ours, error = common.converge(model, cases, times)
    report.findings["largest_error"] = error.max()
    report.text(
        "The paper prints no trajectory, only figures. Its procedure is taken as PECE at its own "
        f"step; the converged runs have rtol {common.RTOL:g}. Each cell is prey, meso, apex at "
        f"t = {times[-1]:g}. On a cycle a small error of phase shows as a large one of value."
    )
    for name in _VALUES:
        places = [k for k, case in enumerate(cases) if name in case]
        own = [cases[k] for k in places]
        columns = {
            name: _VALUES[name],
            "paper's procedure": [listed(ys[-1], ".4g") for ys in theirs[places]],
            "converged": [listed(ys[-1], ".4g") for ys in ours[places]],
            "estimated error": [f"{share:.0e}" for share in error[places]],
            "coexistence": [common.judge_coexistence(model, case) for case in own],
        }
        report.text(f"## Varying {name}")
        report.columns(columns)
        runs = common.labelled(model, own, times, ours[places])
        report.figure(f"series-{name}", plot_each(runs, portrait=False))
        report.figure(f"portraits-{name}", plot_each(runs, portrait=True))
        _report_diagram(report, model, name)


def _report_diagram(report: Report, model: Model, name: str) -> None:
    low, high = _DIAGRAMS[name]
    found = hopf(model, name, low, high)
    points = [[p.kind, p.change, f"{p.value:.8f}", listed(p.state.values())] for p in found.points]
    report.findings[f"hopf_{name}"] = [p.value for p in found.points if p.kind == "hopf"]
    report.table(("point", "of stability", name, "equilibrium"), points)
    # Every name is listed, so that the five sweeps share one compiled program.
    values = {other: np.full(_RUNS_PER_DIAGRAM, model.values[other]) for other in _VALUES}
    values[name] = np.linspace(low, high, _RUNS_PER_DIAGRAM)
    extremes = sweep(model, values, paired=True, end=400, transient=300)
    report.figure(f"bifurcation-{name}", plot_bifurcation(found, extremes))
