"""Which file a user's path means, and keeping a command's outputs off its other files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from ppjax.errors import InputError, shorten

PathLike = str | os.PathLike[str]


class _Files(NamedTuple):
    inputs: list[Path]
    outputs: list[Path]


_COMMAND: ContextVar[_Files | None] = ContextVar("files of the command", default=None)


def user_path(path: PathLike) -> Path:
    """The path with `~` expanded. The result means the same file if it is passed here again."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"{shorten(path)} is not a path. Give a file's name.")
    expanded = Path(os.path.expanduser(path))
    # Path drops the dot of ./~, which would then be taken for the home folder.
    return expanded.absolute() if str(expanded).startswith("~") else expanded


def real_path(path: PathLike) -> Path:
    """The absolute path, through every symbolic link."""
    return Path(os.path.realpath(user_path(path)))


@contextmanager
def outputs_kept_apart() -> Iterator[None]:
    """Inside, an output may be neither an input nor another output, in whichever order they come.

    Readers and the checks of outputs declare their files, so no command has to list them.
    """
    token = _COMMAND.set(_Files([], []))
    try:
        yield
    finally:
        _COMMAND.reset(token)


def declare_input(path: Path) -> None:
    if (files := _COMMAND.get()) is not None:
        for output in files.outputs:
            _keep_input(path, output)
        files.inputs.append(path)


def declare_output(path: Path) -> None:
    if (files := _COMMAND.get()) is not None:
        for source in files.inputs:
            _keep_input(source, path)
        for other in files.outputs:
            if _covers(path, other) or _covers(other, path):
                raise InputError(
                    f"the outputs {other} and {path} are the same file, or one lies in the other. "
                    "Give each a place of its own."
                )
        files.outputs.append(path)


def _keep_input(source: Path, output: Path) -> None:
    if os.path.exists(source) and _covers(output, source):
        harm = "holds" if output.is_dir() else "would replace"
        raise InputError(
            f"the output {output} {harm} {source}, an input of this command. "
            "Choose another name for the output."
        )


def _covers(outer: Path, inner: Path) -> bool:
    """Whether `inner` is `outer` or lies in it, by any link."""
    outer, inner = real_path(outer), real_path(inner)
    places = (inner, *inner.parents)
    if os.path.exists(outer):
        return any(os.path.exists(place) and place.samefile(outer) for place in places)
    # Only a file that exists can show whether its disk tells cases apart.
    return str(outer).casefold() in (str(place).casefold() for place in places)
