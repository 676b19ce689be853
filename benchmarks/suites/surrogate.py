"""A surrogate of `warming` to t = 20, trained by the command with its defaults.

Errors are relative L2 against the engine, on 1,000 parameter sets that training never saw.
"""

import tempfile
from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, run_python, timed

BOX = {"eta": (0.7, 0.9), "g1": (0.4, 0.8), "g2": (0.3, 0.6), "wf": (0.5, 2)}


def run(quick: bool) -> Iterator[Figure]:
    vary = [f"--vary={name}={low}:{high}" for name, (low, high) in BOX.items()]
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "ppjax", "surrogate", "train", "warming", "--end=20", *vary]
        training = run_python([*command, f"--out={folder}/s", *["--max-steps=1"] * quick])
        surrogate = pp.load_surrogate(f"{folder}/s")
    yield Figure("training, the whole command", training.seconds, "s", at_most=300)

    random = np.random.default_rng(2024)
    fresh = {name: random.uniform(*ends, 1000) for name, ends in BOX.items()}
    engine = timed(lambda: pp.sweep(surrogate.model, fresh, paired=True, times=surrogate.ts), 10)
    network = timed(lambda: surrogate.predict(fresh), 10)
    ys, (lower, upper) = engine.result["trajectory"].values, network.result.interval(0.9)
    errors = (
        100 * np.linalg.norm(network.result.ys - ys, axis=(1, 2)) / np.linalg.norm(ys, axis=(1, 2))
    )
    yield Figure("median error", np.median(errors), "%", at_most=0.5)
    yield Figure("99th percentile", np.quantile(errors, 0.99), "%", at_most=3)
    covered = 100 * ((lower <= ys) & (ys <= upper)).mean()
    yield Figure("values inside the 90% intervals", covered, "%", at_least=87, at_most=93)
    for name, timing in {"the engine": engine, "the surrogate": network}.items():
        yield Figure(name, 1e3 * timing.seconds, "µs per query", None, timing.compile_seconds)
    yield Figure("speed over the engine", engine.seconds / network.seconds, "x", at_least=5)
    saved = (engine.seconds - network.seconds) / 1000
    yield Figure("queries that repay the training", training.seconds / saved)
