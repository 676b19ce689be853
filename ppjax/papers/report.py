"""A Markdown report with its figures, in a folder of its own."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ppjax.files import write_figure, write_text


class Report:
    def __init__(self, folder: Path, with_networks: bool) -> None:
        self.folder, self.with_networks = folder, with_networks
        self.parts: list[str] = []
        # The main computed figures, for programs to read.
        self.findings: dict[str, Any] = {}

    def text(self, *paragraphs: str) -> None:
        self.parts += paragraphs

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text("\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines))

    def columns(self, by_heading: Mapping[str, Iterable[object]]) -> None:
        self.table(list(by_heading), zip(*by_heading.values(), strict=True))

    def figure(self, name: str, figure: Figure) -> None:
        write_figure(self.folder / f"{name}.png", figure)
        self.text(f"![{name.replace('-', ' ')}]({name}.png)")

    def write(self) -> Path:
        write_text(self.folder / "report.md", "\n\n".join(self.parts) + "\n")
        return self.folder / "report.md"


def cell(value: object) -> str:
    if isinstance(value, complex):
        return f"{value.real:.5g} ± {abs(value.imag):.5g}i" if value.imag else f"{value.real:.5g}"
    return f"{value:.6g}" if isinstance(value, float) else str(value).replace("|", "\\|")


def listed(values: Iterable[object], form: str = "") -> str:
    return ", ".join(format(value, form) if form else cell(value) for value in values)
