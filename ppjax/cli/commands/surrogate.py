"""`ppjax surrogate train` and `ppjax surrogate predict`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

import ppjax
from ppjax.cli import options
from ppjax.cli.accuracy import spot_check
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.reporting import note, print_by_state, print_json, progress, write_trajectory
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import ToleranceSettings
from ppjax.files import write_figure

_SPOT_SAMPLES = 64
_REASONS = {
    "tolerance": "the validation error met the tolerance",
    "stalled": "the validation error stopped falling",
    "steps": "the steps ran out",
}


surrogate = typer.Typer(help="Train a neural surrogate, or predict with one.", no_args_is_help=True)


@surrogate.command()
@takes_model(ToleranceSettings)
def train(
    run: ModelFlags,
    vary: options.Ranges,
    out: Annotated[Path, options.output_option("FILE", "Where to write the surrogate.")],
    no_check: options.NoCheck = False,
    every: options.Every = None,
    times: options.Times = None,
    networks: Annotated[int, options.option("N", "The size of the ensemble.")] = 4,
    width: Annotated[int | None, options.option("N", "Of the hidden layers.")] = None,
    sensitivities: Annotated[
        float, options.option("WEIGHT", "Also learn the solver's derivatives.")
    ] = 0.0,
    tolerance: Annotated[float, options.option("SHARE", "Stop at this validation error.")] = 0.002,
    max_steps: Annotated[int, options.option("N", "Each solves a fresh batch.")] = 400,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Train networks from a box of values to the trajectory."""
    model, box = run.model, options.intervals("--vary", vary)
    with computing(), progress("steps") as report:
        trained = ppjax.train_surrogate(
            model,
            box,
            times=options.kept_times(times),
            every=every,
            networks=networks,
            width=width,
            sensitivities=sensitivities,
            tolerance=tolerance,
            max_steps=max_steps,
            seed=seed,
            progress=report,
            **run.settings,
        )
    trained.save(out)
    if not no_check:
        spot_check(model, box, samples=_SPOT_SAMPLES, transient=0, **run.settings)
    if plot is not None:
        from ppjax.plots.surrogate import plot_training

        write_figure(plot, plot_training(trained, run.title()))
    accuracy, training = trained.accuracy, trained.training
    if as_json:
        parts = {"accuracy": dataclasses.asdict(accuracy), "training": dataclasses.asdict(training)}
        print_json({"box": trained.box, **parts})
        return
    print(f"Stopped after {training.steps:,} steps: {_REASONS[training.stopped]}.", end=" ")
    print(f"{training.solved:,} members were solved, and {training.failed:,} failed.")
    errors = {"all states": (accuracy.median, accuracy.p99), **accuracy.by_state}
    rows = [(state, f"{median:.3%}", f"{p99:.3%}") for state, (median, p99) in errors.items()]
    header = (f"L2 error on {accuracy.members:,} fresh members", "median", "99th percentile")
    print_by_state(header, rows, "--json")
    print(f"The 90% intervals covered {accuracy.coverage:.1%} of their values.")


@surrogate.command()
def predict(
    file: Annotated[Path, options.path_argument("FILE", "A trained surrogate.")],
    values: options.Assignments = None,
    out: Annotated[Path | None, options.table_option("The trajectory.")] = None,
    interval: Annotated[
        float | None, options.option("LEVEL", "Add bounds as columns: 0.5, 0.8, 0.9, 0.95 or 0.99.")
    ] = None,
    extrapolate: Annotated[
        bool, typer.Option("--extrapolate", help="Allow values outside the box.")
    ] = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Predict one trajectory, on the surrogate's own times."""
    trained, level = ppjax.load_surrogate(file), 0.9 if interval is None else interval
    query = options.set_values(values)
    options.check_lists(query, ())
    with computing():
        prediction = trained.predict(query, extrapolate=extrapolate)
    lower, upper = prediction.interval(level)
    if prediction.outside:
        note("warning: this is an extrapolation. The measured error and intervals do not hold.")
    curves = {"": prediction.ys, " lower": lower, " upper": upper}
    if out is not None:
        series = {
            state + suffix: ys[:, index]
            for suffix, ys in list(curves.items())[: 1 if interval is None else 3]
            for index, state in enumerate(trained.states)
        }
        write_trajectory(out, prediction.ts, series, trained.space)
    if plot is not None:
        from ppjax.plots.surrogate import plot_prediction

        write_figure(plot, plot_prediction(prediction, trained.states, level, file.name))
    ends = [ys[-1].reshape(len(trained.states), -1).mean(axis=1).tolist() for ys in curves.values()]
    if as_json:
        named = (dict(zip(trained.states, own, strict=True)) for own in ends)
        report = dict(zip(("final", "lower", "upper"), named, strict=True))
        flags = {"outside": prediction.outside, "near_failure": prediction.near_failure}
        print_json({"t": prediction.ts[-1], **report, "level": level, **flags})
    else:
        header = ("state", f"at t = {prediction.ts[-1]:g}", f"{level:.0%} from", "to")
        print_by_state(header, zip(trained.states, *ends, strict=True), "--json")
