"""Moumen et al. (2026): fractal-fractional Caputo-Fabrizio."""

import jax
import numpy as np

from ppjax.model.model import Model
from ppjax.model.reading import load_model
from ppjax.papers import common
from ppjax.papers.report import Report, listed
from ppjax.plots.cases import plot_each, plot_in_three_dimensions

_PRINTED_EQUILIBRIUM, _PRINTED_EIGENVALUE = (0.641695, 1.146925), -0.0258 + 0.1469j
_INFLOWS = {"no inflow": (0, 0), "prey inflow": (0.01, 0), "predator inflow": (0, 0.01)}
_ORDERS = (0.6, 0.8, 1)
_EARLY = 800


def build(report: Report) -> None:
    model = load_model("immigration")
    report.text(
        "# immigration",
        'Moumen et al. (2026), "A Fractal-Fractional Approach to Non-linear Predator-Prey Models '
        'with Logistic Growth, Holling Type II Functional Response and Immigration Effects".',
    )
    _report_equilibrium(report, model)

    times = np.linspace(0, 5000, 20_001)
    cases = [{"x": x, "z": z, "kappa1": order} for x, z in _INFLOWS.values() for order in _ORDERS]
    theirs = common.run(model, cases, times, method="adams-bashforth")
    ours, error = common.converge(model, cases, times)
    report.findings["largest_error"] = error.max()
    report.findings["converged_early"] = ours[:, _EARLY]
    report.text(
        "## The nine runs",
        "The paper prints only figures. Its procedure is two-step Adams-Bashforth at its own step, "
        "which is of first order below kappa1 = 1. The converged runs have "
        f"rtol {common.RTOL:g}. Each cell is prey, predator.",
    )
    columns = {"case": list(map(common.label, cases))}
    for at in (_EARLY, -1):
        for way, ys in {"paper's": theirs, "converged": ours}.items():
            columns[f"{way}, t = {times[at]:g}"] = [listed(state, ".5g") for state in ys[:, at]]
    columns["estimated error"] = [f"{share:.0e}" for share in error]
    columns["coexistence"] = [common.judge_coexistence(model, case) for case in cases]
    report.columns(columns)
    runs = common.labelled(model, cases, times, ours)
    report.figure("series", plot_each(runs, portrait=False))
    report.figure("portraits", plot_each(runs, portrait=True))
    orders = [f"kappa1 = {order}" for order in _ORDERS]
    groups = {
        name: runs[3 * k : 3 * k + 3].assign_coords(case=orders) for k, name in enumerate(_INFLOWS)
    }
    report.figure("portraits-in-time", plot_in_three_dimensions(groups))
    common.report_well_posedness(report, model, ours)


def _report_equilibrium(report: Report, model: Model) -> None:
    inflow = {"x": 0.009, "z": 0.01}
    inside = common.coexistence(model.with_values(**inflow))
    assert inside is not None
    state = np.array(list(inside.state.values()))
    by_density = model.with_values(x=0, z=0, xd=inflow["x"], zd=inflow["z"])
    mixed = np.linalg.eigvals(jax.jit(jax.jacfwd(lambda y: by_density.rates(0.0, y)))(state))[0]
    report.findings["equilibrium"] = inside.state
    report.findings["papers_eigenvalue"] = [mixed.real, abs(mixed.imag)]
    report.text(
        "## The equilibrium",
        f"The printed one is that of {common.label(inflow)}. The printed eigenvalues come from the "
        "Jacobian of density-dependent inflows, taken at that equilibrium of constant inflows.",
    )
    rows = [
        ["printed", *map(str, _PRINTED_EQUILIBRIUM), _PRINTED_EIGENVALUE],
        ["paper's procedure", *map("{:.6f}".format, state), complex(mixed)],
        ["stated equation", *map("{:.6f}".format, state), complex(inside.eigenvalues[0])],
    ]
    report.table(("", *model.states, "eigenvalues"), rows)
