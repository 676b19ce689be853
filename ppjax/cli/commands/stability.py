"""`ppjax stability`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

import ppjax
from ppjax.cli import options
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.reporting import print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import SpanSettings
from ppjax.errors import listed
from ppjax.files import write_figure

if TYPE_CHECKING:
    from ppjax.analysis.stability import Equilibrium, Stability
    from ppjax.analysis.well_posedness import WellPosedness

_MOST_EIGENVALUES = 6
# Stable equilibria are listed however many there are.
_MOST_ROWS, _MOST_ROWS_OF_MANY_STATES = 64, 12
_MOST_COMMUNITIES, _DENSITIES_IN_A_LINE = 3, 5


@takes_model(SpanSettings)
def stability(
    run: ModelFlags,
    at: Annotated[
        str | None, options.option("TIME", "Hold rates that depend on time at this one.")
    ] = None,
    starts: Annotated[
        int | None, options.option("N", "Starts of the search. Default: 2048, or fewer if large.")
    ] = None,
    well_posedness: Annotated[
        bool,
        typer.Option("--well-posedness", help="Also estimate the contraction condition."),
    ] = False,
    box: Annotated[
        list[str] | None,
        options.option("STATE=LO:HI", "The box of those estimates, which it turns on."),
    ] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find the non-negative equilibria, and judge each by its operator's rule."""
    model = run.model
    limits, time = options.intervals("--box", box), options.optional_number("--at", at)
    with computing():
        estimates = ppjax.well_posedness(model, limits) if well_posedness or limits else None
        result = ppjax.stability(model, at=time, starts=starts)
    if plot is not None:
        from ppjax.plots.stability import plot_stability

        write_figure(plot, plot_stability(result, run.title()))
    if as_json:
        print_json(
            result.to_dict() | ({"well_posedness": estimates.to_dict()} if estimates else {})
        )
        return
    _print_equilibria(result)
    if estimates is not None:
        _print_estimates(estimates)


def _print_equilibria(result: "Stability") -> None:
    from ppjax.analysis.stability import stable_first
    from ppjax.analysis.wording import state_columns, tally

    ranked = stable_first(result)
    states = state_columns(ranked[0].state) if ranked else {}
    is_summary = bool(ranked) and len(states) < len(ranked[0].state)
    stable = sum(e.stable is True for e in ranked)
    shown = ranked[: max(_MOST_ROWS_OF_MANY_STATES if is_summary else _MOST_ROWS, stable)]
    rows = [_row(number, e) for number, e in enumerate(shown, start=1)]
    if rows:
        header = ("", *states, "verdict", "frozen orders", "critical order", "eigenvalues")
        used = [k for k in range(len(header)) if any(row[k] != "" for row in rows)]
        print_table([header[k] for k in used], ([row[k] for k in used] for row in rows))
    else:
        print("No non-negative equilibrium was found.")
    if rest := ranked[len(shown) :]:
        print(
            f"{len(rest):,} of {len(ranked):,} equilibria are left out "
            f"({tally(e.stable for e in rest)}). --json has them all."
        )
    if is_summary:
        _print_densities(shown[: min(max(stable, 1), _MOST_COMMUNITIES)])
    print()
    remarks: dict[str, list[str]] = {}
    for number, equilibrium in enumerate(shown, start=1):
        for remark in (*equilibrium.notes, *_turing(equilibrium)):
            remarks.setdefault(remark, []).append(str(number))
    for remark, numbers in remarks.items():
        print(f"{', '.join(numbers)}: {remark}")
    if result.rule != "none":
        print(f"The rule for {result.rule}.")
    print("\n".join(result.notes))


def _print_densities(equilibria: list["Equilibrium"]) -> None:
    for number, equilibrium in enumerate(equilibria, start=1):
        cells = [f"{name} = {value:.6g}" for name, value in equilibrium.state.items() if value]
        if cells:
            print(f"\nThe species present in {number} (--json has every equilibrium's):")
            cells += [""] * (-len(cells) % _DENSITIES_IN_A_LINE)
            first, *rest = zip(*[iter(cells)] * _DENSITIES_IN_A_LINE, strict=True)
            print_table(first, rest)


def _row(number: int, equilibrium: "Equilibrium") -> tuple[object, ...]:
    from ppjax.analysis.wording import VERDICTS, state_columns

    upper = [z for z in equilibrium.eigenvalues if z.imag >= 0]
    shown = [f"{z.real:.5g}" + (f"+/-{z.imag:.5g}i" if z.imag else "") for z in upper]
    if more := sum(2 if z.imag else 1 for z in upper[_MOST_EIGENVALUES:]):
        shown[_MOST_EIGENVALUES:] = [f"and {more} more"]
    return (
        number,
        *state_columns(equilibrium.state).values(),
        VERDICTS[equilibrium.stable],
        equilibrium.frozen or "",
        "" if equilibrium.critical_order is None else equilibrium.critical_order,
        ", ".join(shown),
    )


def _turing(equilibrium: "Equilibrium") -> Iterable[str]:
    relation = equilibrium.dispersion
    if relation is not None and relation.turing:
        k = relation.wavenumbers[relation.unstable]
        fastest = relation.growth[relation.unstable].argmax()
        yield (
            f"Turing instability: uniform disturbances decay, but wavenumbers from {k.min():.5g} "
            f"to {k.max():.5g} grow, most of all {k[fastest]:.5g} "
            f"(mode {relation.modes[relation.unstable][fastest].tolist()})."
        )


def _print_estimates(estimates: "WellPosedness") -> None:
    box = listed([f"{state} {low:g} to {high:g}" for state, (low, high) in estimates.box.items()])
    print(f"\nWell-posedness for t from {estimates.start:g} to {estimates.end:g}, and {box}:")
    rows = {
        "Lipschitz constant L": estimates.lipschitz,
        "operator's factor Phi": estimates.factor,
        "L * Phi": estimates.contraction,
        "L * Phi < 1": "holds" if estimates.holds else "fails",
        "holds until t": estimates.holds_until,
        "Ulam-Hyers constant": estimates.ulam_hyers,
    }
    print_table(("figure", "estimate"), ((k, "none" if v is None else v) for k, v in rows.items()))
    print("\n".join(estimates.notes))
