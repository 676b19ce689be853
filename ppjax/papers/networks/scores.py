"""A trained network's errors, as the papers tabulate and draw them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ppjax.papers.networks.training import SUBSETS, Network, Outputs
from ppjax.papers.report import Report
from ppjax.plots.style import add_legend, colour, panels


def metrics(predicted: Outputs, true: Outputs) -> dict[str, np.ndarray]:
    """The usual measures of error by output, in the outputs' own units."""
    errors = predicted - true
    squares = (errors**2).mean(axis=0)
    return {
        "MSE": squares,
        "RMSE": np.sqrt(squares),
        "MAE": np.abs(errors).mean(axis=0),
        "MAPE (%)": 100 * np.abs(errors / true).mean(axis=0),
        "R²": 1 - squares / true.var(axis=0),
    }


def mse_on_test(network: Network, scaled: bool) -> float:
    errors = network.errors[network.samples.rows["test"]]
    return float(((errors / network.samples.spans if scaled else errors) ** 2).mean())


def verdict(ours: float, printed: float) -> str:
    return "reached" if ours <= printed else f"short by a factor of {ours / printed:.3g}"


def judge_mse(ours: float, printed: float) -> str:
    return f"{ours:.2e}: {verdict(ours, printed)}"


def report_network(report: Report, name: str, network: Network, states: Sequence[str]) -> None:
    samples = network.samples
    sizes = ", ".join(f"{len(samples.rows[subset])} {subset}" for subset in SUBSETS)
    report.text(
        f"{name}: {network.layers}, epoch {network.epoch}; {sizes} samples. On the test set:"
    )
    rows = samples.rows["test"]
    scores = metrics(network(samples.inputs[rows]), samples.targets[rows])
    report.table(("", *states), ([key, *values.tolist()] for key, values in scores.items()))
    report.figure(f"network-{name.replace(' ', '-').lower()}", _plot(network, states, name))


def _plot(network: Network, states: Sequence[str], title: str) -> Figure:
    samples, errors = network.samples, network.errors
    figure, (curve, histogram, *regressions) = panels(2 + len(states), title, size=(4.2, 3.2))
    for index, subset in enumerate(SUBSETS):
        curve.semilogy(network.history[:, index], color=colour(index), label=subset)
        rows = samples.rows[subset]
        for panel, true, error in zip(regressions, samples.targets.T, errors.T, strict=True):
            panel.plot(true[rows], (true + error)[rows], ".", color=colour(index), markersize=3)
    curve.axvline(network.epoch, color="#999999", linestyle=":", label="epoch kept")
    curve.set(xlabel="epoch", ylabel="MSE of scaled targets")
    parts = [(errors / samples.spans)[samples.rows[subset]].ravel() for subset in SUBSETS]
    histogram.hist(parts, 20, stacked=True, color=list(map(colour, range(len(SUBSETS)))))
    histogram.set(xlabel="error of scaled targets", ylabel="count")
    histogram.ticklabel_format(axis="x", scilimits=(-2, 2))
    for panel, state, true in zip(regressions, states, samples.targets.T, strict=True):
        panel.axline((true.mean(), true.mean()), slope=1, color="#999999", linewidth=0.6)
        panel.set(xlabel=f"computed {state}", ylabel=f"network's {state}")
        panel.locator_params(nbins=5)
    add_legend(figure)
    return figure
