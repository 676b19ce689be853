"""The paper's one-step network, and two checks that the paper does not make."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray

from ppjax.papers.networks.scores import metrics, mse_on_test, report_network, verdict
from ppjax.papers.networks.training import Layers, split, train
from ppjax.papers.report import Report
from ppjax.plots.cases import plot_compared

_PRINTED_MSE, _PRINTED_RMSE = 6.70e-7, (1.9114, 11.7640, 2.5277)


def report_one_step_network(
    report: Report, states: Sequence[str], times: np.ndarray, ys: np.ndarray
) -> None:
    clock = np.column_stack([times, np.abs(np.sin(times))])[:-1]
    samples = split(np.hstack([ys[:-1], clock]), ys[1:], validation=0.15, test=0.15)
    network = train(Layers((5, 30, 25, 3), jax.nn.sigmoid), samples, epochs=150, goal=1e-8)
    own = [ys[0]]
    for now in clock:
        own.append(network(np.append(own[-1], now)[None])[0])
    guesses = {"one step": network(samples.inputs), "run on its own output": np.array(own[1:])}
    guesses["next equals current"] = ys[:-1]
    errors = {key: metrics(guess, ys[1:])["RMSE"].tolist() for key, guess in guesses.items()}
    ours = mse_on_test(network, scaled=True)
    report.findings["network"] = {"test_mse": ours, "printed_mse": _PRINTED_MSE, "rmse": errors}
    report.text(
        "## The network",
        "It maps (N1, N2, P, t, φ) to the next state of the paper's own series. The test MSE of "
        f"scaled targets is {ours:.2e}, against a printed {_PRINTED_MSE:.2e}: "
        f"{verdict(ours, _PRINTED_MSE)}. A one-step error says little of a forecast, so the RMSE "
        "over all samples is also given for the network fed its own output, and for no network.",
    )
    rows = {"printed": _PRINTED_RMSE, **errors}
    report.table(("RMSE", *states), ([name, *row] for name, row in rows.items()))
    report_network(report, "One step", network, states)
    cases = ["paper's series", "network on its own output"]
    runs = xarray.DataArray([ys, own], [("case", cases), ("t", times), ("state", list(states))])
    report.figure("own-output", plot_compared({"": runs}))
