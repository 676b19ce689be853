"""Abbas, Ejaz and Shah (2024): a shared resource, with and without diffusion."""

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from ppjax.engine.solve import solve
from ppjax.model.model import Model
from ppjax.model.reading import load_model
from ppjax.papers import common
from ppjax.papers.networks.scores import judge_mse, mse_on_test, report_network
from ppjax.papers.networks.training import Layers, split, train
from ppjax.papers.report import Report, listed
from ppjax.plots.cases import plot_compared, plot_each
from ppjax.plots.style import colour, panels
from ppjax.plots.trajectory import plot_trajectory

_LATER = {"a": 0.73, "b": 0.979, "n": 0.01}
# By the name that is varied: the other values, its values, and the network's printed test MSE.
_SETS: dict[str, tuple[dict[str, float], tuple[float, ...], float]] = {
    "f": ({}, (0.9, 1.5), 6.01e-6),
    "b": (_LATER | {"dT": 15, "sigma": 0.01, "P": 30, "N": 30}, (0.179, 0.579, 0.979), 5.16e-9),
    "dT": (_LATER | {"sigma": 0.71, "P": 4, "N": 5}, (0, 10, 20), 5.09e-8),
}


def build(report: Report) -> None:
    model, times = load_model("resource"), np.linspace(0, 100, 501)
    report.text(
        "# resource",
        'Abbas, Ejaz and Shah (2024), "Mathematical analysis of a predator-prey system with shared '
        'resource, climatic effects, and neural network insight".',
        "## Equilibria",
    )
    common.report_equilibria(report, model)
    v = model.values
    alone = (v["f"] / v["n"], v["f"] / (v["m"] + v["k"] * expit(v["dT"] / v["sigma"])))
    report.text(f"The paper's formulas (5) and (6) give N = {alone[0]:.6g} and P = {alone[1]:.6g}.")

    cases = [rest | {name: value} for name, (rest, values, _) in _SETS.items() for value in values]
    owners = np.array([name for name, (_, values, _) in _SETS.items() for _ in values])
    usual = common.run(model, cases, times)
    ours, error = common.converge(model, cases, times)
    insides = [common.coexistence(model.with_values(**case)) for case in cases]
    rests = [list(found.state.values()) if found else [] for found in insides]
    varied = [{name: case[name]} for name, case in zip(owners.tolist(), cases, strict=True)]
    report.findings |= {"converged": ours[:, -1], "coexistence": rests}
    report.text(
        "## The three sets of parameters",
        "The paper prints only figures and names no solver, so the first column is the default "
        f"method at the catalogue's step. Each cell is P, N, at t = {times[-1]:g} or at rest.",
    )
    ends = zip(("catalogue's step", "converged"), (usual, ours), strict=True)
    cells = {heading: list(map(listed, ys[:, -1])) for heading, ys in ends}
    cells["coexistence"] = [listed(rest) or "none" for rest in rests]
    errors = [f"{share:.0e}" for share in error]
    report.columns({"case": map(common.label, varied), **cells, "estimated error": errors})
    trend = "fall" if rests[-1][0] < rests[-3][0] else "rise"
    report.text(f"The paper says that predators rise with dT. In its equations they {trend}.")
    runs = common.labelled(model, varied, times, ours)
    for name in _SETS:
        report.figure(f"series-{name}", plot_compared({"": runs[owners == name]}))
    report.figure("portraits", plot_each(runs, portrait=True))
    _report_lyapunov(report, times, ours[0], np.array(rests[0]))
    if report.with_networks:
        _report_networks(report, model, times, {name: ours[owners == name] for name in _SETS})


def _report_lyapunov(report: Report, times: np.ndarray, ys: np.ndarray, rest: np.ndarray) -> None:
    field = solve(load_model("resource-diffusion"), times=times, step=0.02)
    cells = np.moveaxis(np.asarray(field.ys), 1, -1).reshape(len(times), -1, len(rest))
    figure, (axes,) = panels(1, size=(6, 3.5))
    rises = {}
    for index, (name, y) in enumerate({"without space": ys[:, None], "in space": cells}.items()):
        value = (y - rest - rest * np.log(y / rest)).sum(axis=2).mean(axis=1)
        rises[name] = float(np.diff(value).max())
        axes.plot(times, value, ("-", "--")[index], color=colour(index), label=name)
    axes.set(xlabel="t", ylabel="Lyapunov function")
    axes.legend()
    report.findings["largest_lyapunov_change"] = rises
    report.text(
        "## The Lyapunov function, and space",
        "The paper gives no domain or diffusivities, so these are the catalogue's. The largest "
        "change of the function from one kept time to the next, which must not be positive, is "
        f"{' and '.join(f'{rise:.2e} {name}' for name, rise in rises.items())}.",
    )
    report.figure("lyapunov", figure)
    report.figure("fields", plot_trajectory(field.to_xarray()))


def _report_networks(
    report: Report, model: Model, times: np.ndarray, runs: dict[str, np.ndarray]
) -> None:
    networks, rows = {}, []
    for name, (_, values, printed) in _SETS.items():
        ys = runs[name]
        context = np.stack(np.meshgrid(times[:-1], values), axis=-1)
        inputs = np.concatenate([ys[:, :-1], context], axis=-1).reshape(-1, 4)
        samples = split(inputs, ys[:, 1:].reshape(-1, 2), validation=0.15, test=0.15)
        networks[name] = train(Layers((4, 10, 2), jnp.tanh), samples, epochs=1000)
        ours = {way: mse_on_test(networks[name], way == "scaled") for way in ("scaled", "unscaled")}
        rows.append([name, printed, *(judge_mse(mse, printed) for mse in ours.values())])
        report.findings[f"network_{name}"] = ours | {"printed": printed}
    report.text(
        "## The networks",
        "The paper draws four inputs and does not name them. Here they are P, N, t and the varied "
        "value, and the target is the next kept state. It does not say whether its MSE is of "
        "scaled targets, nor give a split, so both readings are shown.",
    )
    report.table(("varied", "printed test MSE", "ours, scaled", "ours, unscaled"), rows)
    for name, network in networks.items():
        report_network(report, f"Varying {name}", network, model.states)
