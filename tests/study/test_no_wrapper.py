"""Driving a solver by templates and patterns."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from shell_study import bowl, runs_of

DECK = """#!/bin/sh
names=abc; echo "iteration y = 99, ${#names} {of} them"
awk 'BEGIN{printf "y = %.12g\\n", ({{ a }}-.3)^2+({{ b }}-.6)^2}'
"""


def study(home, deck=DECK, **keys):
    (home / "deck.sh").write_text(deck)
    keys = {
        "inputs": '{a: "0:1", b: "0:1"}',
        "templates": "[deck.sh]",
        "solver": "sh deck.sh",
        "read": r"{y: {pattern: 'y = (\S+)'}}",
        "runs": 3,
        "first_runs": 40,
    } | keys
    (home / "study.yaml").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    return ["run", str(home / "study.yaml"), "-o", str(home / "out")]


def test_the_baseline_runs_first_and_once_and_the_last_match_counts(cli, tmp_path):
    (tmp_path / "first.csv").write_text("b,a\n0.5,0.25\n")
    assert cli(*study(tmp_path, start="first.csv", runs=2)).code == 0
    assert cli(*study(tmp_path, start="first.csv")).code == 0
    runs = runs_of(tmp_path)
    assert runs.a.tolist().count(0.25) == 1 and runs.loc[1, ["a", "b"]].tolist() == [0.25, 0.5]
    np.testing.assert_allclose(runs.y, bowl(runs), rtol=1e-9)
    assert "3 {of} them" in (tmp_path / "out/runs/0001/solver.log").read_text()
    assert (tmp_path / "deck.sh").read_text() == DECK


def test_values_stay_data_and_the_other_bytes_stay_as_they_are(cli, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/card.txt").write_bytes(b'\xb5m {{ kind }} {{ inputs["rib count"] }} {{ sqrt(4) }}\r\n')
    (tmp_path / "mesh.bin").write_bytes(b"\0{{ a }}")
    inputs = """{kind: ["{{ 7 * 7 }}"], rib count: "3:3:int", a: "0:1"}"""
    words = study(
        tmp_path,
        "#!/bin/sh\necho y = 1.5D+01",
        inputs=inputs,
        runs=1,
        solver="./deck.sh",
        templates="[deck.sh, sub/card.txt, mesh.bin]",
    )
    (tmp_path / "deck.sh").chmod(0o755)
    assert cli(*words).code == 0
    assert (tmp_path / "out/runs/0001/sub/card.txt").read_bytes() == b"\xb5m {{ 7 * 7 }} 3 2.0\r\n"
    assert (tmp_path / "out/runs/0001/mesh.bin").read_bytes() == b"\0{{ a }}"
    assert runs_of(tmp_path).y.tolist() == [15]


@pytest.mark.parametrize(
    ("deck", "keys", "message"),
    [
        ("{{ aa }}", {}, "has 'aa', but the inputs are 'a', 'b'"),
        ("{% if a > 0.9 %}{{ bb }}{% endif %}", {}, "has 'bb'"),
        ('{{ inputs["c"] }}', {}, "cannot fill in the template"),
        ("\n{{ a ", {}, "deck.sh, line 2"),
        ("{{ a.__class__.__name__ }}", {}, "unsafe"),
        ('{% include "study.yaml" %}', {}, "cannot fill in the template"),
        (DECK, {"templates": "gone.sh"}, "cannot read"),
        (DECK, {"templates": "[deck.sh, ./deck.sh]"}, "two files"),
        (DECK, {"read": "{y: {pattern: 'y = (.*'}}"}, "no regular expression"),
        (DECK, {"read": "{y: {pattern: 'y = .*'}}"}, "one pair of brackets"),
        (DECK, {"read": "{y: {patern: '(.*)'}}"}, "'patern' is not a key of read.y"),
        (DECK, {"read": "{y: '(.*)'}"}, "it takes the keys pattern, file"),
        (DECK, {"read": "{y: {pattern: '(.*)', file: ../x}}"}, "must lie in the run's folder"),
        (DECK, {"read": "{y: {pattern: '(.*)', file: deck.sh}}"}, "written for the solver"),
        (DECK, {"targets": "z"}, "'y' is not a target"),
        (DECK, {"targets": "[y, z]"}, "no pattern for 'z'"),
        (DECK, {"start": "deck.sh"}, "deck.sh"),
    ],
)
def test_mistakes_are_errors_before_the_first_run(cli, tmp_path, deck, keys, message):
    result = cli(*study(tmp_path, deck, **keys))
    assert result.code and message in result.err and not (tmp_path / "out").exists()


def test_a_pattern_that_matches_nothing_shows_the_end_and_can_be_mended(cli, tmp_path):
    result = cli(*study(tmp_path, read=r"{y: {pattern: 'loss = (\S+)'}}", runs=1))
    assert result.code and "matches nothing in solver.log, which ends with: iteration y = 99" in result.err
    assert cli(*study(tmp_path, runs=1)).code == 0
    assert runs_of(tmp_path).index.tolist() == [1] and runs_of(tmp_path).status[1] == "finished"
    (tmp_path / "out/runs/0001/results.csv").write_text("y\n7\n")
    assert "run 1 have changed" in cli(*study(tmp_path, runs=1)).err and runs_of(tmp_path).y[1] == 7


def test_a_target_that_the_aim_does_not_need_gets_one_warning(cli, tmp_path):
    read = r"{y: {pattern: 'y = (\S+)'}, z: {pattern: 'z = (\S+)'}}"
    assert cli(*study(tmp_path, read=read, minimize="y")).err.count("'z' matches nothing") == 1


def test_the_output_of_an_earlier_attempt_is_not_read(cli, tmp_path):
    keys = {"read": r"{y: {pattern: '(\S+)', file: y.out}}", "runs": 2}
    cli(*study(tmp_path, "echo 1 > y.out; [ $(basename $PWD) = 0001 ]", **keys))
    cli(*study(tmp_path, "true", **keys), "--retry-failed")
    assert "did not write y.out" in runs_of(tmp_path).reason[2]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not on PATH")
def test_the_filter_example_finds_a_design_that_survives_its_tolerances(cli, tmp_path):
    result = cli("run", ROOT / "examples/filter/study.yaml", "-o", tmp_path)
    runs = pd.read_csv(tmp_path / "runs.csv").set_index("run")
    best = runs.loc[int(result.out.split("robust design is run ")[1].split(".")[0])]
    generator = np.random.default_rng(0)
    r1, r2 = (best[name] * generator.uniform(0.98, 1.02, 4000) for name in ("r1", "r2"))
    c1, c2 = (best[name] * generator.normal(1, 0.03, 4000) for name in ("c1", "c2"))
    # The transfer function with an ideal amplifier. The last frequency is that of the passband.
    s = 2j * np.pi * np.append(np.geomspace(10, 5000, 300), 1000)[:, None]
    level = -20 * np.log10(abs(1 + s * c2 * (r1 + r2) + s**2 * r1 * r2 * c1 * c2))
    assert ((level.max(0) <= 1) & (level[-1] >= -1)).mean() > 0.85
    assert runs.r1[1] == 6800 and best.stopband < min(-37.5, runs.stopband[1] - 2)


def test_an_input_that_no_template_uses_gets_a_warning(cli, tmp_path):
    assert "No template uses 'b'" in cli(*study(tmp_path, "echo y = {{ a }}", runs=1)).err
