"""The manual and the notebooks are run as they are written."""

import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import ppjax as pp
from ppjax.engine.setup.support import ALLOWED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in read(p)], ids=lambda page: page.stem)
def test_snippets(page, command):
    names = {}
    for language, title, text in BLOCK.findall(read(page)):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        else:
            # Making the environment and running pytest are what got this test running.
            for arguments in re.findall(r"(?:^|bin/)ppjax (.*)", text.replace("\\\n", ""), re.M):
                result = command(*shlex.split(arguments))
                assert result.code == 0, result.err


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    client = nbclient.NotebookClient(
        nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}
    )
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", read(page))):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", read(path).lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_tables_of_combinations_and_of_public_names_are_complete():
    rows = [line.split("|")[1:-1] for line in read(ROOT / "docs/operators.md").splitlines()]
    header, _, *table = [[cell.strip(" `") for cell in row] for row in rows if len(row) == 9]
    marked = {
        row[0]: {m for m, mark in zip(header, row, strict=True) if mark == "✓"} for row in table
    }
    assert marked == {feature: set(methods) for feature, methods in ALLOWED.items()}
    assert set(pp.__all__) <= set(re.findall(r"`(\w+)", read(ROOT / "docs/reference.md")))
