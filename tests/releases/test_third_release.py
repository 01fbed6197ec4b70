"""What the release with model format 3 adds to the second. Nothing may be taken out of this file."""

import io
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import shell_study
import torch
import yaml
from helpers import FIXTURES, metrics_in
from scipy import stats

from vkoga2l import Study, load

STORED = FIXTURES / "format-3"
KEYS = "rows.glitches rows.failures rows.rules transform.range transform.piles metric.nonlinear "
KEYS += "nonlinear.units nonlinear.members nonlinear.epochs nonlinear.steps_per_epoch nonlinear.batch_size "
KEYS += "nonlinear.learning_rate rippa.tolerance error_bars.local"


def assert_answers_as_stored(model, name):
    """The table has rows of inputs, and then the answers that the release gave there."""
    table = pd.read_csv(STORED / f"{name}.csv")
    x = table.iloc[:, : table.columns.get_loc("mean y")]
    found = [*model.predict(x, return_std=True), *model.predict_interval(x), model.success_chance(x)]
    np.testing.assert_allclose(np.column_stack(found), table.drop(columns=x), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", ["run", "rules", "noise", "study"])
def test_a_model_file_opens_whole(name, tmp_path):
    path = STORED / (name if name == "run" else f"{name}.safetensors")
    load(path).save(tmp_path / "again")
    for model in (load(path), load(tmp_path / "again")):
        assert_answers_as_stored(model, name)


def test_a_model_keeps_its_rules_and_its_study_s_ranges():
    best = load(STORED / "rules.safetensors").optimize(minimize="y", bounds={"kind": ["plain"]}).inputs
    assert best["a"] + best["c"] == pytest.approx(1) and best["gap"] == 0
    assert "log" in str(load(STORED / "study.safetensors").sobol().ranges["b"])


def test_pickles_answer_as_before():
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert_answers_as_stored(stored["estimator"], "rules")
    assert_answers_as_stored(stored["study"].model, "study")
    assert len(stored["study"].runs["y"]) == 24 and list(stored["study"].ask(1)) == ["a", "b"]
    table, fresh = pd.read_csv(STORED / "run.csv"), load(STORED / "run").to_torch()
    fresh.load_state_dict(stored["module"].state_dict())
    for module in (stored["module"], fresh):
        found = module(torch.tensor(table[["a", "b"]].to_numpy()))
        np.testing.assert_allclose(found[:, 0], table["mean y"], atol=1e-6)


@pytest.mark.parametrize("name", ["optimum", "propagation", "sobol"])
def test_a_pickled_result_keeps_its_fields(name):
    stored = pickle.loads((STORED / "results.pickle").read_bytes())
    expected = stored["answers"][name]
    for result in (stored[name], pickle.loads(pickle.dumps(stored[name]))):
        np.testing.assert_equal({field: getattr(result, field) for field in expected}, expected)
        assert all(field in repr(result) for field in expected if field != "proposals")


def test_a_study_that_was_pickled_amid_its_first_design_goes_on():
    """It minimizes y+0.1*z with z>=0.2 and a<=0.9. Four runs are told, and two are running."""
    stored = pickle.loads((STORED / "results.pickle").read_bytes())
    study = stored["study"]
    np.testing.assert_equal(study.running, stored["running"])
    np.testing.assert_equal(study.ask(4), stored["next"])
    rows = study.running
    y = (rows["a"] - 0.3) ** 2 + np.log10(rows["b"] / 10) ** 2 + (rows["k"] == "tape")
    study.tell(rows | {"y": y, "z": rows["a"] + 0.01 * rows["b"]})
    runs = pd.DataFrame(study.runs).query("z >= 0.2")
    assert len(study.runs["y"]) == 10 and study.best["y"] == runs.y[(runs.y + 0.1 * runs.z).idxmin()]
    with warnings.catch_warnings(action="error"):
        assert study.ask(1)["a"] <= 0.9


def test_a_run_with_a_nonlinear_layer_resumes(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv("table.csv")
    before = load("run").predict(table)
    assert cli("train", "resume=run").code == 0
    assert "seconds/nonlinear" not in metrics_in("run")
    np.testing.assert_allclose(load("run").predict(table), before, atol=1e-4)


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_study_whose_driver_was_killed_goes_on(cli, tmp_path, is_edited):
    """Run 1 was brought in, run 3 gave no y, run 5 ended after its driver, and run 6 never ended."""
    shutil.copytree(FIXTURES / "study-1-killed", tmp_path / "out")
    (tmp_path / "old.csv").write_text("a,b,y,z\n0.5,0.5,0.05,0.5\n")
    if is_edited:
        (table := tmp_path / "out/runs.csv").write_text(table.read_text().replace("0.05,", "0.06,"))
    lines = 'printf "y,z\\n%s,%s\\n" $Y $A > "$2"; exit'
    result = cli(*shell_study.study(tmp_path, lines, runs=6, targets="[y, z]", existing="old.csv"))
    assert result.code == 0 and ("were not taken" in result.err) == is_edited
    runs = shell_study.runs_of(tmp_path)
    assert shell_study.starts(tmp_path) == [6, 7] and runs.query("status == 'failed'").index.tolist() == [3]
    np.testing.assert_allclose(runs.y.drop(3), shell_study.bowl(runs.drop(3)))
    assert runs.index.tolist() == [1, 2, 3, 4, 5, 6, 7] and runs.a[6] == 0.131439


def test_every_key(cli):
    config = yaml.safe_load(cli("train", "--cfg", "job").out)
    for section, name in (key.split(".") for key in KEYS.split()):
        assert name in config[section], (section, name)


@pytest.mark.slow
def test_every_command_and_flag(cli, tmp_path):
    def table(*arguments):
        done = cli(*arguments)
        assert done.code == 0, done.err
        return pd.read_csv(io.StringIO(done.out))

    model, limit = STORED / "noise.safetensors", ("--subject-to", "y<=0.6")
    (study := tmp_path / "study.yaml").write_text("{inputs: {a: '0:1', b: '0:1'}, targets: [y]}")
    assert (table("design", "-n", 3, "--study", study, "--subject-to", "a+b<=1").sum(axis=1) <= 1).all()
    assert len(table("optimize", model, "--minimize", "y", "--maximize", "b", "-n", 2)) == 2
    best = table("optimize", model, "--maximize", "2*b", *limit, "--chance", 0.9, "--study", study)
    picks = table("suggest", model, "-n", 1, "--minimize", "y", "--predictions")
    assert list(picks) == ["a", "b", "y_predicted", "y_std", "success_chance", "chance"]

    best.to_csv(tmp_path / "best.csv", index=False)
    pd.DataFrame({"a": np.linspace(0.1, 0.3, 20)}).to_csv(tmp_path / "samples.csv", index=False)
    given = "b=normal(3%)", "--at", tmp_path / "best.csv", "--samples", tmp_path / "samples.csv", "--seed", 1
    written = "--propose", tmp_path / "more.csv", "-n", 2, "--report", tmp_path / "page.html"
    figures = table("propagate", model, *given, *limit, *written)
    assert list(figures) == ["figure", "of", "value", "low", "high"]
    quantiles = {f"quantile_{level}" for level in (0.01, 0.05, 0.5, 0.95, 0.99)}
    assert {"chance", "mean", "std", *quantiles} <= set(figures.figure) and "all limits" in set(figures.of)
    assert pd.read_csv(tmp_path / "more.csv").shape == (2, 2) and (tmp_path / "page.html").exists()


def test_the_python_interface():
    model = load(STORED / "noise.safetensors")
    spread = model.propagate(
        inputs={"b": stats.norm(0.5, 0.1)}, subject_to=["y<=0.6"], samples=None, at={"a": 0.2}, propose=1
    )
    fields = (
        "chance chance_interval limit_chances limit_chance_intervals mean mean_interval std std_interval "
    )
    fields += "quantiles quantiles_interval outside failing importance proposals notices"
    for result, names in (
        (spread, fields),
        (model.sobol(), "first_interval total_interval ranges notices"),
        (model.optimize(minimize="y", chance=0.5, n=1), "objectives success_chance"),
        (model.inspect(), "regions"),
    ):
        assert all(hasattr(result, name) for name in names.split()), names

    aims = {"minimize": "y", "maximize": None, "subject_to": ["y>=0.2"]}
    study = Study(inputs={"a": (0, 1)}, targets=["y"], **aims, seed=1, first_runs=6, options={})
    rows = study.ask(n=6)
    study.tell(table=rows | {"y": rows["a"]})
    assert study.best["y"] == rows["a"][rows["a"] >= 0.2].min()
    assert list(study.runs) == ["a", "y"] and study.model.target_names == ["y"]


def test_kernel_terms(cli, tmp_path):
    trained = cli("train", "data.rows=20", "effort=low", "logger=none", f"hydra.run.dir={tmp_path}")
    model = load(tmp_path)
    assert metrics_in(tmp_path)["kernel_terms"] == model.n_kernel_terms > model.n_centers
    for shown in (trained, cli("inspect", tmp_path)):
        assert f", {model.n_kernel_terms} kernel terms, " in shown.out
    assert "kernel terms" not in cli("inspect", FIXTURES / "format-1/paper").out
