import io
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import run

from vkoga2l.commands.using import whether_learning_pays
from vkoga2l.model.inspection import Inspection
from vkoga2l.model.predictor import Predictor


@pytest.fixture
def files(wing_model, wing, tmp_path):
    wing_model.save(tmp_path / "model.safetensors")
    wing.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "model.safetensors", tmp_path / "rows.csv"


def test_predict_keeps_every_row_in_order(files, wing_model, wing, cli):
    rows = wing.iloc[:5].assign(
        flap=["up", "up", "sideways", " DOWN", "up"], angle=[0.1, np.nan, 0.1, 0.1, 9]
    )
    rows[rows.columns[::-1]].to_csv(files[1], sep=";", decimal=",", index=False)
    result = cli("predict", *files, "--std", "--power")
    written, usable = pd.read_csv(io.StringIO(result.out)), rows.iloc[[0, 3, 4]]
    assert list(written) == ["lift", "drag", "lift_std", "drag_std", "power_function"]
    assert written.isna().all(axis=1).tolist() == [False, True, True, False, False]
    expected = np.column_stack(
        [*wing_model.predict(usable, return_std=True), wing_model.power_function(usable)]
    )
    np.testing.assert_allclose(written.dropna(), expected, rtol=1e-6)
    assert result.err.count("1 row got no result") == 2
    assert "1 of 5 rows outside the training range" in result.err


def test_a_failed_predict_leaves_the_earlier_output_whole(files, cli, tmp_path):
    (out := tmp_path / "out.csv").write_text("earlier")
    with files[1].open("a") as table:
        table.write("fast,up,0.001,0.1,0,0\n")
    result = cli("predict", *files, "-o", out)
    assert (result.code, out.read_text(), result.err.count("\n")) == (1, "earlier", 1)
    assert "'fast'" in result.err and "602" in result.err
    assert "would overwrite an input" in cli("predict", *files, "-o", files[1]).err
    assert "would overwrite an input" in cli("predict", tmp_path, files[1], "-o", files[0]).err


@pytest.mark.parametrize("wing_model", ["paper"], indirect=True)
def test_patterns_work_wherever_a_table_does(files, wing, cli, tmp_path):
    for number in range(2):
        wing.iloc[300 * number :][:300].to_csv(tmp_path / f"part{number}.csv", index=False)
    model, whole, pattern = *files, tmp_path / "part*.csv"
    assert cli("predict", model, pattern).out == cli("predict", model, whole).out != ""
    assert cli("suggest", model, "--known", pattern).out == cli("suggest", model, "--known", whole).out != ""
    picks = [pd.read_csv(io.StringIO(cli("suggest", model, table).out)) for table in (pattern, whole)]
    pd.testing.assert_frame_equal(picks[0].drop(columns="file"), picks[1])


@pytest.mark.parametrize("wing_model", ["paper"], indirect=True)
def test_no_output_replaces_an_input_under_another_name(files, cli, tmp_path):
    (model, rows), before = files, [path.read_bytes() for path in files]
    (tmp_path / "link.c").symlink_to(model)
    (tmp_path / "arrays").mkdir()
    np.save(tmp_path / "arrays/X.npy", np.eye(4))
    for *command, output in [
        ("export", tmp_path, tmp_path / "link.c"),
        ("optimize", model, "--minimize", "drag", model),
        ("predict", model, tmp_path / "r*.csv", rows),
        ("predict", model, tmp_path / "arrays", tmp_path / "arrays/X.npy"),
        ("suggest", model, "--known", tmp_path / "r*.csv", rows),
    ]:
        assert "would overwrite an input" in cli(*command, "-o", output).err
    assert [path.read_bytes() for path in files] == before


@pytest.mark.parametrize("wing_model", ["paper"], indirect=True)
def test_a_bound_is_read_like_a_range_of_a_design(files, cli):
    command = "optimize", files[0], "--minimize", "drag", "--bound"
    assert "write 150:200" in cli(*command, "speed=150-200").err
    assert pd.read_csv(io.StringIO(cli(*command, "speed=0150").out)).speed[0] == 150


def test_inspect_names_the_columns(files, wing_model, cli):
    found, text = wing_model.inspect(), cli("inspect", files[0]).out
    assert f"{found.singular_values[0]:.4g}" in text and f"{found.effective_dimension:.2f}" in text
    assert [line.split()[-1] for line in text.splitlines()[-4:]] == list(found.ranking)
    assert whether_learning_pays(found) in text


@pytest.mark.parametrize(
    ("values", "inputs", "said"),
    [
        ([2.7, 0.02, 0.01, 0.01, 0.01], 5, "is likely to pay: the cumulative power is up to 78 "),
        ([3, 1], 2, "is likely to pay: the cumulative power is up to 25 "),
        ([1.1, 1, 0.9], 3, "is unlikely to pay: the cumulative power is up to 3 "),
        # Constant inputs are no gain, but the directions that a rectangular A leaves out are.
        ([1.1, 0.9, 1e-17, 0], 4, "is unlikely to pay: the cumulative power is up to 5 "),
        ([1, 1], 4, "is likely to pay: the cumulative power is up to 50 "),
        ([0.5, 0.5, 0], 3, "does not show whether"),
        ([2], 1, "one direction at most"),
        ([0], 3, "one direction at most"),
    ],
)
def test_the_cumulative_power_says_whether_learning_pays(values, inputs, said):
    directions = [dict(enumerate(row)) for row in np.eye(len(values), inputs)]
    power = np.cumsum(values) / (sum(values) or 1)
    assert said in whether_learning_pays(Inspection(np.array(values, float), directions, power, 0.0, {}))


def test_sobol_of_one_target_computes_only_that(files, cli, monkeypatch):
    everything, widths, mean = cli("inspect", files[0], "--sobol").out, set(), Predictor.mean
    monkeypatch.setattr(Predictor, "mean", lambda self, x: widths.add(len(self.noise)) or mean(self, x))
    alone = cli("inspect", files[0], "--sobol", "--target", "drag").out
    assert widths == {1}
    assert alone.split("\n\n")[1:] == everything.split("\n\n")[2:]


@pytest.mark.parametrize("wing_model", ["paper"], indirect=True)
def test_suggest_shows_progress_only_on_a_terminal(files, cli, monkeypatch):
    command = "suggest", *files, "-n", 3, "--minimize", "drag"
    piped = cli(*command)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = cli(*command)
    assert "3/3" in shown.err and "3/3" not in piped.err
    assert shown.out == piped.out


def test_suggest_writes_the_picked_rows(files, wing_model, wing, cli, tmp_path):
    wing.iloc[:500].to_csv(tmp_path / "known.csv", index=False)
    picks = wing_model.suggest(wing, 4, known=wing.iloc[:500])
    written = pd.read_csv(io.StringIO(cli("suggest", *files, "-n", 4, "--known", tmp_path / "known.csv").out))
    pd.testing.assert_frame_equal(written, wing.iloc[picks].reset_index(drop=True))
    assert picks.min() >= 500


@pytest.mark.parametrize("wing_model", ["auto"], indirect=True)
def test_using_a_model_needs_no_lightning(files):
    program = (
        "import sys, vkoga2l; from vkoga2l.commands.main import main;"
        "main(['predict', *sys.argv[1:], '--std']); vkoga2l.load(sys.argv[1]).inspect();"
        "assert not {'lightning', 'hydra', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    result = run([sys.executable, "-c", program, *files])
    assert (result.returncode, result.stdout.count("\n")) == (0, 601), result.stderr
