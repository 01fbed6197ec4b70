"""The README and the guide, as a newcomer follows them: from a wheel, in a folder of their own."""

import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, metrics_in, run

import vkoga2l

pytestmark = pytest.mark.slow
# These lines set up the environment that the tests run in, or start a server.
NOT_RUN = re.compile(r"^(make|source|tensorboard) .*", re.MULTILINE)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    assert (
        run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT).returncode
        == 0
    )
    (wheel,) = folder.glob(f"vkoga2l-{vkoga2l.__version__}-*.whl")
    zipfile.ZipFile(wheel).extractall(folder / "site")
    return folder / "site"


@pytest.fixture
def follow(site, tmp_path):
    """Run a page's shell and Python blocks in order, and give all that they print."""
    for name in ("data", "examples"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "train.py", tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "PYTHONPATH": str(site)}}
    assert str(site) in run([sys.executable, "-c", "import vkoga2l; print(vkoga2l)"], **options).stdout

    def printed_by(page):
        printed = ""
        for language, code in re.findall(
            r"```(sh|python)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL
        ):
            command = (
                ["sh", "-ec", NOT_RUN.sub("", code)] if language == "sh" else [sys.executable, "-c", code]
            )
            result = run(command, **options)
            assert result.returncode == 0, result.stderr
            printed += result.stdout + result.stderr
        return printed

    return printed_by


def test_the_readme(follow, tmp_path):
    follow("README.md")
    assert (pd.read_csv(tmp_path / "outputs/losses/summary.csv").status == "ok").all()
    assert metrics_in(tmp_path / "outputs/first")["test/nmse"] < 1e-3 and (tmp_path / "wing.fmu").exists()


def test_train_and_watch(follow, tmp_path):
    follow("docs/guide/train.md")
    learned = vkoga2l.load(tmp_path / "outputs/f5").inspect()
    np.testing.assert_allclose(np.abs([*learned.directions[0].values()]), 5**-0.5, atol=0.01)
    assert learned.singular_values[0] > 10 * learned.singular_values[1]


def test_sweep(follow, tmp_path):
    assert "learned" in follow("docs/guide/sweep.md")
    assert pd.read_csv(tmp_path / "outputs/sweep/summary.csv").status.tolist() == ["ok"] * 4


def test_extend(follow, tmp_path):
    follow("docs/guide/extend.md")
    assert pd.read_csv(tmp_path / "outputs/mine/summary.csv").status.tolist() == ["ok"] * 2
    assert "The learned activations" in (tmp_path / "outputs/deep/report.html").read_text("utf-8")


def test_fit_a_table(follow, tmp_path):
    assert "good enough to stand in" in follow("docs/guide/table.md")
    found = pd.read_csv(tmp_path / "predictions.csv")
    assert ((found.flow_low < found.flow) & (found.flow < found.flow_high)).all()


def test_drive_a_solver(follow, tmp_path):
    assert "warning" not in follow("docs/guide/solver.md").lower()
    runs = pd.read_csv(tmp_path / "outputs/wing/runs.csv")
    assert len(runs.drop_duplicates(["span", "angle", "section"])) == 24 and (runs.status == "failed").any()
    assert "The best design, as actually run" in (tmp_path / "study.html").read_text("utf-8")


def test_tolerances(follow, tmp_path):
    assert "it must move" in follow("docs/guide/tolerances.md")
    best, robust = (pd.read_csv(tmp_path / name).iloc[0] for name in ("best.csv", "confirmed.csv"))
    # On the limit the drag is 0.004 span + 1.5 · 1.2² / span², which is least where span³ is 1080.
    assert best.drag == pytest.approx(0.006 * 1080 ** (1 / 3), rel=5e-3) and robust.section == "thin"
    assert 1.005 < robust.drag / best.drag < 1.02
    span, angle = np.random.default_rng(0).normal(1, [[0.005], [0.01]], (2, 20_000))
    lift = robust.lift * span * angle
    assert np.mean((lift >= 1.2) & (lift * robust.span * span <= 14)) > 0.94


def test_calibrate(follow, tmp_path):
    assert "warning" not in follow("docs/guide/calibrate.md").lower()
    for path in ("outputs/heater/samples.csv", "samples.csv"):
        low, high = (
            pd.read_csv(tmp_path / path)[["capacity", "conductance"]].quantile([0.025, 0.975]).to_numpy()
        )
        assert (low < [220, 0.8]).all() and (high > [220, 0.8]).all() and (high < 1.1 * low).all()


def test_hand_over(follow, tmp_path):
    flow = float(re.search(r"flow = (\S+)", follow("docs/guide/hand-over.md"))[1])
    x = [[0.1, 25000, 90000, 1050, 90, 760, 1400, 11000]]
    assert flow == pytest.approx(vkoga2l.load(tmp_path / "outputs/well").predict(x)[0], rel=1e-5)
