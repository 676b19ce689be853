"""A run's settings, declared and documented once for every function that runs a model.

Such a function ends in `**settings: Unpack[Settings]`, or in a shorter record if only those apply.
It is decorated with `takes_settings`, and hands them on to `make_plan`, which checks them.

A new setting is a line in the first record that it applies to, and one in `cli/flags.py`. The
command reads this module before it loads JAX.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypedDict, TypeVar, get_args

from ppjax.errors import unknown

if TYPE_CHECKING:
    from ppjax.model.model import Model

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# A model's [time] section holds these.
IN_THE_MODEL = ("start", "end", "step", "method", "rtol", "atol")


class SpanSettings(TypedDict, total=False):
    """For what looks at a model over time, but takes no steps."""

    end: Annotated[float | None, "replaces the model's own end."]


class StepSettings(SpanSettings, total=False):
    """For what needs a fixed step."""

    step: Annotated[float | None, "replaces the model's own. It shrinks to reach the end exactly."]
    method: Annotated[str | None, "replaces the model's own. The manual has a table of them."]
    memory_tolerance: Annotated[
        float | None,
        "the relative error of the fast memory's kernel: 1e-8 by default, and 0 for the full sum.",
    ]
    max_delay: Annotated[
        float | None,
        "the longest delay to store the past for. By default the whole run, for a delay that "
        "depends on states; for a traced one, twice the longest given as a plain number.",
    ]
    max_shape: Annotated[
        float | None,
        "the largest shape in `past(...)`. For a traced one, by default twice the largest given "
        "as a plain number, and at least 16.",
    ]


class ToleranceSettings(StepSettings, total=False):
    """For fits and networks, which take a tolerance too, but set their own limits."""

    rtol: Annotated[
        float | None,
        "every number returned is within `atol` plus `rtol` times its state's largest size. ppjax "
        "then chooses the step, and the method unless one is named; `step` only spaces the rows. "
        "With neither a step nor a tolerance, it is 1e-6. In space it bounds the error in time, "
        "not that of the cells.",
    ]
    atol: Annotated[float | None, "the error that is allowed besides `rtol`'s; 0 by default."]


class Settings(ToleranceSettings, total=False):
    """Every setting of a run. One that is absent, or None, is the model's own or the default."""

    max_steps: Annotated[int | None, "the most steps of a run under a tolerance; 2^20 by default."]
    precision: Annotated[str | None, '"float64", which is the default, or "float32".']


def takes_settings(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Spell out the record in a function's `**settings`, in its signature and its docstring.

    Any other keyword is refused, and the function is given only the settings that are not None.
    A setting that it describes under its own `Args` keeps that description.
    """
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    (record,) = get_args(rest.annotation)
    declared = {name: get_args(entry) for name, entry in record.__annotations__.items()}
    added = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=kind)
        for name, (kind, _) in declared.items()
    ]
    signature = signature.replace(parameters=[*own, *added])

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> _Result:
        for name in keywords.keys() - signature.parameters.keys():
            error = unknown("argument", name, signature.parameters)
            raise TypeError(f"{function.__name__}(): {error}")
        given = {k: v for k, v in keywords.items() if v is not None or k not in declared}
        return function(*arguments, **given)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    descriptions = {name: text for name, (_, text) in declared.items()}
    checked.__doc__ = _add_descriptions(inspect.getdoc(function) or "", descriptions)
    return checked


def _add_descriptions(docstring: str, descriptions: Mapping[str, str]) -> str:
    head, returns, tail = docstring.partition("Returns:\n")
    described = ", ".join(re.findall(r"^    ([\w, ]+):", head, re.MULTILINE)).split(", ")
    entries = [
        textwrap.fill(f"{name}: {text}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in descriptions.items()
        if name not in described
    ]
    return "\n".join([head.rstrip(), "", "Keyword Args:", *entries, "", returns + tail])


def write_into_model(model: "Model", settings: Mapping[str, Any]) -> tuple["Model", dict[str, Any]]:
    """Return the model with those of the settings that it can hold, and the rest of them."""
    held = {name: value for name, value in settings.items() if name in IN_THE_MODEL}
    return model.with_settings(**held), {k: v for k, v in settings.items() if k not in held}
