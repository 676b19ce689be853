"""What the reproductions share: runs of listed cases, their convergence, and standard sections."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray
from jaxtyping import Float

from ppjax.analysis.stability import Equilibrium, stability
from ppjax.analysis.well_posedness import well_posedness
from ppjax.analysis.wording import VERDICTS
from ppjax.engine.status import Status
from ppjax.ensemble.sweep import sweep
from ppjax.errors import ComputationError
from ppjax.model.model import Model, internals
from ppjax.papers.report import Report, listed

RTOL = 1e-6

Case = Mapping[str, float]
Paths = Float[np.ndarray, "case time state"]


class Converged(NamedTuple):
    ys: Paths
    # The largest estimated error, as a share of each state's largest size.
    error: Float[np.ndarray, " case"]


def run(model: Model, cases: Sequence[Case], times: np.ndarray, **settings: Any) -> Paths:
    return _sweep_cases(model, cases, times, **settings)["trajectory"].values


def converge(
    model: Model, cases: Sequence[Case], times: np.ndarray, rtol: float = RTOL, **settings: Any
) -> Converged:
    """Run the cases to a tolerance. One that misses it shows that in its error."""
    result = _sweep_cases(model, cases, times, rtol=rtol, **settings)
    sizes = abs(result["trajectory"]).max("t")
    return Converged(result["trajectory"].values, (result["error"] / sizes).max("state").values)


def _sweep_cases(
    model: Model, cases: Sequence[Case], times: np.ndarray, **settings: Any
) -> xarray.Dataset:
    names = dict.fromkeys(name for case in cases for name in case)
    vary = {name: [case.get(name, model.values[name]) for case in cases] for name in names}
    result = sweep(model, vary, paired=True, times=times, **settings)
    if not all(Status(status).has_result for status in result["status"].values):
        raise ComputationError(f"a case of {internals(model).source} failed.")
    return result


def label(case: Case) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in case.items())


def labelled(model: Model, cases: Sequence[Case], times: np.ndarray, ys: Paths) -> xarray.DataArray:
    axes = {"case": list(map(label, cases)), "t": times, "state": list(model.states)}
    return xarray.DataArray(ys, axes, list(axes))


def coexistence(model: Model) -> Equilibrium | None:
    return next((e for e in stability(model).equilibria if all(e.state.values())), None)


def judge_coexistence(model: Model, case: Case) -> str:
    found = coexistence(model.with_values(**case))
    return VERDICTS[found.stable] if found else "none"


def report_equilibria(report: Report, model: Model) -> None:
    result = stability(model)
    rows = [
        [*e.state.values(), listed(z for z in e.eigenvalues if z.imag >= 0), VERDICTS[e.stable]]
        for e in sorted(result.equilibria, key=lambda e: not e.stable)
    ]
    report.table((*model.states, "eigenvalues", "verdict"), rows)
    report.text(" ".join(result.notes))


def report_well_posedness(report: Report, model: Model, ys: np.ndarray) -> None:
    """Report the constants of existence and stability, over the box that holds the runs `ys`."""
    tops = np.ceil(ys.reshape(-1, len(model.states)).max(axis=0))
    found = well_posedness(model, {s: (0, top) for s, top in zip(model.states, tops, strict=True)})
    sides = ", ".join(f"{state} {low:g} to {high:g}" for state, (low, high) in found.box.items())
    report.text("## Well-posedness", f"For {sides}, and t from {found.start:g} to {found.end:g}:")
    figures = {
        "Lipschitz L": found.lipschitz,
        "factor Φ": found.factor,
        "L Φ": found.contraction,
        "L Φ < 1 until t": found.holds_until,
        "Ulam-Hyers constant": found.ulam_hyers,
    }
    report.columns({heading: ["none" if x is None else x] for heading, x in figures.items()})
    report.text(" ".join(found.notes))
