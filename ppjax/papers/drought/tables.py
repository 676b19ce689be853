"""Tables 2 to 5 and the trajectories, by the paper's update and by its stated equation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ppjax.model.model import Model
from ppjax.model.parts import Operator
from ppjax.papers.common import Case, Paths, converge, label, labelled
from ppjax.papers.report import Report, listed
from ppjax.plots.cases import plot_compared, plot_in_three_dimensions

# N1, N2 and P at t = 12, as printed.
_PRINTED = {
    "Table 2": [
        (24553, 1139, 4898),
        (24461, 984, 5639),
        (24333, 844, 6536),
        (24167, 718, 7631),
        (23390, 605, 8974),
    ],
    "Table 3": [
        (2826, 512, 2529),
        (2397, 407, 2694),
        (1925, 308, 2862),
        (1398, 212, 3026),
        (794, 117, 3169),
    ],
    "Table 4": [
        (21369, 8563, 799),
        (6643, 5063, 927),
        (1621, 3070, 780),
        (407, 2119, 658),
        (133, 1717, 582),
    ],
    "Table 5": [
        (23183, 3759, 1548),
        (5745, 2150, 1354),
        (830, 880, 955),
        (104, 416, 747),
        (13, 303, 643),
    ],
    "Figures 4 and 5": [(24048, 649, 8403), (1047, 155, 3116)],
}
_AMPLITUDES, _DROUGHTS = (0.91, 0.81, 0.71, 0.61, 0.51), (0.1, 0.2, 0.3, 0.4, 0.5)
_CASES = {
    "Table 2": [{"A": amplitude, "gamma": 0.1} for amplitude in _AMPLITUDES],
    "Table 3": [{"A": amplitude, "gamma": 0.2} for amplitude in _AMPLITUDES],
    "Table 4": [{"A": 0.85, "gamma": gamma} for gamma in _DROUGHTS],
    "Table 5": [{"A": 0.75, "gamma": gamma} for gamma in _DROUGHTS],
    "Figures 4 and 5": [{"A": 0.55, "gamma": gamma} for gamma in _DROUGHTS[:2]],
    "network": [{"A": 1.0, "gamma": 0.17}],
}
# Their captions give a constant order, and their text the variable one.
_CONSTANT = ("Table 4", "Table 5")
_END, _STEPS = 12.0, 240
# The tables have five digits at most, and the order's kinks make more of them dear.
_RTOL, _MAX_STEPS = 1e-5, 2**16


def memoryless_update(model: Model, cases: Sequence[Case], varying: bool, steps: int) -> Paths:
    """y[n+1] = y[n] + step^order(t[n]) f(y[n]). It converges to nothing, and is no solver."""
    step = _END / steps

    def member(values: dict[str, Array]) -> Array:
        own = model.with_values(**values)

        def advance(y: Array, t: Array) -> tuple[Array, Array]:
            order = values["A"] * (jnp.abs(jnp.sin(t)) if varying else 1)
            return y + step**order * own.rates(t, y), y

        return jax.lax.scan(advance, own.initial_state(), step * jnp.arange(steps + 1))[1]

    columns = {name: np.array([case[name] for case in cases]) for name in cases[0]}
    return np.asarray(jax.jit(jax.vmap(member))(columns))


def report_tables(report: Report, model: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Report the tables. Return the times and both series of the case that later studies use."""
    times = np.linspace(0, _END, _STEPS + 1)
    owners = np.array([name for name, cases in _CASES.items() for _ in cases])
    cases = [case for own in _CASES.values() for case in own]
    held = np.isin(owners, _CONSTANT)
    constant = [case for case, is_held in zip(cases, held, strict=True) if is_held]
    update = memoryless_update(model, cases, True, _STEPS).copy()
    update[held] = memoryless_update(model, constant, False, _STEPS)
    stated, error = converge(model, cases, times, _RTOL, max_steps=_MAX_STEPS)
    frozen = converge(model.with_settings(operator=Operator("caputo", "A")), constant, times, _RTOL)

    printed = np.array([row for name, rows in _PRINTED.items() if "Table" in name for row in rows])
    exact = int((np.rint(update[: len(printed), -1]) == printed).sum())
    report.findings |= {"entries_exact": exact, "entries": printed.size, "converged": stated[0, -1]}
    report.text(
        "## Tables 2 to 5",
        "Each cell is N1, N2, P at the end. The paper's procedure is the memoryless update "
        f"`y[n+1] = y[n] + Δt^φ(t[n]) f(y[n])` with {_STEPS} steps: it gives **{exact} of the "
        f"{printed.size}** printed entries to the last digit. The stated equation is the "
        f"variable-order Caputo one, with order `A |sin t|`, to rtol {_RTOL:g}. Its largest "
        f"estimated error is {max(error.max(), frozen.error.max()):.1e}.",
    )
    for name, rows in _PRINTED.items():
        places = np.flatnonzero(owners == name)
        columns = {"printed": np.array(rows), "paper's procedure": update[places, -1]}
        columns["stated equation"] = stated[places, -1]
        if name in _CONSTANT:
            columns["Caputo at constant order A"] = frozen.ys[owners[held] == name, -1]
        cells = {key: [listed(row, ".0f") for row in column] for key, column in columns.items()}
        report.text(f"### {name}")
        report.columns({"case": map(label, _CASES[name]), **cells})
        sources = {"paper's procedure": update, "stated equation": stated}
        runs = {
            key: labelled(model, _CASES[name], times, ys[places]) for key, ys in sources.items()
        }
        report.figure(name.lower().replace(" ", "-"), plot_compared(runs, name))
        if name == "Table 4":
            report.figure("phase-portraits", plot_in_three_dimensions(runs, name))
            falls = [1 - ends[3, 0] / ends[1, 0] for ends in list(columns.values())[:3]]
            report.text(
                f"From gamma {_DROUGHTS[1]} to {_DROUGHTS[3]}, N1 falls by {falls[0]:.0%} as "
                f"printed, and by {falls[2]:.0%} in the stated equation."
            )

    counts = [_STEPS // 2, _STEPS, 2 * _STEPS]
    ends = [memoryless_update(model, cases[:1], True, count)[0, -1] for count in counts]
    report.text("## The update does not converge", f"At {label(cases[0])}:")
    refined = [[f"{count} steps", *end.tolist()] for count, end in zip(counts, ends, strict=True)]
    report.table(("", *model.states), [*refined, ["stated equation", *stated[0, -1].tolist()]])
    return times, {"paper's procedure": update[-1], "stated equation": stated[-1]}
