import ast
from pathlib import Path

import ppjax as pp

PACKAGE = Path(pp.__file__).parent
LAYERS = [
    {"errors", "files"},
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
