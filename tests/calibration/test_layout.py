from tests.test_architecture import PACKAGE, import_graph

PARTS = ["data", "unknowns", "likelihood", "solving", "filtering", "search", "uncertainty"]


def test_the_parts_of_calibration_import_one_way():
    def depth(module):
        part = module.split(".")[2]
        return PARTS.index(part) if part in PARTS else len(PARTS)

    inside = {name for name in import_graph(PACKAGE) if name.startswith("ppjax.calibration.")}
    edges = [(name, other) for name in inside for other in import_graph(PACKAGE)[name] & inside]
    assert {depth(name) for name, _ in edges} >= set(range(len(PARTS)))
    assert [(name, other) for name, other in edges if depth(other) > depth(name)] == []
