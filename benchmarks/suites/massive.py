"""A million members of `warming` to a store, a Dask cluster, and float32 on long runs."""

import os
from collections.abc import Iterator

import numpy as np
from distributed import Client, LocalCluster

import ppjax as pp
from benchmarks.harness import Figure, run_python, timed


def _pin(core: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {core})


def run(quick: bool) -> Iterator[Figure]:
    side, end = (20, 1) if quick else (1024, 100)

    def command(rows: int, *out: str) -> list:
        vary = [f"--vary=eta=0.8:1:{rows}", f"--vary=g1=0:0.6:{side}"]
        return ["-m", "ppjax", "sweep", "warming", *vary, "--end", end, *out]

    stored, tenth = (run_python(command(rows, "--out=s.zarr")) for rows in (side, side // 10))
    held = run_python(command(side))
    yield Figure(f"{side**2:,} members to Zarr, the whole command", stored.seconds, "s")
    yield Figure("the same in memory", held.seconds, "s")
    yield Figure(
        "rate to Zarr over the rate in memory", held.seconds / stored.seconds, "x", at_least=0.85
    )
    yield Figure("peak memory", stored.peak_megabytes, "MB", at_most=1500)
    yield Figure(
        "peak memory over a tenth's", stored.peak_megabytes / tenth.peak_megabytes, "x", at_most=1.1
    )

    model = pp.load_model("warming").with_settings(end=end)
    axes = {"eta": np.linspace(0.8, 1, side // 4), "g1": np.linspace(0, 0.6, side // 4)}
    here = timed(lambda: pp.sweep(model, axes), repeats=1)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0, 1]
        for worker, core in zip(client.nthreads(), cores, strict=False):
            client.run(_pin, core, workers=[worker])
        there = timed(lambda: pp.sweep(model, axes, scheduler=client), repeats=1)
    gap = float(abs(there.result["final"] - here.result["final"]).max())
    yield Figure(
        "two Dask workers over the in-process rate",
        here.seconds / there.seconds,
        "x",
        gap,
        at_least=0.8,
    )

    axes = {"eta": np.linspace(0.8, 1, side // 16 + 1), "g1": np.linspace(0, 0.6, side // 16 + 1)}
    for length in (end, 10 * end):
        double, single = (
            timed(lambda p=p, e=length: pp.sweep(model, axes, end=e, precision=p), 1)
            for p in ("float64", "float32")
        )
        name = f"float32, {64 * length:,} steps"
        yield Figure(f"{name}: speed over float64", double.seconds / single.seconds, "x")
        for summary in ("final", "max"):
            gaps = abs(single.result[summary] - double.result[summary]).max("state")
            yield Figure(
                f"{name}: median gap in {summary} (error: the largest)",
                float(gaps.median()),
                "",
                float(gaps.max()),
            )
