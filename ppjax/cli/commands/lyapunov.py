"""`ppjax lyapunov`."""

from pathlib import Path
from typing import Annotated

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import spot_check_start
from ppjax.cli.reporting import note, print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.files import check_writable, write_csv

# Standard errors that an exponent must be above zero by, to count as positive.
_SIGNIFICANT = 3


def lyapunov(
    name: options.ModelName,
    count: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many. Default: all, or with delays or memory three."),
    ] = None,
    out: Annotated[Path | None, options.path_option("FILE.csv", "A row per exponent.")] = None,
    values: options.Assignments = None,
    start: options.Start = None,
    end: options.End = None,
    step: options.Step = None,
    method: options.Method = None,
    transient: options.Transient = None,
    seed: options.Seed = 0,
    no_check: options.NoCheck = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Measure how fast nearby trajectories part. A positive exponent means chaos."""
    if out is not None:
        check_writable(out, ".csv")
    options.check_plot(plot)
    import ppjax
    from ppjax.model.model import internals

    model = options.chosen_model(name, values, start=start, end=end, method=method)
    length = options.optional_number("--transient", transient)
    settings = {"step": options.optional_number("--step", step), "transient": length}
    note("Following the run and its tangents.")
    with computing():
        found = ppjax.lyapunov(model, count=count, seed=seed, **settings)  # type: ignore[arg-type]
    exponents, errors = found.exponents, found.standard_errors
    if out is not None:
        write_csv(out, {"exponent": exponents, "standard_error": errors})
    if plot is not None:
        from ppjax.plots.lyapunov import plot_exponents
        from ppjax.plots.style import save

        save(plot_exponents(found, model.description or name), plot)
    if not no_check:
        plain = model.with_settings(rtol=None, atol=None, step=found.step)
        run = {"start": internals(model).definition.start, "end": found.ts[-1], "step": found.step}
        spot_check_start(plain, {}, run | {"precision": "float64"}, seed=seed)
    positive = int((exponents > _SIGNIFICANT * errors).sum())
    if as_json:
        print_json({"exponents": exponents, "standard_errors": errors, "positive": positive})
        return
    rows = [(f"{x:.5g}", f"{error:.2g}") for x, error in zip(exponents, errors, strict=True)]
    print_table(("exponent", "standard error"), rows)
    print(
        f"Nearby runs part by a factor of e every {1 / exponents[0]:.3g}: chaos, if the states "
        "stay bounded and a longer run agrees."
        if positive
        else "No exponent is clearly positive, so this run shows no chaos."
    )
    if internals(model).definition.kind in ("caputo", "atangana-baleanu"):
        print("With memory, what dies away does so as a power of time, and its exponent is 0.")


def register(app: typer.Typer) -> None:
    app.command()(lyapunov)
