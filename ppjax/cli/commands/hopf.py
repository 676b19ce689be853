"""`ppjax hopf`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import ppjax
from ppjax.cli import options
from ppjax.cli.accuracy import spot_check
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.members import summarise
from ppjax.cli.reporting import note, print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import Settings
from ppjax.errors import InputError, listed
from ppjax.files import check_headings, write_csv, write_figure

if TYPE_CHECKING:
    import numpy as np
    import xarray

    from ppjax.analysis.hopf import Bifurcations

_DEFAULT_COUNT = 101
_VERDICTS = {1: "stable", 0: "unstable", -1: "no verdict", -2: "no equilibrium"}


@takes_model(Settings, "transient")
def hopf(
    run: ModelFlags,
    vary: Annotated[
        list[str],
        options.option(
            "NAME=LO:HI[:COUNT]",
            "Once for branches, twice for a map. COUNT sizes the map or the plot's runs.",
        ),
    ],
    present: Annotated[
        str | None, options.option("STATES", "For a map: the positive states, such as prey,meso.")
    ] = None,
    out: Annotated[Path | None, options.table_option("The branches, or the map's cells.")] = None,
    no_check: options.NoCheck = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Locate each loss or gain of stability along one name, or map it over two."""
    entries = options.assignments("--vary", vary, "NAME=LO:HI")
    axes = {key: _axis(f"--vary {key}", text) for key, text in entries}
    if len(axes) > 2:
        raise InputError(f"--vary: give one name, or two for a map, not {len(axes)}.")
    if present is not None and len(axes) == 1:
        raise InputError("--present: only a map takes it. Remove it, or give a second --vary.")
    model = run.model
    if out is not None:
        labels = ("verdict", "stable_count") if len(axes) == 2 else ("branch", "verdict")
        check_headings((*dict.fromkeys((*axes, *model.states)), *labels))
    if len(axes) == 2:
        states = None if present is None else list(filter(None, options.names(present)))
        with computing():
            result = ppjax.stability_map(model, axes, present=states)
        _report_map(result, run.title(), out, plot, as_json)
        return
    from ppjax.model.chance import without_noise

    ((key, axis),), plain = axes.items(), without_noise(model)
    with computing():
        runs = None if plot is None else ppjax.sweep(plain, axes, **run.settings)
        found = ppjax.hopf(model, key, axis[0], axis[-1])
    if out is not None:
        write_csv(out, _branch_table(found))
    if plot is not None and runs is not None:
        from ppjax.plots.bifurcation import plot_bifurcation

        summary, _ = summarise(runs)
        write_figure(plot, plot_bifurcation(found, runs, run.title(summary["doubtful"])))
        if not no_check:
            spot_check(plain, axes, **run.settings)
    if not found.decided:
        note("warning: no equilibrium has a verdict in this range, so no change could be located.")
    elif not found.complete:
        note("warning: the search is incomplete, so points may be missing. The notes say why.")
    if as_json:
        print_json(found.to_dict())
    else:
        _print_points(found)


def _axis(flag: str, text: str) -> "np.ndarray":
    counted = text.count(":") == 2
    options.interval(flag, text.rpartition(":")[0] if counted else text)
    axis = options.value_list(flag, text if counted else f"{text}:{_DEFAULT_COUNT}")
    if len(axis) < 2:
        raise InputError(f"{flag}: COUNT must be 2 or more.")
    return axis


def _print_points(found: "Bifurcations") -> None:
    from ppjax.analysis.wording import state_columns

    rows = [
        (f"{p.value:.10g}", p.kind, p.change, p.frequency or "", *state_columns(p.state).values())
        for p in found.points
    ]
    if rows:
        states = state_columns(found.points[0].state)
        print_table((found.name, "kind", "change", "frequency", *states), rows)
    elif found.complete:
        print(f"No change of stability was found from {found.low:g} to {found.high:g}.")
    elif found.decided:
        print(f"Whether stability changes from {found.low:g} to {found.high:g} is not settled.")
    print("\n".join(found.notes))


def _branch_table(found: "Bifurcations") -> dict[str, "np.ndarray"]:
    import numpy as np

    parts = [
        np.column_stack([np.full(len(b.values), number), b.verdicts, b.values, b.states])
        for number, b in enumerate(found.branches)
    ]
    table = np.concatenate([np.empty((0, 3 + len(found.states))), *parts]).T
    labels = {"branch": table[0].astype(int), "verdict": table[1].astype(int)}
    return dict(zip((found.name, *found.states), table[2:], strict=True)) | labels


def _report_map(
    result: "xarray.Dataset", title: str, out: Path | None, plot: Path | None, as_json: bool
) -> None:
    import numpy as np

    verdict, count = result["verdict"].values, result["stable_count"].values
    axes = {str(name): result[name].values for name in result["verdict"].dims}
    if out is not None:
        grids = np.meshgrid(*axes.values(), indexing="ij")
        fields = (*grids, *np.moveaxis(result["equilibrium"].values, -1, 0))
        names = (*axes, *result["state"].values.tolist())
        named = {name: field.ravel() for name, field in zip(names, fields, strict=True)}
        write_csv(out, named | {"verdict": verdict.ravel(), "stable_count": count.ravel()})
    if plot is not None:
        from ppjax.plots.bifurcation import plot_stability_map

        write_figure(plot, plot_stability_map(result, title))
    curve = result["curve"].values
    curves = [result["boundary"].values[curve == number] for number in np.unique(curve)]
    if as_json:
        document = {"names": list(axes), "axes": axes, "verdict": verdict, "boundary": curves}
        print_json(document | {"stable_count": count} | result.attrs)
        return
    print(f"The equilibrium with {listed(result.attrs['present']) or 'no species'}:")
    counts = {word: int((verdict == code).sum()) for code, word in _VERDICTS.items()}
    print_table(("verdict", "cells"), (row for row in counts.items() if row[1]))
    if (count != (verdict == 1)).any():
        print("\nWith any species:")
        numbers, cells = np.unique(count, return_counts=True)
        print_table(("stable equilibria", "cells"), zip(numbers[::-1], cells[::-1], strict=True))
    if several := int((count > 1).sum()):
        kind = "bistable" if count.max() == 2 else "bistable or multistable"
        print(f"The model is {kind} in {several:,} of {count.size:,} cells.")
    for number, points in enumerate(curves, start=1):
        print(f"\nBoundary curve {number}, of {len(points):,} points (--json has them all):")
        some = np.unique(np.linspace(0, len(points) - 1, 7).astype(int))
        print_table(list(axes), points[some].tolist())
    print("\n".join(result.attrs["notes"]))
