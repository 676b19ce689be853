"""`ppjax lyapunov`."""

from pathlib import Path
from typing import Annotated

import ppjax
from ppjax.cli import options
from ppjax.cli.accuracy import SMALLER_STEP, spot_check_start
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.reporting import note, print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import StepSettings
from ppjax.files import write_csv, write_figure

# Standard errors that an exponent must be above zero by, to count as positive.
_SIGNIFICANT = 3


@takes_model(StepSettings, "transient", apart=["step"])
def lyapunov(
    run: ModelFlags,
    count: Annotated[
        int | None, options.option("N", "How many. Default: all, or with delays or memory three.")
    ] = None,
    out: Annotated[Path | None, options.table_option("A row per exponent.")] = None,
    seed: options.Seed = 0,
    no_check: options.NoCheck = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Measure how fast nearby trajectories part. A positive exponent means chaos."""
    from ppjax.model.model import internals

    model, settings = run.model, run.settings
    note("Following the run and its tangents.")
    with computing():
        found = ppjax.lyapunov(model, count=count, seed=seed, **settings)
    exponents, errors = found.exponents, found.standard_errors
    if out is not None:
        write_csv(out, {"exponent": exponents, "standard_error": errors})
    if plot is not None:
        from ppjax.plots.lyapunov import plot_exponents

        write_figure(plot, plot_exponents(found, run.title()))
    if not no_check:
        plain = model.with_settings(rtol=None, atol=None, step=found.step)
        ran = {"start": internals(model).definition.start, "end": found.ts[-1], "step": found.step}
        spot_check_start(plain, {}, ran, remedy=SMALLER_STEP, seed=seed, **settings)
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
