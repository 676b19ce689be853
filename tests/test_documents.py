"""The manual, the docstrings' examples and the notebooks are run as they are written.

Compiling is nearly all of the cost, so they share a few models and settings, and one process.
"""

import doctest
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ppjax as pp
from ppjax.engine.schemes.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
# It reads the file that the example of the name before it writes.
FOLLOWED_BY = {"train_surrogate": ["load_surrogate"]}
WITHOUT_EXAMPLE = {"ComputationError", "PpjaxWarning", "Solution", "Status"}


def read(page):
    return page.read_text(encoding="utf-8")


def table_under(heading, page):
    section = read(ROOT / "docs" / page).split(f"# {heading}\n")[1]
    lines = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    header, _, *rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]
    return header, rows


# The README runs the standard sweep.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.optimised] * (page == PAGES[0]), id=page.stem)
        for page in PAGES
        if "```" in read(page)
    ],
)
@pytest.mark.slow
def test_snippets(page, command):
    blocks, names = BLOCK.findall(read(page)), {}
    # Every page may use the files of the first.
    for _, title, text in BLOCK.findall(read(ROOT / "docs/index.md")) + blocks:
        if title:
            Path(title).write_text(text)
    for language, _, text in blocks:
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "sh":
            # Making the environment and running pytest are what got this test running.
            for arguments in re.findall(r"(?:^|bin/)ppjax (.*)", text.replace("\\\n", ""), re.M):
                result = command(*shlex.split(arguments))
                assert result.code == 0, result.err


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [cell for cell in json.loads(read(path))["cells"] if cell["cell_type"] == "code"]
    outputs, names = [output for cell in cells for output in cell["outputs"]], {}
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert path.stat().st_size < 100_000
    plt.switch_backend("agg")
    for cell in cells:
        exec(compile("".join(cell["source"]), str(path), "exec"), names)
    assert plt.get_fignums()
    plt.close("all")


@pytest.mark.parametrize(
    "name", sorted(set(pp.__all__).difference(WITHOUT_EXAMPLE, *FOLLOWED_BY.values()))
)
@pytest.mark.slow
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for each in (name, *FOLLOWED_BY.get(name, ())):
        example = doctest.DocTestParser().get_doctest(getattr(pp, each).__doc__, {}, each, None, 0)
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
        assert attempted and not failed


def test_the_site_builds_with_its_equations_and_every_public_name(tmp_path):
    pytest.importorskip("mkdocs")
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    result = subprocess.run(build, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    operators = read(tmp_path / "operators.html")
    assert "<mfrac>" in operators and "\\alpha" not in operators
    assert set(pp.__all__) <= set(re.findall(r'id="ppjax\.(\w+)"', read(tmp_path / "python.html")))


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", read(page))):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", read(path).lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_tables_are_complete():
    tables = runpy.run_path(str(ROOT / "docs/tables.py"))
    assert read(tables["PAGE"]) == tables["current_page"](), "run python docs/tables.py"
    implicit = {row[0]: row[1] == "implicit" for row in table_under("Methods", "operators.md")[1]}
    assert implicit == {name: method.is_implicit for name, method in METHODS.items()}
    assert [int(row[0]) for row in table_under("Status", "accuracy.md")[1]] == list(pp.Status)
    assert set(pp.__all__) <= set(re.findall(r"`(\w+)", read(ROOT / "docs/reference.md")))
