"""Ruttanaprommarin et al. (2022): two delays and a fading memory."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ppjax.model.reading import load_model
from ppjax.papers import common
from ppjax.papers.networks.scores import judge_mse, mse_on_test, report_network
from ppjax.papers.networks.training import Layers, split, train
from ppjax.papers.report import Report, listed
from ppjax.plots.cases import plot_compared

_CASES = [
    {"P": 0.1, "Q": 0.2, "R": 0.3},
    {"P": 0.2, "Q": 0.3, "R": 0.4},
    {"P": 0.3, "Q": 0.4, "R": 0.5},
]
_LISTED = {"phi": 0.01, "v": 0.4}
_PRINTED_MSE = (8.20e-9, 2.63e-10, 6.72e-9)
# The validation and the test share. The second reading has the usual order of the three.
_SPLITS = {"as printed": (0.77, 0.11), "the largest share training": (0.12, 0.11)}


def build(report: Report) -> None:
    model, times = load_model("allee"), np.linspace(0, 10, 1001)
    cases = [*_CASES, *(case | _LISTED for case in _CASES)]
    usual = common.run(model, cases, times)
    ours, error = common.converge(model, cases, times)
    report.findings["converged"] = ours[:3, -1]
    report.text(
        "# allee",
        'Ruttanaprommarin et al. (2022), "A Stochastic Framework for Solving the Prey-Predator '
        'Delay Differential Model of Holling Type-III".',
        "## The three cases",
        "The paper prints no trajectory and no horizon. Each cell is P, Q, R at "
        f"t = {times[-1]:g}. The estimated error of the converged runs is at most "
        f"{error.max():.0e}. The paper's list of parameters has {common.label(_LISTED)}, which "
        "are not the values in the equations that it solves.",
    )
    cells = [map(listed, ys[:, -1]) for ys in (usual[:3], ours[:3], ours[3:])]
    header = ("start", "catalogue's step", "converged", "converged, with the list's values")
    report.table(header, zip(map(common.label, _CASES), *cells, strict=True))
    report.figure("series", plot_compared({"": common.labelled(model, _CASES, times, ours[:3])}))
    report.text("## Equilibria", "With delays, the eigenvalues are the rightmost roots.")
    common.report_equilibria(report, model)
    if report.with_networks:
        _report_networks(report, model.states, times, ours[:3])


def _report_networks(
    report: Report, states: Sequence[str], times: np.ndarray, runs: np.ndarray
) -> None:
    layers, rows, shown = Layers((1, 13, 3), jnp.tanh), [], []
    for number, (ys, printed) in enumerate(zip(runs, _PRINTED_MSE, strict=True), start=1):
        networks = {
            way: train(layers, split(times[:, None], ys, *shares), epochs=1000, patience=100)
            for way, shares in _SPLITS.items()
        }
        ours = {way: mse_on_test(network, scaled=False) for way, network in networks.items()}
        rows.append([number, printed, *(judge_mse(mse, printed) for mse in ours.values())])
        report.findings[f"network_{number}"] = {"printed": printed} | ours
        shown.append(networks["as printed"])
    report.text(
        "## The networks",
        "Each maps time to the state. The paper gives 12%, 11% and 77% for training, testing and "
        "verification, which may be in the wrong order, so both readings are shown. The details "
        "below are of the split as printed.",
    )
    report.table(("case", "printed test MSE", *(f"ours, {name}" for name in _SPLITS)), rows)
    for number, network in enumerate(shown, start=1):
        report_network(report, f"Case {number}", network, states)
