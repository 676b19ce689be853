"""MODEL, `--set` and the flags of a run's settings, declared once for every command."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import ppjax
from ppjax.cli import options
from ppjax.engine.setup.settings import IN_THE_MODEL

Command = Callable[..., None]

_METHODS = "adams6, stiff4, moulton6, bdf5, adams, pece, trapezoid, l1, l1-2, adams-bashforth"
# The type of each one's value, what stands for it in the help, and the help.
_FLAGS = {
    "start": (float, "TIME", "The time to start at."),
    "end": (float, "TIME", "The time to end at."),
    "step": (float, "LENGTH", "The step, such as 0.01 or 2^-6."),
    "method": (str, "NAME", f"{_METHODS} or rk4."),
    "memory_tolerance": (float, "SHARE", "The memory's error. Default: 1e-8; 0 for the full sum."),
    "max_delay": (float, "LENGTH", "The longest that a varying delay gets. Default: the run."),
    "max_shape": (float, "SHAPE", "The largest shape to allow for in past(...)."),
    "rtol": (float, "SHARE", "Keep the error within this share of each state's size."),
    "atol": (float, "AMOUNT", "Allow this much error besides. Default: 0."),
    "max_steps": (int, "N", "The most steps of a run under a tolerance."),
    "precision": (str, "NAME", "float64, which is the default, or float32."),
    "transient": (float, "LENGTH", "The time that is left out at the start. Default: half."),
}
_ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A catalogue name, or the path of a model file.")
]


@dataclass(frozen=True)
class ModelFlags:
    """What a command was told of its model and its run. Reading any of it loads JAX."""

    name: str
    values: list[str] | None
    # The settings that were given, as they were typed.
    typed: dict[str, Any]
    # Those that go into the model, and so are not handed on beside it.
    held: Collection[str]

    @functools.cached_property
    def model(self) -> "ppjax.Model":
        """The model, with `--set` and the settings that it holds."""
        from ppjax.model.model import internals

        model, changes = ppjax.load_model(self.name), options.set_values(self.values)
        options.check_lists(changes, internals(model).definition.shapes)
        held = {key: self._read(key) for key in self.typed if key in self.held}
        return model.with_values(**changes).with_settings(**held)

    @property
    def settings(self) -> dict[str, Any]:
        """The other settings, as keywords for the function that runs the model."""
        return {key: self._read(key) for key in self.typed if key not in self.held}

    def title(self, doubtful: int = 0) -> str:
        """A figure's title. It outlives the warnings, so it tells of the doubtful runs in it."""
        doubt = f"Doubtful: the step is too long for {doubtful:,} of these runs. " * bool(doubtful)
        return doubt + (self.model.description or self.name)

    def _read(self, key: str) -> float | str:
        flag, is_number = f"--{key.replace('_', '-')}", _FLAGS[key][0] is float
        return options.number(flag, self.typed[key]) if is_number else self.typed[key]


def takes_model(
    record: type, *others: str, apart: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Give a command MODEL, `--set`, `--start`, and a flag for each setting and each of `others`.

    The `record` is that of the function which the command calls. The command's first parameter
    receives them all, as `ModelFlags`. Those that are `apart` are kept out of the model.
    """
    keys = ["start", *record.__annotations__, *others]
    held = set(IN_THE_MODEL).difference(apart)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def expanded(name: str, values: list[str] | None, **given: Any) -> None:
            typed = {key: text for key in keys if (text := given.pop(key)) is not None}
            command(ModelFlags(name, values, typed, held), **given)

        first, *own = inspect.signature(command).parameters.values()
        shared = {"values": options.Assignments} | {key: _annotation(key) for key in keys}
        parameters = [first.replace(name="name", annotation=_ModelName), *own]
        parameters += [
            first.replace(name=key, default=None, annotation=kind) for key, kind in shared.items()
        ]
        expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        expanded.__annotations__ = {each.name: each.annotation for each in parameters}
        return expanded

    return decorate


@functools.cache
def _annotation(key: str) -> object:
    """A number is taken as text, since it may be an expression such as 2^-6."""
    kind, metavar, help = _FLAGS[key]
    return Annotated[(int if kind is int else str) | None, options.option(metavar, help)]
