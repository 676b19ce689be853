"""The commands, and how their failures become exit codes."""

import importlib
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from ppjax import __version__
from ppjax.cli import commands
from ppjax.cli.reporting import note
from ppjax.cli.runtime import silence_false_alarm
from ppjax.errors import ComputationError, InputError
from ppjax.paths import outputs_kept_apart

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in pkgutil.iter_modules(commands.__path__):
    _command = getattr(importlib.import_module(f"{commands.__name__}.{_module.name}"), _module.name)
    if isinstance(_command, typer.Typer):
        app.add_typer(_command, name=_module.name)
    else:
        app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ppjax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve, sweep, analyse and fit population models with memory."""
    silence_false_alarm()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and exit with 0 on success, 1 for a failed computation, 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name such as β must not stop a command whose terminal cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), outputs_kept_apart():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="ppjax")
        except InputError as error:
            _stop(str(error), BAD_INPUT)
        except ComputationError as error:
            _stop(str(error), FAILED)
        except MemoryError:
            _stop("out of memory. Use fewer members, steps or cells.", FAILED)
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            _stop(f"{place}{error.strerror or error}. Check the path and the free space.", FAILED)
        except Exception as error:
            if os.environ.get("PPJAX_DEBUG"):
                raise
            summary = f"{type(error).__name__}: {str(error)[:500]}"
            _stop(f"{summary}\nThat is unexpected. Set PPJAX_DEBUG=1 to see where.", FAILED)


def _stop(message: str, code: int) -> NoReturn:
    note(f"error: {message}")
    sys.exit(code)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    note(f"warning: {message}")
