import ast

import pytest
from helpers import ROOT

PACKAGE = ROOT / "src/vkoga2l"
FROM_THE_BOTTOM = [
    "numerics",
    "data",
    "model",
    "reporting",
    "training",
    "configuration",
    "estimator",
    "commands",
]
BARRED = {
    "numerics": {"numpy", "lightning"},
    "data": {"torch", "lightning"},
    "model": {"lightning"},
    "reporting": {"lightning"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("room", FROM_THE_BOTTOM[:5])
def test_imports_point_down(room):
    above = set(FROM_THE_BOTTOM[FROM_THE_BOTTOM.index(room) + 1 :])
    barred = above | BARRED.get(room, set()) | {"hydra", "omegaconf"}
    used = {
        name[1] if name[0] == "vkoga2l" else name[0]
        for path in (PACKAGE / room).rglob("*.py")
        for name in imports(path)
    }
    assert used
    assert not used & barred
