"""`ppjax bench`."""

import dataclasses
from typing import Annotated

import typer

import ppjax
from ppjax.cli import options
from ppjax.cli.reporting import print_json
from ppjax.cli.runtime import computing
from ppjax.errors import ComputationError


def bench(
    members: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Default: enough to fill the device.")
    ] = None,
    precision: Annotated[str, options.option("NAME", "float64 or float32.")] = "float64",
    as_json: options.Json = False,
) -> None:
    """Time a sweep, a gradient and a training step on this machine's device, and check it."""
    from ppjax.ensemble.rate import CHECKED_AT, RANGES, measure_rate
    from ppjax.surrogate.timing import training_step_seconds

    model = ppjax.load_model("warming")
    with computing():
        rate = measure_rate(model, members, precision)
        training = training_step_seconds(model.with_settings(end=CHECKED_AT), RANGES)
    if as_json:
        print_json(dataclasses.asdict(rate) | {"training_step_seconds": training})
    else:
        print(f"device:  {rate.devices} x {rate.device}, JAX {rate.jax}, {rate.precision}")
        print(f"sweep:   {rate.members:,} members x {rate.steps:,} steps in {rate.seconds:.2f} s")
        print(f"rate:    {rate.nanoseconds_per_member_step:.3g} ns per member and step")
        print(f"compile: {rate.compile_seconds:.1f} s")
        print(f"check:   {rate.error:.1e} from float64 on the CPU (at most {rate.tolerance:g})")
        cost, count = rate.gradient_nanoseconds_per_member_step, rate.gradient_members
        print(f"value and gradient: {cost:.3g} ns per member and step, for {count:,} members")
        print(f"a surrogate's training step: {1000 * training:.3g} ms")
    if not rate.agrees:
        raise ComputationError("this device disagrees with the CPU. Do not rely on its results.")
