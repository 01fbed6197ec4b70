"""What the release with model format 3 adds to the second. Nothing may be taken out of this file."""

from helpers import FIXTURES, metrics_in

from vkoga2l import load


def test_kernel_terms(cli, tmp_path):
    trained = cli("train", "data.rows=20", "effort=low", "logger=none", f"hydra.run.dir={tmp_path}")
    model = load(tmp_path)
    assert metrics_in(tmp_path)["kernel_terms"] == model.n_kernel_terms > model.n_centers
    for shown in (trained, cli("inspect", tmp_path)):
        assert f", {model.n_kernel_terms} kernel terms, " in shown.out
    assert "kernel terms" not in cli("inspect", FIXTURES / "format-1/paper").out
