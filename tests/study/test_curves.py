"""Studies whose results are curves, and studies that calibrate."""

import numpy as np
import pandas as pd
import pytest
from shell_study import runs_of, study

from vkoga2l import load

# V = (1 + a) exp(−(1 + b) t), for longer the larger a is.
CURVE = """
awk -v a=$A -v b=$B 'BEGIN{print "t,V"; for (t = 0; t <= 1 + a; t += 0.125)
    printf "%g,%.10g\\n", t, (1+a)*exp(-(1+b)*t)}' > "$2"
exit
"""
KEYS = {"targets": "V", "minimize": "[]", "along": "t"}


def voltage(rows):
    return (1 + rows["a"]) * np.exp(-(1 + rows["b"]) * rows["t"])


def test_curves_of_unequal_length_are_fitted_and_can_be_brought_in(cli, tmp_path):
    result = cli(*study(tmp_path, "[ $N = 0003 ] && exit 1" + CURVE, **KEYS, runs=10))
    runs = runs_of(tmp_path)
    assert "gave a curve of" in result.err and runs.groupby("run").size().nunique() > 3
    assert runs.loc[[3]].status.tolist() == ["failed"]
    np.testing.assert_allclose(runs.V, voltage(runs), rtol=1e-8)
    new = {"a": np.full(5, 0.45), "b": np.full(5, 0.55), "t": np.linspace(0, 1, 5)}
    np.testing.assert_allclose(load(tmp_path / "out").predict(new), voltage(new), atol=0.01)

    (other := tmp_path / "other").mkdir()
    cli(*study(other, CURVE, **KEYS, runs=1, existing="../out/runs.csv"))
    columns = ["a", "b", "t", "V", "status"]
    pd.testing.assert_frame_equal(runs_of(other).loc[:10, columns], runs[columns])


def test_a_curve_without_along_names_the_key_and_is_then_read_again(cli, tmp_path):
    assert "as in `along: t`" in cli(*study(tmp_path, CURVE, targets="V", minimize="[]", runs=2)).err
    assert cli(*study(tmp_path, CURVE, **KEYS, runs=2)).code == 0
    assert set(runs_of(tmp_path).index) == {1, 2} and (runs_of(tmp_path).status == "finished").all()
    assert "curves along 't'" in cli(*study(tmp_path, CURVE, targets="V", minimize="[]")).err


def test_patterns_take_a_curve_from_the_log(cli, tmp_path):
    read = r"{t: {pattern: '^(\d+) '}, V: {pattern: '^\d+ (\S+)'}}"
    cli(*study(tmp_path, "printf '2 0.5\\n1 0.75\\n'; exit", **KEYS, read=read, runs=1))
    assert runs_of(tmp_path)[["t", "V"]].to_numpy().tolist() == [[1, 0.75], [2, 0.5]]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("t,V\n1,2\n", {"minimize": "V"}, "no single value"),
        ("t,U\n1,2\n", {}, "none of the model's targets"),
        ("time,V\n1,2\n", {}, "no column 't'"),
        ("t,V\n1,2\n", {"match": "{table: measured.csv, noise: {V: 0}}"}, "must be a positive number"),
        ("t,V\n1,2\n", {"match": "{tabel: measured.csv}"}, "'tabel' is not a key of match"),
    ],
)
def test_mistakes_are_errors_before_the_first_run(cli, tmp_path, table, keys, message):
    (tmp_path / "measured.csv").write_text(table)
    result = cli(*study(tmp_path, CURVE, **KEYS | {"match": "{table: measured.csv, noise: 0.1}"} | keys))
    assert result.code and message in result.err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_study_calibrates_unattended(cli, tmp_path):
    t, truth = np.linspace(0, 1.2, 25), {"a": 0.3, "b": 0.7}
    noisy = voltage(truth | {"t": t}) + 0.005 * np.random.default_rng(0).normal(size=len(t))
    pd.DataFrame({"t": t, "V": noisy}).to_csv(tmp_path / "measured.csv", index=False)
    match = "{table: measured.csv, noise: {V: 0.005}}"
    result = cli(*study(tmp_path, CURVE, **KEYS, match=match, runs=12, first_runs=8))
    assert "The best fit, with 95% intervals" in result.out and "warning" not in result.err
    samples, late = pd.read_csv(tmp_path / "out/samples.csv"), runs_of(tmp_path).loc[9:]
    for name, value in truth.items():
        low, high = samples[name].quantile([0.025, 0.975])
        assert low < value < high < low + 0.04 and (abs(late[name] - value) < 0.1).all()
    assert (tmp_path / "out/calibration.html").exists()
