import re
import runpy

import pytest
from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", ["network_layer", "kernel", "loss", "greedy_rule", "penalty"])
def test_an_example_is_short_uses_public_names_and_fits_its_function(name, tmp_path, monkeypatch, capsys):
    path = ROOT / f"examples/{name}.py"
    assert len(path.read_text().splitlines()) <= 40 and not re.search(r"vkoga2l\.|\._[a-z]", path.read_text())
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert float(capsys.readouterr().out.rpartition("nmse")[2]) < 1e-3


@pytest.mark.parametrize(("name", "package"), [("openmdao_component", "openmdao"), ("trust_constr", "scipy")])
def test_an_optimizer_finds_the_lightest_beam(name, package, tmp_path, monkeypatch, capsys):
    pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    _, width, _, height = capsys.readouterr().out.split()
    assert (float(width), float(height)) == pytest.approx((0.6, 2.5**0.5), abs=3e-3)
