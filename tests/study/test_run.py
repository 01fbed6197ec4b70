"""`vkoga2l run`, with small solvers that fail in every way."""

import json
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest
from filelock import FileLock
from helpers import FIXTURES

from vkoga2l import load

# It logs each start, and then does as the study's last word says for the number of its run.
SOLVER = """
import csv, os, subprocess, sys, time
from pathlib import Path
row, here = next(csv.DictReader(open(sys.argv[1]))), Path(__file__).parent
number = int(Path.cwd().name)
with open(here / "starts", "a") as starts:
    print(number, file=starts)
how = dict(word.split("=") for word in sys.argv[3:]).get(str(number), "")
if how == "crash" or (here / "broken").exists():
    sys.exit("no licence <b>")
if how == "hang":
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"], start_new_session=True)
    (here / "child").write_text(str(child.pid))
    time.sleep(99)
while how == "wait" and not (here / "go").exists():
    time.sleep(0.05)
if how == "last":
    while len((here / "starts").read_text().split()) < 5:
        time.sleep(0.05)
y = {"text": "diverged", "empty": '""'}.get(how, (float(row["a"]) - 9) ** 2 + (row["kind"] == "-x"))
if how != "silent":
    Path(sys.argv[2]).write_text(f"y\\n{y}\\n")
"""


@pytest.fixture
def home(tmp_path):
    (home := tmp_path / "my $(study); {results}").mkdir()
    (home / "solver.py").write_text(SOLVER)
    return home


def command(home, how="", **keys):
    keys = {"targets": "[y]", "minimize": "y", "runs": 4, "first_runs": 9} | keys
    lines = [
        "inputs:",
        "  a: 8:12",
        "  kind: [-x, no]",
        f"solver: {sys.executable} -S solver.py {{inputs}} {{results}} {how}",
    ]
    (home / "study.yaml").write_text("\n".join([*lines, *(f"{key}: {value}" for key, value in keys.items())]))
    return ["run", str(home / "study.yaml"), "-o", str(home / "out")]


