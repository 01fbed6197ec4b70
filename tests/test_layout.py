import ast
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

SOURCE = ROOT / "src/vkoga2l"
# compat is at no level: it imports what it converts to, and any package may import it.
FROM_THE_BOTTOM = [
    "settings",
    "numerics",
    "tables",
    "data",
    "problem",
    "model",
    "decisions",
    "surrogate",
    "reporting",
    "engine",
    "fitting",
    "jobs",
    "study",
]
TOP = {"commands", "estimator"}
BARRED = {
    "settings": {"torch", "lightning"},
    "numerics": {"numpy", "lightning"},
    "tables": {"torch", "lightning", "numerics"},
    "data": {"torch", "lightning", "numerics"},
    "problem": {"torch", "lightning", "numerics"},
    "model": {"lightning"},
    "decisions": {"lightning"},
    "surrogate": {"lightning"},
    "reporting": {"lightning"},
    "engine": {"model", "decisions", "surrogate", "reporting", "data", "tables"},
    "fitting": {"reporting"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", FROM_THE_BOTTOM)
def test_imports_point_down(package):
    above = set(FROM_THE_BOTTOM[FROM_THE_BOTTOM.index(package) + 1 :]) | TOP
    barred = (
        above | BARRED.get(package, set()) | ({"hydra"} if package == "settings" else {"hydra", "omegaconf"})
    )
    used = {
        name.removeprefix("vkoga2l.").split(".")[0]
        for path in [*(SOURCE / package).rglob("*.py"), *SOURCE.glob(f"{package}.py")]
        for name in imports(path)
    }
    assert used
    assert not used & barred


def test_no_files_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCE.rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys()
        for module, path in paths.items()
    }
    # The package itself only names the public classes, on first use.
    graph["vkoga2l"] = set()
    assert "vkoga2l.numerics.kernels" in graph["vkoga2l.numerics.pairwise"]
    assert set(TopologicalSorter(graph).static_order()) == paths.keys()


def syntax_trees():
    paths = {path.relative_to(SOURCE).as_posix(): path for path in sorted(SOURCE.rglob("*.py"))}
    return {name: ast.parse(path.read_text()) for name, path in paths.items()}


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in syntax_trees().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(name)
    assert homes["Predictor"] == ["model/predictor.py"]
    assert not {name: files for name, files in homes.items() if len(files) > 1}


def test_nothing_is_called_own():
    """Variables, arguments, attributes and functions are named for what they hold."""
    found = [
        f"{name}:{node.lineno}"
        for name, tree in syntax_trees().items()
        for node in ast.walk(tree)
        for field in ("id", "arg", "attr", "name")
        if str(getattr(node, field, "")).strip("_").split("_")[0] == "own"
    ]
    assert not found


def test_no_decision_reads_the_terms_of_the_variance():
    found = [
        f"{name}:{node.lineno}"
        for name, tree in syntax_trees().items()
        for node in ast.walk(tree)
        if name.startswith(("decisions/", "study/"))
        and getattr(node, "attr", "") in ("variance_terms", "role")
    ]
    assert not found


def test_every_package_is_placed_and_has_its_tests():
    folders = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    assert folders == {*FROM_THE_BOTTOM, "commands", "compat"} - {"surrogate"}
    assert all(any((ROOT / "tests" / package).glob("test_*.py")) for package in folders)
