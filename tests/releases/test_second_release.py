"""What the release with model format 2 adds to the first. Nothing may be taken out of this file."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import FIXTURES, finite_differences, metrics_in, wave

import vkoga2l
from vkoga2l import TwoLayerRegressor, load

STORED = FIXTURES / "format-2"
KEYS = "effort base_model rows.copies transform.target transform.inputs targets.sharing refine.passes "
KEYS += "refine.widths logger callbacks "
KEYS += "data.join data.join_on data.group data.weight data.gradients data.missing_values"


@pytest.mark.parametrize(
    "choice",
    [
        *(f"effort={name}" for name in ("low", "normal", "high")),
        *(f"logger={name}" for name in ("tensorboard", "csv", "none")),
        *(f"callbacks={name}" for name in ("none", "learning_rate")),
    ],
)
def test_every_key_and_choice(cli, choice):
    config = yaml.safe_load(cli("train", "data=table", choice, "--cfg", "job").out)
    for key in KEYS.split():
        section, _, name = key.rpartition(".")
        assert name in (config[section] if section else config), key


def test_a_run_with_widths_resumes(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv("table.csv")
    before = load("run").predict(table)
    assert cli("train", "resume=run").code == 0
    assert "seconds/refine" not in metrics_in("run")
    np.testing.assert_allclose(load("run").predict(table), before, atol=1e-4)


def test_every_command_and_flag(cli, tmp_path):
    def table(*arguments):
        done = cli(*arguments)
        assert done.code == 0, done.err
        return pd.read_csv(io.StringIO(done.out))

    model, runs, bound = STORED / "run", STORED / "table.csv", ("--bound", "a=0:1", "--seed", 1)
    ranges = "a=-1:1", "b=0.1:1:log", "c=0:1:int"
    assert table("design", "-n", 4, *ranges, "--seed", 1).shape == (4, 3)
    assert table("design", "-n", 2, "a=-1:1", "b=-1:1", "--extend", runs).shape == (2, 2)
    assert list(table("predict", model, runs, "--interval", 0.9)) == ["y", "y_low", "y_high"]
    best = table("optimize", model, "--maximize", "y", "--subject-to", "y<=1", *bound)
    assert list(best) == ["a", "b", "c", "y", "y_std"]
    assert len(table("suggest", model, "-n", 2, "--minimize", "y", "--known", runs, *bound)) == 2
    assert cli("inspect", model, "--sobol", "--target", "y", *bound).code == 0
    assert cli("export", model, "-o", tmp_path / "model.c").code == 0
    assert "(long rows, const double *x, double *y, double *gradient)" in (tmp_path / "model.c").read_text()


def test_the_python_interface():
    assert {"GreedyCallback", "RippaModule", "TensorDataModule"} <= set(vkoga2l.__all__)
    x, y = wave(16)
    base = TwoLayerRegressor(effort="low", missing="impute").set_params(options__kernel="gaussian").fit(x, y)
    model = TwoLayerRegressor(base_model=base).fit(
        X=x,
        y=y,
        sample_weight=np.ones(16),
        groups=np.arange(16) // 2,
        jacobian=finite_differences(base.predict, x, 1e-5),
    )
    assert 0 < model.new_design_nmse_ < 0.1 and model.score(x, y, sample_weight=None) > 0.9
    assert np.shape(model.predict_interval(X=x, level=0.9)) == (2, 16)
    assert model.inspect(target="y").ranking
    goal = {"minimize": "y", "maximize": None, "subject_to": ["y>=-1"], "bounds": {"x1": (0, 1)}, "seed": 1}
    assert list(model.suggest(candidates=None, n=1, known=x, **goal)) == ["x1", "x2", "x3"]
    best, indices = model.optimize(**goal), model.sobol(bounds=None, seed=1)
    for field in ("inputs", "targets", "std", "interval", "feasible", "chance", "on_bound", "far", "notices"):
        assert hasattr(best, field), field
    for field in ("first", "total", "first_error", "total_error"):
        assert hasattr(indices, field), field
