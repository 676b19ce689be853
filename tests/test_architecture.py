import ast
import functools
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import ppjax as pp

PACKAGE = Path(pp.__file__).parent
LAYERS = [
    {"errors", "files", "paths"},
    {"tables"},
    {"model"},
    {"engine"},
    {"ensemble", "analysis", "calibration", "surrogate"},
    {"plots"},
    {"papers"},
    {"cli", "__init__", "__main__"},
]


def test_imports_run_one_way():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    edges = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ppjax."):
                edges.add((own, node.module.split(".")[1]))
    assert [edge for edge in edges if depth[edge[0]] < depth[edge[1]]] == []
    assert [(a, b) for a, b in edges if a != b and (b, a) in edges] == []


def modules(package):
    """Each module's syntax tree, by its dotted name."""
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        yield name, ast.parse(path.read_text(encoding="utf-8"))


@functools.cache
def import_graph(package):
    """What each module imports, inside functions and for type checkers too."""
    trees = dict(modules(package))
    known = {name.removesuffix(".__init__"): name for name in trees}
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {known.get(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                above = name.split(".")[: -node.level] if node.level else []
                base = ".".join(filter(None, [*above, node.module]))
                graph[name] |= {known.get(f"{base}.{a.name}", known.get(base)) for a in node.names}
    return {name: imported - {None} for name, imported in graph.items()}


def test_no_modules_import_each_other_in_a_circle():
    # The public names are loaded on first use, so importing the package imports none of them.
    graph = import_graph(PACKAGE) | {"ppjax.__init__": set()}
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "back",
    ["import p.a", "def f():\n from p import a", "if TYPE_CHECKING:\n from .a import A"],
)
def test_a_hidden_circle_is_seen(back, tmp_path):
    (tmp_path / "p").mkdir()
    for name, text in {"a": "from p.b import B", "b": "from . import c", "c": back}.items():
        (tmp_path / "p" / f"{name}.py").write_text(text)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path / "p")).prepare()


def test_the_parts_of_analysis_import_one_way():
    parts = ["field", "equilibria", "spectra", "branches"]

    def depth(module):
        part = module.split(".")[2]
        return parts.index(part) if part in parts else len(parts)

    for name, imported in import_graph(PACKAGE).items():
        if name.startswith("ppjax.analysis."):
            inside = [other for other in imported if other.startswith("ppjax.analysis.")]
            assert [other for other in inside if depth(other) > depth(name)] == [], name


def test_one_name_for_one_class():
    nodes = [node for _, tree in modules(PACKAGE) for node in ast.walk(tree)]
    classes = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    # The engine's table of weights shares its name with a user's table.
    assert {name for name, count in classes.items() if count > 1} == set()
    aliases = [node for node in nodes if isinstance(node, ast.alias) and node.name in classes]
    assert [alias.name for alias in aliases if alias.asname not in (None, alias.name)] == []
