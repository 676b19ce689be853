"""The arguments that commands share, and their parsing."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.models import ArgumentInfo, OptionInfo

import ppjax
from ppjax.errors import InputError, located, shorten
from ppjax.files import check_writable
from ppjax.paths import user_path

if TYPE_CHECKING:
    import numpy as np

MAX_AXIS_VALUES = 10_000_000
# Not the comma of min(1, 2).
_BETWEEN_ENTRIES = re.compile(r",(?![^()]*\))")


def option(metavar: str, help: str) -> OptionInfo:
    return typer.Option(metavar=metavar, help=help)


def path_option(metavar: str, help: str) -> OptionInfo:
    """A path, parsed from the text as typed, in which ./~ still differs from ~."""
    return typer.Option(metavar=metavar, help=help, parser=user_path)


def path_argument(metavar: str, help: str) -> ArgumentInfo:
    return typer.Argument(metavar=metavar, help=help, parser=user_path)


def output_option(metavar: str, help: str, *suffixes: str) -> OptionInfo:
    """A file to write, which is refused as it is parsed if it must not be written."""

    def check(path: Path | None) -> Path | None:
        return path and check_writable(path, *suffixes)

    return typer.Option(metavar=metavar, help=help, parser=user_path, callback=check)


def table_option(help: str) -> OptionInfo:
    return output_option("FILE.csv", help, ".csv")


Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help='Set a parameter or an initial value: K=5, "A[0,1]=0.3", or r=1,2,3 for a vector.',
    ),
]
Every = Annotated[int | None, option("K", "Keep every K-th step and the last.")]
Times = Annotated[str | None, option("VALUES", "Keep these times: 1,2,5 or LO:HI:COUNT.")]
Ranges = Annotated[list[str], option("NAME=LO:HI", "A range. Repeatable.")]
VARY = option(
    "NAME=VALUES", "NAME=LO:HI:COUNT or NAME=1,2,5; with --samples, NAME=LO:HI. Repeatable."
)
Samples = Annotated[int | None, option("N", "Draw a Sobol design of N members.")]
TableOrStore = Annotated[
    Path | None, path_option("FILE", "A .csv table, or a .zarr store that can be resumed.")
]
Events = Annotated[
    list[str] | None, option("NAME=STATE<LEVEL", "Record when a state first is < or > a level.")
]
Scheduler = Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")]
Seed = Annotated[int, option("N", "The seed of all random choices.")]
Check = Annotated[
    bool | None,
    typer.Option(
        "--check/--no-check",
        help="Estimate a fixed step's error in full, or not at all. By default a quick estimate "
        "warns if it is large.",
    ),
]
NoCheck = Annotated[bool, typer.Option("--no-check", help="Do not estimate a fixed step's error.")]
Plot = Annotated[Path | None, output_option("FILE.png", "Draw the result.", ".png", ".svg", ".pdf")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def number(flag: str, text: str) -> float:
    from ppjax.model.vocabulary import finite_number

    with located(flag):
        try:
            return finite_number(text)
        except InputError:
            raise InputError(
                f"{shorten(text)} is not a finite number. Write one such as 0.5, 1e-3 or 2^-6."
            ) from None


def optional_number(flag: str, text: str | None) -> float | None:
    return None if text is None else number(flag, text)


def tidy_name(name: str) -> str:
    """`A[0,1]` for `A[0, 1]`."""
    from ppjax.model.arrays import element_name, split_name

    return element_name(*split_name(name.strip()))


def names(text: str) -> list[str]:
    """The names in a list such as `r,A[0,1]`."""
    from ppjax.tables.headings import name_list

    return list(map(tidy_name, name_list(text)))


def assignments(
    flag: str, entries: Sequence[str] | None, form: str, as_typed: bool = False
) -> Iterator[tuple[str, str]]:
    """The two sides of each NAME=... entry. A name that may hold a label is kept `as_typed`."""
    seen = set()
    for entry in entries or ():
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {shorten(entry)}: write it as {form}.")
        if (name := name if as_typed else tidy_name(name)) in seen:
            raise InputError(f"{flag}: {name} is given twice. Keep one.")
        seen.add(name)
        yield name, value


def set_values(entries: Sequence[str] | None) -> dict[str, Any]:
    pairs = assignments("--set", entries, "NAME=VALUE")
    return {name: _numbers(f"--set {name}", value) for name, value in pairs}


def _numbers(flag: str, text: str) -> float | list[float] | list[list[float]]:
    """One number, a vector as `1,2,3` or `[1, 2, 3]`, or a matrix as `[[1, 2], [3, 4]]`."""
    from ppjax.tables.headings import name_list

    def entries(row: str) -> list[str]:
        return _BETWEEN_ENTRIES.split(row[1:-1] if row[:1] + row[-1:] == "[]" else row)

    if text.startswith("[") and text[1:].lstrip().startswith("[") and text.endswith("]"):
        return [[number(flag, each) for each in entries(row)] for row in name_list(text[1:-1])]
    values = [number(flag, each) for each in entries(text)]
    return values if len(values) > 1 else values[0]


def check_lists(values: Mapping[str, object], arrays: Collection[str]) -> None:
    """Refuse a list for any but the `arrays`, since it would be taken for members or a field."""
    for name, value in values.items():
        if isinstance(value, list) and name not in arrays:
            raise InputError(
                f"--set {name}: a list is for a whole vector or matrix. Write one number, "
                "with a decimal point, such as 0.5."
            )


def value_list(flag: str, text: str) -> "np.ndarray":
    """The values of `LO:HI:COUNT` or of `1,2,5`."""
    import numpy as np

    if ":" not in text:
        return np.array([number(flag, part) for part in text.split(",")])
    parts = text.split(":")
    if len(parts) != 3:
        raise InputError(
            f"{flag}: write LO:HI:COUNT or a list such as 1,2,5, not {shorten(text)}. "
            "LO:HI alone is for a drawn design (sweep --samples N)."
        )
    low, high, count = (number(flag, part) for part in parts)
    if not count.is_integer() or not 1 <= count <= MAX_AXIS_VALUES:
        raise InputError(
            f"{flag}: COUNT must be a whole number from 1 to the limit of {MAX_AXIS_VALUES:,}, "
            f"not {count:g}."
        )
    return np.linspace(low, high, int(count))


def kept_times(text: str | None) -> "np.ndarray | None":
    return None if text is None else value_list("--times", text)


def interval(flag: str, text: str) -> tuple[float, float]:
    """The ends of `LO:HI`."""
    ends = [number(flag, part) for part in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"{flag}: write LO:HI with LO below HI, not {shorten(text)}.")
    return ends[0], ends[1]


def intervals(flag: str, entries: Sequence[str] | None) -> dict[str, tuple[float, float]]:
    pairs = assignments(flag, entries, "NAME=LO:HI")
    return {name: interval(f"{flag} {name}", text) for name, text in pairs}


def varied(entries: Sequence[str] | None, samples: int | None = None) -> dict[str, Any]:
    """The values of each `--vary`, or its range if a design is drawn."""
    pairs = assignments("--vary", entries, "NAME=LO:HI:COUNT or NAME=1,2,5")
    read = value_list if samples is None else interval
    return {name: read(f"--vary {name}", text) for name, text in pairs}


def events(model: "ppjax.Model", entries: Sequence[str] | None) -> dict[str, "ppjax.Reduction"]:
    """The reduction that records each `--event`."""
    found = {}
    for name, condition in assignments("--event", entries, "NAME=STATE<LEVEL, in quotes"):
        state, sign, level = condition.partition("<" if "<" in condition else ">")
        if not sign:
            raise InputError(f"--event {name}: write NAME=STATE<LEVEL or >LEVEL, in quotes.")
        side = {"below" if sign == "<" else "above": number(f"--event {name}", level)}
        with located(f"--event {name}"):
            found[name] = ppjax.first_crossing(model, tidy_name(state), **side)
    return found
