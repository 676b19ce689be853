"""This checkout beside a release, whose checkout is the folder PPJAX_RELEASE.

Errors are the largest difference of a result, over that result's largest size. Each time is taken
in fresh processes, the two checkouts in turns.
"""

import json
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from benchmarks import side_by_side
from benchmarks.harness import Figure, run_python

# A ratio moves by this much between runs of the same code.
_NOISE = 1.1


def run(quick: bool) -> Iterator[Figure]:
    if "PPJAX_RELEASE" not in os.environ:
        print("skipped: set PPJAX_RELEASE to the checkout of a release", file=sys.stderr)
        return
    folders = Path(os.environ["PPJAX_RELEASE"]).resolve(), Path(__file__).resolve().parents[2]

    def each(*arguments: object) -> Iterator[str]:
        for folder in folders:
            command = [side_by_side.__file__, *arguments]
            yield run_python(command, {"PYTHONPATH": str(folder)}).output

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "results.npz")
        word = "warming" if quick else ""
        gaps = differences(*(dict(np.load(path)) for _ in each("results", path, word)))
    worst = max(gaps, key=gaps.__getitem__)
    yield Figure(f"largest difference in {len(gaps)} cases ({worst})", gaps[worst], at_most=1e-10)
    for name in ["one solve"] if quick else side_by_side.TIMED:
        rounds = [list(map(json.loads, each("time", name))) for _ in range(1 if quick else 3)]
        (first_then, then), (first_now, now) = np.median(rounds, axis=0)
        yield Figure(f"{name}: time over the release's", now / then, at_most=_NOISE)
        compiling = (first_now - now) / (first_then - then)
        yield Figure(f"{name}: compiling", compiling, "", None, first_now - now, at_most=_NOISE)


def differences(then: Mapping[str, np.ndarray], now: Mapping[str, np.ndarray]) -> dict[str, float]:
    """By case. A NaN on either side counts as infinite."""
    gaps: dict[str, float] = {}
    for key, found in now.items():
        case, wanted = key.split("|")[0], then[key].astype(float)
        gap = np.abs(found - wanted).max() / (np.abs(wanted).max() or 1)
        gaps[case] = max(gaps.get(case, 0), np.nan_to_num(gap, nan=np.inf))
    return gaps
