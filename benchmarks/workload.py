"""The standard sweep: `warming` over 64 x 64 values of eta and g1, for 6,400 steps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, Timing


class Workload:
    def __init__(self, quick: bool) -> None:
        side, self.end = (4, 1.0) if quick else (64, 100.0)
        self.steps = round(64 * self.end)
        self.model = pp.load_model("warming").with_settings(end=self.end)
        self.axes = {"eta": np.linspace(0.8, 1, side), "g1": np.linspace(0, 0.6, side)}
        self.etas, self.g1s = (x.ravel() for x in np.meshgrid(*self.axes.values(), indexing="ij"))
        self.members = side**2
        # Errors are medians over these members, which every peer can afford.
        self.sample = np.linspace(0, self.members - 1, 6).astype(int)[1:-1]

    def sweep(self, model: pp.Model | None = None, **settings: Any) -> np.ndarray:
        result = pp.sweep(model or self.model, self.axes, **settings)
        return result["final"].values.reshape(self.members, -1)

    def command(self, *flags: str) -> list[Any]:
        """Python's arguments for the whole command, with its table and its plot."""
        vary = [f"--vary={name}={x[0]}:{x[-1]}:{len(x)}" for name, x in self.axes.items()]
        files = ["--out=s.csv", "--plot=s.png"]
        return ["-m", "ppjax", "sweep", "warming", *vary, "--end", self.end, *files, *flags]

    def converged(self, model: pp.Model | None = None) -> np.ndarray:
        """The sample's final states, at a step 64 times shorter."""
        vary = {"eta": self.etas[self.sample], "g1": self.g1s[self.sample]}
        return pp.sweep(model or self.model, vary, paired=True, step=2**-12)["final"].values

    def reference(self, end: float | None = None) -> np.ndarray:
        """Every member's final state, to about 1e-12 in the median."""
        return self.sweep(end=end, step=2**-9, method="adams6", memory_tolerance=1e-12)

    def vmapped(self, function: Callable[..., Any]) -> Callable[[], Any]:
        """Over a dict of all ten parameters."""
        values = {k: np.full(self.members, self.model.values[k]) for k in self.model.parameters}
        values |= {"eta": self.etas, "g1": self.g1s}
        compiled = jax.jit(jax.vmap(function))
        return lambda: compiled(values)

    def rate(
        self, name: str, timing: Timing, error: float | None = None, members: int | None = None
    ) -> Figure:
        cost = 1e9 * timing.seconds / ((members or self.members) * self.steps)
        return Figure(name, cost, "ns", error, timing.compile_seconds or None)


def error_of(found: Any, wanted: np.ndarray) -> float:
    """The median over members of the largest error of a state. A failure is infinite."""
    errors = np.abs(np.asarray(found) - wanted).max(axis=-1)
    return float(np.median(np.nan_to_num(errors, nan=np.inf)))
