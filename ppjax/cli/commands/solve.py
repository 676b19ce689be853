"""`ppjax solve`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppjax.cli import options
from ppjax.cli.reporting import note, print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.cli.trajectories import trajectory_columns
from ppjax.errors import ComputationError, InputError
from ppjax.files import atomic_path, check_writable, write_csv

if TYPE_CHECKING:
    from ppjax.engine.solve import Solution
    from ppjax.engine.step_error import StepError
    from ppjax.model.model import Model

_TROUBLING_ERROR = 0.01


def solve(
    name: options.ModelName,
    out: Annotated[
        Path | None,
        options.path_option("FILE", "A .csv table, or labelled arrays as NetCDF in .nc."),
    ] = None,
    values: options.Assignments = None,
    start: options.Start = None,
    end: options.End = None,
    step: options.Step = None,
    method: options.Method = None,
    every: options.Every = None,
    times: options.Times = None,
    precision: options.Precision = "float64",
    check: options.Check = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Compute one trajectory."""
    if out is not None:
        check_writable(out, ".csv", ".nc")
    options.check_plot(plot)
    import jax
    import numpy as np

    import ppjax
    from ppjax.engine.setup.planning import make_plan

    model = options.chosen_model(name, values, start=start, end=end, step=step, method=method)
    if out is not None and out.suffix.lower() == ".nc":
        _check_netcdf_names(model)
    plan = make_plan(model)
    kept = None if times is None else options.value_list("--times", times)
    if out is None and plot is None and kept is None and every is None:
        every = plan.grid.steps
    with computing():
        solution = jax.device_get(ppjax.solve(model, times=kept, every=every, precision=precision))
        status = ppjax.Status(int(solution.status))
        error = ppjax.step_error(model, times=kept) if check and not status else None
    by_state = solution.ys.reshape(*solution.ys.shape[:2], -1)
    final = dict(zip(model.states, by_state[-1].mean(axis=-1).tolist(), strict=True))
    report: dict[str, Any] = {
        "status": int(status),
        "message": status.message,
        "negative": bool(solution.negative),
        "method": plan.method.name,
        "step": plan.grid.step,
        "steps": plan.grid.steps,
        "t": float(solution.ts[-1]),
        "final": final,
    }
    if error is not None:
        report["error"] = dataclasses.asdict(error)
    if status:
        if as_json:
            print_json(report)
        finite = solution.ts[np.isfinite(by_state).all(axis=(1, 2))]
        when = f" after t = {finite[-1]:g}" if len(finite) > 1 else ""
        raise ComputationError(f"{name} failed{when}: {status.message}. Nothing was written.")

    if out is not None:
        _write(solution, out)
    if plot is not None:
        from ppjax.plots.style import save
        from ppjax.plots.trajectory import plot_trajectory

        save(plot_trajectory(solution.to_xarray(), model.description or name), plot)
    if solution.negative:
        note("warning: a population went negative, and was not clamped. Try --check.")
    if error is not None:
        _warn_of(error)
    if as_json:
        print_json(report)
        return
    heading = f"{'mean ' if solution.space else ''}at t = {report['t']:g}"
    if error is None:
        print_table(("state", heading), final.items())
    else:
        rows = [
            (s, final[s], f"{error.absolute[s]:.2g}", f"{error.relative[s]:.2g}") for s in final
        ]
        print_table(("state", heading, "largest error", "relative"), rows)


def _check_netcdf_names(model: "Model") -> None:
    from ppjax.model.model import internals
    from ppjax.model.parts import cell_centres

    for name in (*model.states, *cell_centres(internals(model).definition.space)):
        if max(map(ord, name)) > 0xFF:
            raise InputError(
                f"--out: a .nc file takes Latin letters only, not {name}. Rename it, or write .csv."
            )


def _write(solution: "Solution", path: Path) -> None:
    import numpy as np

    if path.suffix.lower() == ".nc":
        with atomic_path(path) as scratch:
            solution.to_xarray().to_netcdf(scratch, engine="scipy")
        return
    series = dict(zip(solution.states, solution.ys.swapaxes(0, 1), strict=True))
    write_csv(path, trajectory_columns(np.asarray(solution.ts), series, solution.space))  # type: ignore[arg-type]


def _warn_of(error: "StepError") -> None:
    if not error.converging:
        note(
            "warning: halving the step does not settle the solution, so its error may be larger "
            "than estimated. Take a much smaller --step."
        )
    elif error.worst > _TROUBLING_ERROR:
        note(f"warning: the step's error is about {error.worst:.0%}. Take a smaller --step.")


def register(app: typer.Typer) -> None:
    app.command()(solve)
