"""`ppjax solve`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import ppjax
from ppjax.cli import options
from ppjax.cli.accuracy import full_step_error, spot_check, spot_check_one, warn_of_step_error
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.reporting import note, print_by_state, print_json, write_trajectory
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import Settings
from ppjax.errors import ComputationError, InputError, located
from ppjax.files import atomic_path, write_figure


@takes_model(Settings)
def solve(
    run: ModelFlags,
    out: Annotated[
        Path | None, options.output_option("FILE", "A .csv table, or NetCDF in .nc.", ".csv", ".nc")
    ] = None,
    every: options.Every = None,
    times: options.Times = None,
    seed: options.Seed = 0,
    check: options.Check = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Compute one trajectory."""
    import jax
    import numpy as np

    from ppjax.engine.setup.output import plan_output
    from ppjax.engine.setup.planning import make_plan, state_size
    from ppjax.engine.solve import solve_planned
    from ppjax.engine.status import DOUBTS
    from ppjax.model.chance import seeded
    from ppjax.model.model import internals

    model, settings = run.model, run.settings
    if out is not None and out.suffix.lower() == ".nc":
        _check_netcdf_names(model)
    plan, kept = make_plan(model, changing=(), **settings), options.kept_times(times)
    if out is None and plot is None and kept is None and every is None:
        every = plan.grid.steps
    with located(internals(model).source):
        output = plan_output(plan, kept, every, state_size(model))
    with computing():
        solution = jax.device_get(solve_planned(seeded(model, seed), plan, output))
        status, error = ppjax.Status(int(solution.status)), None
        if plan.tolerance is None and status.has_result:
            if check:
                # Over the whole run: a few times may all miss what went wrong between them.
                error = full_step_error(model, settings)
            elif check is None and internals(model).definition.is_random:
                spot_check(model, {}, seed=seed, **settings)
            elif check is None:
                spot_check_one(model, plan, output, solution)
    by_state = solution.ys.reshape(*solution.ys.shape[:2], -1)
    final = dict(zip(model.states, by_state[-1].mean(axis=-1).tolist(), strict=True))
    report: dict[str, Any] = {
        "status": int(status),
        "message": status.message,
        "negative": bool(solution.negative),
        "method": plan.methods[bool(solution.stiff)].name,
        "step": float(solution.step),
        "steps": round(plan.grid.span / float(solution.step)),
        "t": float(solution.ts[-1]),
        "final": final,
    }
    if error is not None:
        report["error"] = dataclasses.asdict(error)
    if plan.tolerance is not None:
        absolute = dict(zip(model.states, solution.error.tolist(), strict=True))
        report |= {"rtol": plan.tolerance.rtol, "atol": plan.tolerance.atol}
        report["error"] = {"absolute": absolute, "agrees_until": float(solution.agrees_until)}
    if not status.has_result:
        if as_json:
            print_json(report)
        finite = solution.ts[np.isfinite(by_state).all(axis=(1, 2))]
        when = f" after t = {finite[-1]:g}" if len(finite) > 1 else ""
        raise ComputationError(f"{run.name} failed{when}: {status.message}. Nothing was written.")

    if out is not None and out.suffix.lower() == ".nc":
        with atomic_path(out) as scratch:
            solution.to_xarray().to_netcdf(scratch, engine="scipy")
    elif out is not None:
        series = dict(zip(model.states, solution.ys.swapaxes(0, 1), strict=True))
        write_trajectory(out, solution.ts, series, solution.space)
    if plot is not None:
        from ppjax.plots.trajectory import plot_trajectory

        write_figure(plot, plot_trajectory(solution.to_xarray(), run.title(status in DOUBTS)))
    if solution.negative:
        is_moot = check or plan.tolerance or internals(model).definition.noise
        advice = "" if is_moot else " Try --check."
        note(f"warning: a population went negative, and was not clamped.{advice}")
    if error is not None:
        warn_of_step_error(error)
    if as_json:
        print_json(report)
    else:
        _print(report, f"{'mean ' if solution.space else ''}at t = {report['t']:g}")
        if plan.tolerance is not None:
            print(f"{report['method']} took {report['steps']:,} steps of {report['step']:.3g}.")
    if plan.tolerance is not None and solution.space:
        note("The tolerance bounds the error in time. For that of the cells, try more of them.")
    if status in DOUBTS:
        note(f"warning: the result is doubtful (status {int(status)}): {status.message}.")
    elif status:
        until = float(solution.agrees_until)
        raise ComputationError(
            f"{run.name} is within the tolerance until t = {until:.3g} only: "
            f"{status.message}." + " The best result was written." * (out is not None)
        )


def _print(report: dict[str, Any], heading: str) -> None:
    error, headings = report.get("error", {}), {"absolute": "largest error", "relative": "relative"}
    kinds = [kind for kind in headings if kind in error]
    rows = [
        (state, value, *(f"{error[kind][state]:.2g}" for kind in kinds))
        for state, value in report["final"].items()
    ]
    print_by_state(("state", heading, *(headings[kind] for kind in kinds)), rows, "--json")


def _check_netcdf_names(model: "ppjax.Model") -> None:
    from ppjax.model.model import internals
    from ppjax.model.parts import cell_centres

    for name in (*model.states, *cell_centres(internals(model).definition.space)):
        if max(map(ord, name)) > 0xFF:
            raise InputError(
                f"--out: a .nc file takes Latin letters only, not {name}. Rename it, or write .csv."
            )
