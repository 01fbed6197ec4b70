"""Which results a study accepts, and how a user changes them."""

import shutil

import numpy as np
import pytest
from shell_study import bowl, runs_of, starts, study

from vkoga2l import load


def test_a_file_beside_the_study_does_not_replace_a_runs_own(cli, tmp_path):
    (tmp_path / "inputs.csv").write_text("a,b\n0.9,0.9\n")
    (tmp_path / "results.csv").write_text("y\n1\n")
    assert cli(*study(tmp_path, runs=2, solver="sh s.sh ./inputs.csv results.csv")).code == 0
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(runs_of(tmp_path)))


def test_results_that_name_other_inputs_are_refused_and_rounded_ones_are_not(cli, tmp_path):
    lines = '[ $N = 0002 ] && A=7.5\nprintf "a,y\\n%.1f,%s\\n" $A $Y > "$2"; exit'
    assert cli(*study(tmp_path, lines)).code == 0
    (reason,) = runs_of(tmp_path).reason.dropna()
    assert "another design, with a = '7.5'" in reason and np.isnan(runs_of(tmp_path).y[2])


@pytest.mark.parametrize(
    "table", ["y;z\\n1.811;2.000", "y;z\\n1,811;2,000", "y\\tz\\n1,811\\t2", "y z\\n1.811 2"]
)
def test_a_result_does_not_depend_on_its_digits(cli, tmp_path, table):
    cli(*study(tmp_path, f'printf "{table}\\n" > "$2"; exit', runs=1, targets="[y, z]"))
    assert runs_of(tmp_path)[["y", "z"]].to_numpy().tolist() == [[1.811, 2]]


@pytest.mark.slow
def test_a_corrected_result_is_taken_and_a_deleted_run_is_replaced(cli, tmp_path):
    words = study(
        tmp_path, '[ $N = 0003 ] && { printf "y\\n-7\\n" > "$2"; exit 1; }\n[ $N = 0004 ] && exit 1', runs=5
    )
    assert cli(*words).code == 0
    for number, value in ((1, 0.25), (4, 0.5)):
        (tmp_path / f"out/runs/000{number}/results.csv").write_text(f"y\n{value}\n")
    (tmp_path / "out/runs/0002/results.csv").unlink()
    shutil.rmtree(tmp_path / "out/runs/0005")
    assert "runs 1, 4 have changed" in cli(*words).err
    runs = runs_of(tmp_path)
    np.testing.assert_allclose(runs.y, [0.25, bowl(runs)[2], np.nan, 0.5, bowl(runs)[6]])
    assert "changed" not in cli(*words).err


def test_changes_to_the_derived_table_are_kept_aside_with_a_warning(cli, tmp_path):
    words = study(tmp_path, runs=2)
    assert "warning" not in cli(*words).err
    edited = (tmp_path / "out/runs.csv").read_text() + "0.5,0.5,0.05,9,finished,,\n"
    (tmp_path / "out/runs.csv").write_text(edited)
    assert "were not taken" in cli(*words).err and len(runs_of(tmp_path)) == 2
    assert [path.read_text() for path in tmp_path.glob("out/runs-edited-*.csv")] == [edited]


def test_corrections_to_an_existing_table_are_taken(cli, tmp_path):
    (tmp_path / "old.csv").write_text("a,b,y\n0.1,0.1,-29\n0.2,0.2,\n0.3,0.3,0.09\n")
    words = study(tmp_path, runs=1, existing="old.csv")
    assert "run 1, with y = -29" in cli(*words).out
    (tmp_path / "old.csv").write_text("a,b,y\n0.1,0.1,0.29\n0.2,0.2,0.17\n")
    result = cli(*words)
    assert "runs 1, 2 have changed" in result.err and "no longer hold run 3" in result.err
    assert runs_of(tmp_path).y.tolist()[:2] == [0.29, 0.17] and runs_of(tmp_path).index.tolist() == [1, 2, 4]


@pytest.mark.slow
def test_an_added_target_is_read_from_the_results(cli, tmp_path):
    lines = 'printf "y,extra\\n%s,%s\\n" $Y $A > "$2"; exit'
    assert cli(*study(tmp_path, lines)).code == 0
    assert cli(*study(tmp_path, lines, targets="[extra, y]", subject_to="extra>=0.5")).code == 0
    assert starts(tmp_path) == [1, 2, 3, 4] and runs_of(tmp_path).extra.equals(runs_of(tmp_path).a)
    assert set(load(tmp_path / "out").target_names) == {"y", "extra"}


def test_inputs_in_another_order_are_the_same_inputs(cli, tmp_path):
    assert cli(*study(tmp_path, runs=1)).code == 0
    assert cli(*study(tmp_path, runs=3, inputs='{b: "0:1", a: [0, 1]}')).code == 0
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(runs_of(tmp_path)))


@pytest.mark.parametrize("marker", ["1e30", "-9999"])
@pytest.mark.slow
def test_a_marker_is_named(cli, tmp_path, marker):
    result = cli(*study(tmp_path, f"[ $N = 0003 ] && Y={marker}", runs=6, parallel=2))
    named = f"Run 3 gave 'y' = {float(marker):g}"
    assert result.err.count(named) == 1 and named in result.out


@pytest.mark.slow
def test_a_target_that_is_never_given_is_named_early_and_the_others_get_their_model(cli, tmp_path):
    lines = 'printf "y,z\\n%s,nan\\n" $Y > "$2"; exit'
    result = cli(*study(tmp_path, lines, runs=6, targets="[y, z]", parallel=2))
    assert result.err.index("No run has given a value for 'z'") < result.err.index("[6/6]")
    assert load(tmp_path / "out").target_names == ["y"]
    result = cli(*study(tmp_path, lines, runs=20, targets="[y, z]", minimize="z"))
    assert result.code == 1 and "first 5 runs all failed" in result.err and "no value for 'z'" in result.err


def test_a_run_outside_the_ranges_is_not_the_best(cli, tmp_path):
    (tmp_path / "old.csv").write_text("a,b,y\n5,5,-1\n")
    result = cli(*study(tmp_path, runs=1, existing="old.csv"))
    assert "The best is run 2" in result.out and "1 run outside the ranges" in result.out


def test_categories_reach_the_solver_and_come_back_as_they_are_written(cli, tmp_path):
    inputs = '{a: "0:1", b: "0:1", k: [NA, null, m, M]}'
    words = study(tmp_path, inputs=inputs, runs=5, first_runs=4, parallel=2)
    assert "k: the categories 'NA', 'null', 'm', 'M'" in cli(*words).err
    given = [
        path.read_text().split(",")[-1].strip() for path in sorted(tmp_path.glob("out/runs/*/inputs.csv"))
    ]
    assert set(given) == {"NA", "null", "m", "M"}
    predicted = cli("predict", tmp_path / "out", tmp_path / "out/runs.csv").out.split()[1:]
    np.testing.assert_allclose(np.array(predicted, float), runs_of(tmp_path).y, atol=0.1)
    assert (
        cli(*study(tmp_path, inputs=inputs, runs=1, existing="out/runs.csv")[:-1], tmp_path / "two").code == 0
    )
    assert [line.split(",")[2] for line in (tmp_path / "two/runs.csv").read_text().splitlines()[1:6]] == given
