import ast
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "src/vkoga2l"
FROM_THE_BOTTOM = [
    "settings",
    "numerics",
    "tables",
    "data",
    "model",
    "reporting",
    "engine",
    "fitting",
    "runs",
]
TOP = {"commands", "estimator"}
BARRED = {
    "settings": {"torch", "lightning"},
    "numerics": {"numpy", "lightning"},
    "tables": {"torch", "lightning", "numerics"},
    "data": {"torch", "lightning", "numerics"},
    "model": {"lightning"},
    "reporting": {"lightning"},
    "engine": {"model", "reporting", "data", "tables"},
    "fitting": {"reporting"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("room", FROM_THE_BOTTOM)
def test_imports_point_down(room):
    above = set(FROM_THE_BOTTOM[FROM_THE_BOTTOM.index(room) + 1 :]) | TOP
    barred = above | BARRED.get(room, set()) | ({"hydra"} if room == "settings" else {"hydra", "omegaconf"})
    used = {
        name.removeprefix("vkoga2l.").split(".")[0]
        for path in (PACKAGE / room).rglob("*.py")
        for name in imports(path)
    }
    assert used
    assert not used & barred


def test_no_files_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys()
        for module, path in paths.items()
    }
    # The package itself only names the public classes, on first use.
    graph["vkoga2l"] = set()
    assert "vkoga2l.numerics.kernels" in graph["vkoga2l.numerics.pairwise"]
    assert set(TopologicalSorter(graph).static_order()) == paths.keys()


def test_every_room_has_its_tests_and_every_folder_is_a_room():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {*FROM_THE_BOTTOM, "commands"}
    assert all(any((ROOT / "tests" / room).glob("test_*.py")) for room in folders)
