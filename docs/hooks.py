"""What MkDocs needs beyond its settings."""

import html
import inspect
import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_FENCED = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)
_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The pages fence their equations as GitHub reads them."""
    return _FENCED.sub(r"$$\n\1$$", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which browsers draw with no script and no network."""

    def drawn(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _MARKED.sub(drawn, content)


class Docstrings(griffe.Extension):
    """What the reader of docstrings cannot take from the source as it stands."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if isinstance(obj, griffe.Function) and obj.docstring and _takes_settings(obj):
            _spell_out_settings(obj, obj.docstring)
        # An example is shown as code only under the plural heading.
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def _takes_settings(function: griffe.Function) -> bool:
    return any(str(decorator.value) == "takes_settings" for decorator in function.decorators)


def _spell_out_settings(function: griffe.Function, docstring: griffe.Docstring) -> None:
    """A run's settings join a function's signature and docstring only when it is imported."""
    imported = griffe.dynamic_import(function.path)
    docstring.value = inspect.getdoc(imported) or ""
    del function.parameters["settings"]
    kind = griffe.ParameterKind.keyword_only
    for name, parameter in inspect.signature(imported).parameters.items():
        if name not in function.parameters:
            annotation = str(parameter.annotation)
            function.parameters.add(
                griffe.Parameter(name, annotation=annotation, kind=kind, default="None")
            )
