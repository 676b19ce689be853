"""What ppjax raises and warns, and the wording that its messages share."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """The input is at fault. The message names the cause and the remedy.

    Example:
        >>> import ppjax as pp
        >>> try:
        ...     pp.load_model("lotka-volterra").with_values(hares=10)
        ... except pp.InputError as error:
        ...     print("Did you mean 'hare'?" in str(error))
        True
    """


class ComputationError(RuntimeError):
    """The input was acceptable, but the computation failed."""


class PpjaxWarning(UserWarning):
    """A result exists, but there is something to know before relying on it."""


def warn(message: str) -> None:
    """Give a `PpjaxWarning` that points at the user's line, however deep in ppjax it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ppjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PpjaxWarning, stacklevel=level)


def shorten(text: object, limit: int = 60) -> str:
    """Quote a user's text for a message, cut to a readable length."""
    quoted = repr(text)
    return quoted if len(quoted) <= limit else quoted[: limit - 3] + "..."


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name)[:100].casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    offered = listed(choices) or "(none)"
    return InputError(f"unknown {what} {shorten(name)}.{hint} Choose from: {offered}.")


def listed(names: Sequence[str]) -> str:
    """Join the first few names, since all of a community's would flood a message."""
    return ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")


@contextmanager
def located(place: str | None) -> Iterator[None]:
    """Put `place` (a file, a key, a flag) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs the package {module.split('.')[0]!r}, which is not installed. "
            f'In the ppjax folder, run: pip install ".[{extra}]"'
        ) from None
