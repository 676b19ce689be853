"""`ppjax reproduce`."""

import importlib
from pathlib import Path
from typing import Annotated

import typer

from ppjax.cli import options
from ppjax.cli.reporting import note, print_json
from ppjax.cli.runtime import computing
from ppjax.errors import unknown
from ppjax.files import check_writable
from ppjax.papers import PAPERS


def reproduce(
    name: Annotated[str | None, typer.Argument(help=f"{', '.join(PAPERS)}. Default: all.")] = None,
    out: Annotated[Path, options.path_option("DIR", "Gets a folder per paper.")] = Path("out"),
    networks: Annotated[bool, typer.Option(help="Train the papers' networks too.")] = True,
    as_json: options.Json = False,
) -> None:
    """Compute each paper's tables and figures again, and write a report."""
    chosen = PAPERS if name is None else (name.casefold().removesuffix("-diffusion"),)
    if chosen[0] not in PAPERS:
        raise unknown("paper", name, PAPERS)
    for paper in chosen:
        for file in (out / paper / "report.md", *(out / paper).glob("*.png")):
            check_writable(file)
    from ppjax.papers.report import Report

    results = {}
    for paper in chosen:
        note(f"computing {paper}")
        report = Report(out / paper, networks)
        with computing():
            importlib.import_module(f"ppjax.papers.{paper}").build(report)
        results[paper] = {"report": str(report.write()), **report.findings}
        if not as_json:
            print(results[paper]["report"])
    if as_json:
        print_json(results)
