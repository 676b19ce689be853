"""What MkDocs needs beyond its settings."""

import html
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


class Examples(griffe.Extension):
    """The reader of docstrings shows an example as code only under the plural heading."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
