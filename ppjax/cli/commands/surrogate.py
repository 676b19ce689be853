"""`ppjax surrogate train` and `ppjax surrogate predict`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import SPOT_SAMPLES, spot_check
from ppjax.cli.reporting import note, print_by_state, print_json, progress
from ppjax.cli.runtime import computing
from ppjax.cli.trajectories import trajectory_columns
from ppjax.files import check_writable, write_csv

_REASONS = {
    "tolerance": "the validation error met the tolerance",
    "stalled": "the validation error stopped falling",
    "steps": "the steps ran out",
}


def train(
    name: options.ModelName,
    vary: options.Ranges,
    out: Annotated[Path, options.path_option("FILE", "Where to write the surrogate.")],
    values: options.Assignments = None,
    start: options.Start = None,
    end: options.End = None,
    step: options.Step = None,
    method: options.Method = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    no_check: options.NoCheck = False,
    every: options.Every = None,
    times: options.Times = None,
    networks: Annotated[int, typer.Option(metavar="N", help="The size of the ensemble.")] = 4,
    width: Annotated[int | None, typer.Option(metavar="N", help="Of the hidden layers.")] = None,
    sensitivities: Annotated[
        float, typer.Option(metavar="WEIGHT", help="Also learn the solver's derivatives.")
    ] = 0.0,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="Stop at this validation error.")
    ] = 0.002,
    max_steps: Annotated[int, typer.Option(metavar="N", help="Each solves a fresh batch.")] = 400,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Train networks from a box of values to the trajectory."""
    check_writable(out)
    options.check_plot(plot)
    import ppjax

    model = options.chosen_model(
        name, values, start=start, end=end, step=step, method=method, rtol=rtol, atol=atol
    )
    box = options.intervals("--vary", vary)
    with computing(), progress("steps") as report:
        surrogate = ppjax.train_surrogate(
            model,
            box,
            times=None if times is None else options.value_list("--times", times),
            every=every,
            networks=networks,
            width=width,
            sensitivities=sensitivities,
            tolerance=tolerance,
            max_steps=max_steps,
            seed=seed,
            progress=report,
        )
    surrogate.save(out)
    if not no_check:
        spot_check(model, box, samples=SPOT_SAMPLES, transient=0)
    if plot is not None:
        from ppjax.plots.style import save
        from ppjax.plots.surrogate import plot_training

        save(plot_training(surrogate, model.description or name), plot)
    accuracy, training = surrogate.accuracy, surrogate.training
    if as_json:
        parts = {"accuracy": dataclasses.asdict(accuracy), "training": dataclasses.asdict(training)}
        print_json({"box": surrogate.box, **parts})
        return
    print(f"Stopped after {training.steps:,} steps: {_REASONS[training.stopped]}.", end=" ")
    print(f"{training.solved:,} members were solved, and {training.failed:,} failed.")
    errors = {"all states": (accuracy.median, accuracy.p99), **accuracy.by_state}
    rows = [(state, f"{median:.3%}", f"{p99:.3%}") for state, (median, p99) in errors.items()]
    header = (f"L2 error on {accuracy.members:,} fresh members", "median", "99th percentile")
    print_by_state(header, rows, "--json")
    print(f"The 90% intervals covered {accuracy.coverage:.1%} of their values.")


def predict(
    file: Annotated[Path, options.path_argument("FILE", "A trained surrogate.")],
    values: options.Assignments = None,
    out: Annotated[Path | None, options.path_option("FILE.csv", "The trajectory.")] = None,
    interval: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", help="Add bounds as columns: 0.5, 0.8, 0.9, 0.95 or 0.99."),
    ] = None,
    extrapolate: Annotated[
        bool, typer.Option("--extrapolate", help="Allow values outside the box.")
    ] = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Predict one trajectory, on the surrogate's own times."""
    if out is not None:
        check_writable(out, ".csv")
    options.check_plot(plot)
    import ppjax

    surrogate, level = ppjax.load_surrogate(file), 0.9 if interval is None else interval
    query = options.set_values(values)
    options.check_lists(query, ())
    with computing():
        prediction = surrogate.predict(query, extrapolate=extrapolate)
    lower, upper = prediction.interval(level)
    if prediction.outside:
        note("warning: this is an extrapolation. The measured error and intervals do not hold.")
    curves = {"": prediction.ys, " lower": lower, " upper": upper}
    if out is not None:
        series = {
            state + suffix: ys[:, index]
            for suffix, ys in list(curves.items())[: 1 if interval is None else 3]
            for index, state in enumerate(surrogate.states)
        }
        write_csv(out, trajectory_columns(prediction.ts, series, surrogate.space))
    if plot is not None:
        from ppjax.plots.style import save
        from ppjax.plots.surrogate import plot_prediction

        save(plot_prediction(prediction, surrogate.states, level, file.name), plot)
    ends = [
        ys[-1].reshape(len(surrogate.states), -1).mean(axis=1).tolist() for ys in curves.values()
    ]
    if as_json:
        named = (dict(zip(surrogate.states, own, strict=True)) for own in ends)
        report = dict(zip(("final", "lower", "upper"), named, strict=True))
        flags = {"outside": prediction.outside, "near_failure": prediction.near_failure}
        print_json({"t": prediction.ts[-1], **report, "level": level, **flags})
    else:
        header = ("state", f"at t = {prediction.ts[-1]:g}", f"{level:.0%} from", "to")
        print_by_state(header, zip(surrogate.states, *ends, strict=True), "--json")


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Train a neural surrogate, or predict with one.", no_args_is_help=True)
    group.command()(train)
    group.command()(predict)
    app.add_typer(group, name="surrogate")
