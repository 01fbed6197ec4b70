"""What release 0.4.0, with model format 4, adds to the third. Nothing may be taken out of this file."""

import io
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import shell_study
import torch
import yaml
from helpers import FIXTURES

import vkoga2l
from vkoga2l import RippaModule, Study, load

STORED = FIXTURES / "format-4"
KEYS = "deep.width deep.depth deep.bumps deep.outputs deep.min_rows deep.epochs deep.steps_per_epoch "
KEYS += "deep.passes deep.batch_size deep.learning_rate deep.patience layer.kind loss.kind optimizer.kind "
KEYS += "greedy.score"
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the predicted end")


def assert_answers_as_stored(model, name):
    """The table has rows of inputs, and then the answers that the release gave there."""
    table = pd.read_csv(STORED / f"{name}.csv")
    x = table.iloc[:, : table.columns.get_loc("mean y")]
    found = [*model.predict(x, return_std=True), model.success_chance(x), model.outside_range(x)]
    np.testing.assert_allclose(np.column_stack(found), table.drop(columns=x), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", ["run", "curves", "classifiers"])
def test_a_model_file_opens_whole(name, tmp_path):
    path = STORED / (name if name == "run" else f"{name}.safetensors")
    load(path).save(tmp_path / "again")
    for model in (load(path), load(tmp_path / "again")):
        assert_answers_as_stored(model, name)


def test_a_model_keeps_where_a_target_is_missing():
    found = load(STORED / "classifiers.safetensors").optimize(maximize="y", subject_to="ok>=1")
    assert found.inputs["a"] < 0.75 and found.inputs["b"] < 0.7


def test_a_model_with_a_user_s_layer_opens_with_its_code():
    layer = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh())
    assert_answers_as_stored(load(STORED / "user.safetensors", layer=layer), "user")


def test_a_run_with_a_deep_layer_resumes_and_its_checkpoint_loads(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    module = RippaModule.load_from_checkpoint("run/checkpoints/rippa.ckpt")
    assert module(torch.rand(5, 2)).isfinite().all()
    assert cli("train", "resume=run").code == 0
    assert_answers_as_stored(load("run"), "run")


def test_pickles_answer_as_before():
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert stored["calibration"].best["a"] == pytest.approx(0.4, abs=0.05)
    assert stored["calibration"].interval["a"][0] < stored["calibration"].samples["a"].mean()
    assert stored["study"].best == stored["best"] and list(stored["study"].ask(1)) == ["a"]


def test_a_study_of_curves_goes_on(cli, tmp_path):
    shutil.copytree(FIXTURES / "study-2", tmp_path / "out")
    lines = 'printf "t,y\\n0,$A\\n1,$B\\n2,$Y\\n" > "$2"; exit'
    result = cli(*shell_study.study(tmp_path, lines, along="t", minimize="[]", runs=5))
    assert result.code == 0 and shell_study.starts(tmp_path) == [5]
    assert load(tmp_path / "out").input_names == ["a", "b", "t"] and load(tmp_path / "out").n_centers == 12


def test_every_key_and_the_version(cli):
    config = yaml.safe_load(cli("train", "--cfg", "job").out)
    for section, name in (key.split(".") for key in KEYS.split()):
        assert name in config[section], (section, name)
    assert cli("--version").out.strip() == vkoga2l.__version__


def test_every_method(tmp_path):
    model = load(STORED / "curves.safetensors")
    assert model.hessian([[0.5, 0.5, 0.5]]).shape == (1, 1, 3, 3)
    model.export(tmp_path / "model.onnx", all_outputs=True)
    study = Study({"a": (0, 1), "b": (0, 1)}, "y", "y", tolerances={"a": "normal(0.01)"}, chance=0.9)
    study.withdraw(study.ask(2, fixed={"b": 0.5}))
    study.report(tmp_path / "page.html")
    assert study.recommended is None and not len(study.running["a"]) and (tmp_path / "page.html").exists()


@pytest.mark.slow
def test_every_command_and_flag(cli, tmp_path):
    def table(*arguments):
        done = cli(*arguments)
        assert done.code == 0, done.err
        return pd.read_csv(io.StringIO(done.out))

    model = STORED / "curves.safetensors"
    (tmp_path / "measured.csv").write_text("t,y\n0.2,-0.15\n0.6,0.25\n")
    written = "--propose", tmp_path / "more.csv", "-n", 2, "--report", tmp_path / "page.html", "--seed", 1
    samples = table("calibrate", model, tmp_path / "measured.csv", "b=0.5", "--noise", "y=0.01", *written)
    assert list(samples) == ["a"] and list(pd.read_csv(tmp_path / "more.csv")) == ["a", "b", "t"]
    aims = "--maximize", "a", "--subject-to", "y>=0", "--bound", "t=0.5"
    best = table("optimize", model, *aims, "--tolerance", "a=normal(0.02)", "--chance", 0.9)
    assert list(best) == ["a", "b", "t", "y", "y_std"]
    for name, flags in (("model.fmu", []), ("model.onnx", ["--all-outputs"])):
        assert cli("export", model, "-o", tmp_path / name, *flags).code == 0