def starts(home):
    return sorted(map(int, (home / "starts").read_text().split())) if (home / "starts").exists() else []


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_each_way_of_failing_is_recorded_and_the_study_ends_with_a_model_and_a_report(cli, home):
    how = "2=crash 3=hang 4=text 5=silent 6=empty"
    result = cli(*command(home, how, runs=15, first_runs=13, parallel=2, timeout=3))
    runs = pd.read_csv(home / "out/runs.csv", keep_default_na=False, na_values={"y": ""}).set_index("run")
    assert result.code == 0 and runs.index[runs.y.isna()].tolist() == [2, 3, 4, 5, 6] and len(runs) == 15
    for number, reason in enumerate(("exit code 1", "timeout", "diverged", "did not write", "empty"), 2):
        assert reason in runs.reason[number]
    child = int((home / "child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"
    assert "no licence" in (home / "out/runs/0002/solver.log").read_text()
    assert runs.y.min() < 0.1 and f"run {runs.y.idxmin()}, with y" in result.out and "[15/15]" in result.err
    assert load(home / "out").optimize("y", bounds={"kind": "no"}).inputs["a"] == pytest.approx(9, abs=0.2)
    page = (home / "out/report.html").read_text()
    assert page.count("<img") == 2 and f"<td>{runs.y.idxmin()}</td>" in page and "timeout" in page
    assert list((home / "out/tensorboard").glob("events*"))


def test_a_free_slot_is_filled_without_waiting_for_the_slowest(cli, home):
    assert cli(*command(home, "1=last", runs=5, parallel=2, timeout=60)).code == 0
    assert pd.read_csv(home / "out/runs.csv").y.notna().all()


def test_raising_the_budget_goes_on_and_existing_runs_come_in_once(cli, home):
    (home / "old.csv").write_text("kind,a,y,note\nno,8.5,0.25,x\nno,11,,x\n")
    for runs in (2, 2, 4):
        assert cli(*command(home, runs=runs, existing="old.csv")).code == 0
    assert starts(home) == [3, 4, 5, 6] and pd.read_csv(home / "out/runs.csv").a[:2].tolist() == [8.5, 11]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_after_a_kill_no_finished_run_is_lost_or_repeated(cli, home, stop):
    words = command(home, "3=wait 4=wait", runs=5, parallel=2)
    driver = subprocess.Popen([sys.executable, "-m", "vkoga2l", *words], stderr=subprocess.DEVNULL)
    until(lambda: len(starts(home)) == 4)
    assert "already working" in cli(*words).err
    driver.send_signal(stop)
    driver.wait()
    (home / "go").touch()
    assert cli(*words).code == 0
    # A driver that can stop its runs does so, and they are made again. Those of a killed one go on.
    assert starts(home) == ([1, 2, 3, 4, 5] if stop == signal.SIGKILL else [1, 2, 3, 3, 4, 4, 5])
    assert pd.read_csv(home / "out/runs.csv").y.notna().sum() == 5


def test_a_solver_that_always_fails_stops_the_study_and_does_not_spoil_it(cli, home):
    (home / "broken").touch()
    result = cli(*command(home, runs=7))
    assert result.code == 1 and "first 5 runs all failed" in result.err and "no licence" in result.err
    (home / "broken").unlink()
    assert cli(*command(home, runs=3)).code == 0
    assert pd.read_csv(home / "out/runs.csv").y.notna().tolist() == [True] * 3
    assert len(list(home.glob("out/set-aside-*/*"))) == 5


def test_runs_can_be_jobs_of_submitit(cli, home, monkeypatch, tmp_path):
    submitit, clusters = pytest.importorskip("submitit"), []
    executor = submitit.AutoExecutor
    monkeypatch.setattr(
        submitit, "AutoExecutor", lambda _, cluster: clusters.append(cluster) or executor(tmp_path, "local")
    )
    assert cli(*command(home, "2=crash", runs=2, parallel=2, slurm="{cpus_per_task: 1}")).code == 0
    assert clusters == ["slurm"] and pd.read_csv(home / "out/runs.csv").status.tolist() == [
        "finished",
        "failed",
    ]


def test_another_problem_or_a_users_folder_is_refused(cli, home):
    assert cli(*(words := command(home, runs=1))).code == 0
    before = (home / "out/runs.csv").read_bytes()
    assert "targets have changed" in cli(*command(home, targets="[y, z]")).err
    (home / "study.yaml").write_text(
        (home / "study.yaml").read_text().replace("8:12", "8:13").replace(", z", "")
    )
    assert "inputs have changed" in cli(*words).err
    with FileLock(home / "out/.lock"):
        assert "already working" in cli(*command(home)).err
    (home / "out/study.json").unlink()
    assert "but no study" in cli(*words).err and (home / "out/runs.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("how", "keys", "message"),
    [
        ("", {"runs": "many"}, "runs: "),
        ("", {"runs": ""}, "needs a budget"),
        ("", {"budget": 3}, "'budget' is not a key"),
        ("", {"solver": "ls"}, "'solver' is given twice"),
        ("", {"minimize": "__import__('os')"}, "at character 1"),
        ("", {"options": "{refine.speed: 1}"}, "not a setting"),
        ("> log", {}, "without a shell"),
        ("'open", {}, "cannot split"),
    ],
)
def test_a_bad_file_is_refused_before_any_run(cli, home, how, keys, message):
    result = cli(*command(home, how, **keys))
    assert result.code == 1 and message in result.err and not (home / "out").exists()


def test_the_other_commands_take_its_ranges_and_aims(cli, home):
    command(home, subject_to="[a>=11, y<=9]")
    rows = cli("design", "-n", 6, "--study", home / "study.yaml").out.splitlines()
    assert rows[0] == "a,kind" and all(11 <= float(row.split(",")[0]) <= 12 for row in rows[1:])


def test_a_study_folder_of_format_1_goes_on(cli, home):
    shutil.copytree(FIXTURES / "study-1", home / "out")
    assert json.loads((home / "out/study.json").read_text())["format_version"] == 1
    assert cli(*command(home, runs=4)).code == 0
    assert starts(home) == [4] and pd.read_csv(home / "out/runs.csv").y.notna().tolist() == [
        True,
        False,
        True,
        True,
    ]
