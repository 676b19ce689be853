"""`ppjax models`."""

import tomllib
from typing import Annotated

import typer

from ppjax.cli import options
from ppjax.cli.reporting import print_json, print_table
from ppjax.model.catalogue import catalogue_names, catalogue_text


def models(
    name: Annotated[str | None, typer.Argument(help="Print this model's file.")] = None,
    as_json: options.Json = False,
) -> None:
    """List the catalogue, or print one model's file to copy and edit."""
    if name is not None:
        text = catalogue_text(name)
        if as_json:
            print_json({"name": name, "file": text, **tomllib.loads(text)})
        else:
            print(text, end="")
        return
    entries = {
        name: tomllib.loads(catalogue_text(name))["description"] for name in catalogue_names()
    }
    if as_json:
        print_json({"models": [{"name": k, "description": v} for k, v in entries.items()]})
    else:
        print_table(("name", "description"), entries.items())
