"""What happens to a run when its design, the solver or the machinery fails."""

import json
import os
import shutil
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from shell_study import bowl, runs_of, starts, study, until

from vkoga2l import load
from vkoga2l.study import driver, folder, supervisor
from vkoga2l.study.launchers import LocalLauncher

OUTAGE = '[ -e "$HOME/outage" ] && { echo "no licence"; exit 1; }\n'


class Killed(BaseException):
    """Ends the driver as SIGKILL would: its runs go on."""


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(driver, "_PAUSES", (0,) * len(driver._PAUSES))


def kill_driver_once(cli, monkeypatch, words, condition):
    """Run the study until the condition holds, and leave its solvers going."""

    def wait_and_die(self):
        if not condition():
            return ended(self)
        raise Killed

    ended = LocalLauncher.ended
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(LocalLauncher, "ended", wait_and_die)
        cli(*words)


def is_gone(number):
    return not psutil.pid_exists(number) or psutil.Process(number).status() == "zombie"


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_through_random_kills_and_outages_every_result_is_right_and_is_paid_for_once(
    cli, tmp_path, monkeypatch, seed
):
    generator, budget, happened = np.random.default_rng(seed), 24, Counter()
    lines = OUTAGE + (
        'rm "$HOME/lose-node" 2>/dev/null && { kill -9 $PPID; exit 1; }\n'
        'rm "$HOME/kill-$N" 2>/dev/null && kill -9 $$\n'
        "above $A 0.9 && exit 3\nsleep 0.0${N##???}\n"
        'echo "$A,$B" >> "$HOME/$(basename "$(dirname "$PWD")").paid"'
    )
    words = study(tmp_path, lines, runs=budget, first_runs=22, parallel=3, seed=seed)
    for number in generator.choice(budget, 2) + 1:
        (tmp_path / f"kill-{number:04}").touch()
    outage_at, save = generator.integers(5, 10), folder.StudyFolder.save

    def save_among_mishaps(self, run):
        if run.number >= outage_at and not happened["outage"]:
            happened["outage"] += 1
            (tmp_path / "outage").touch()
        mishap = generator.choice(
            ["", "before", "after", "interrupt", "node"], p=[0.86, 0.03, 0.04, 0.03, 0.04]
        )
        happened[mishap] += 1
        if mishap == "node":
            (tmp_path / "lose-node").touch()
        if mishap == "before":
            raise Killed
        saved = save(self, run)
        if mishap in ("after", "interrupt"):
            raise Killed if mishap == "after" else KeyboardInterrupt
        return saved

    monkeypatch.setattr(folder.StudyFolder, "save", save_among_mishaps)
    for _ in range(60):
        with suppress(Killed):
            if (result := cli(*words)).code == 0:
                break
            if "has stopped working" in result.err:
                happened["stop"] += 1
                (tmp_path / "outage").unlink()
    assert result.code == 0 and happened["stop"] == 1 and happened["before"] + happened["after"] > 0
    runs = runs_of(tmp_path)
    finished = runs[runs.status == "finished"]
    assert len(runs) == budget and ((runs.status == "failed") == (runs.a > 0.9)).all()
    np.testing.assert_allclose(finished.y, bowl(finished), atol=1e-9)
    paid = [tuple(map(float, line.split(","))) for line in (tmp_path / "runs.paid").read_text().split()]
    assert sorted(paid) == sorted(zip(finished.a, finished.b, strict=True))


@pytest.mark.slow
def test_after_an_outage_the_study_is_as_it_would_have_been(cli, tmp_path):
    for home in (plain := tmp_path / "plain", troubled := tmp_path / "troubled"):
        home.mkdir()
    keys = {"runs": 14, "first_runs": 8}
    assert cli(*study(plain, **keys)).code == 0
    stopped = cli(*study(troubled, "[ $N -ge 9 ] && { echo no licence; exit 1; }", **keys))
    assert stopped.code == 1 and "stopped working" in stopped.err and "no licence" in stopped.err
    assert len(starts(troubled)) == 12 and runs_of(troubled).status.tolist() == ["finished"] * 8
    assert cli(*study(troubled, **keys)).code == 0
    after, without = runs_of(troubled), runs_of(plain)
    assert after.status.tolist() == ["finished"] * 14 and after.y.min() < max(1e-6, 2 * without.y.min())
    np.testing.assert_array_equal(after[["a", "b"]][:9], without[["a", "b"]][:9])
    assert load(troubled / "out").success_chance([[0.3, 0.6]]) == 1


@pytest.mark.slow
def test_an_outage_that_ends_before_the_control_is_undone_too(cli, tmp_path):
    lines = 'COUNT=$(wc -l < "$HOME/starts"); [ $COUNT -ge 5 ] && [ $COUNT -le 7 ] && exit 1'
    assert cli(*study(tmp_path, lines, runs=8)).code == 0
    assert runs_of(tmp_path).status.tolist() == ["finished"] * 8


@pytest.mark.slow
def test_designs_that_fail_in_a_row_stay_failed_after_one_control_and_one_repeat(cli, tmp_path):
    assert cli(*study(tmp_path, "[ $N -ge 5 ] && [ $N -le 7 ] && exit 1", runs=8)).code == 0
    assert runs_of(tmp_path).query("status == 'failed'").index.tolist() == [5, 6, 7]
    assert starts(tmp_path) == [1, 2, 3, 4, 5, 5, 6, 7, 8, 9]


def test_existing_runs_do_not_hide_a_solver_that_never_works(cli, tmp_path):
    (tmp_path / "old.csv").write_text("a,b,y\n0.1,0.1,1\n0.5,0.5,2\n0.9,0.2,3\n")
    result = cli(*study(tmp_path, "exit 1", runs=12, existing="old.csv"))
    assert result.code == 1 and "stopped working" in result.err and len(starts(tmp_path)) == 4


def test_quick_failures_do_not_stop_a_study_whose_good_runs_are_still_going(cli, tmp_path):
    lines = (
        '[ $N -le 5 ] && exit 1\nuntil [ $(grep -c failed "$HOME/out/runs.csv") = 5 ]; do sleep 0.05; done'
    )
    assert cli(*study(tmp_path, lines, runs=9, parallel=8, timeout=60)).code == 0
    assert runs_of(tmp_path).y.notna().tolist() == [False] * 5 + [True] * 4


@pytest.mark.slow
def test_good_runs_that_outlive_their_driver_are_collected_before_the_study_is_judged(
    cli, tmp_path, monkeypatch
):
    words = study(tmp_path, "await go\n[ $N -le 5 ] && exit 1", runs=8, first_runs=8, parallel=8)
    kill_driver_once(cli, monkeypatch, words, lambda: len(starts(tmp_path)) == 8)
    (tmp_path / "go").touch()
    until(lambda: len(list(tmp_path.glob("out/runs/*/exit.json"))) == 8)
    assert cli(*words).code == 0 and not list(tmp_path.glob("out/set-aside-*"))
    runs = runs_of(tmp_path).query("status == 'finished'")
    assert runs.index.tolist() == [6, 7, 8] and np.allclose(runs.y, bowl(runs))


@pytest.mark.slow
def test_failed_runs_are_made_again_on_request(cli, tmp_path):
    assert cli(*study(tmp_path, "[ $N = 0002 ] && exit 1")).code == 0
    before = runs_of(tmp_path)
    assert cli(*study(tmp_path)).code == 0 and starts(tmp_path) == [1, 2, 3, 4]
    assert cli(*study(tmp_path), "--retry-failed").code == 0 and starts(tmp_path) == [1, 2, 2, 3, 4]
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(before))


@pytest.mark.slow
def test_a_run_that_lacks_a_needed_target_has_failed_and_keeps_its_other_results(cli, tmp_path):
    cells = {2: "1,", 3: "2,inf", 4: "3,diverged", 6: ",5", 7: "4,1e200"}
    lines = "".join(
        f'[ $N = 000{n} ] && {{ printf "z,y\\n{row}\\n" > "$2"; exit; }}\n' for n, row in cells.items()
    )
    lines += 'printf "z,y\\n7,%s\\n" $Y > "$2"; exit'
    result = cli(*study(tmp_path, lines, runs=8, targets="[y, z]"))
    runs = runs_of(tmp_path)
    assert "of which 4 failed" in result.out and runs.z[runs.status == "failed"].tolist() == [1, 2, 3, 4]
    for number, reason in {2: "no value for 'y'", 3: "y = inf", 4: "diverged", 7: "y = 1e+200"}.items():
        assert reason in runs.reason[number]
    assert runs.status[6] == "finished"


def test_a_solver_that_is_killed_is_run_again_and_only_a_second_kill_is_its_designs_fault(cli, tmp_path):
    lines = '[ $N = 0002 ] && kill -9 $$\n[ $N = 0003 ] && mkdir "$HOME/once" && kill -15 $$'
    assert cli(*study(tmp_path, lines, parallel=3)).code == 0
    assert starts(tmp_path) == [1, 2, 2, 3, 3, 4]
    assert runs_of(tmp_path).reason.dropna().to_dict() == {2: "the solver was killed by signal 9"}


@pytest.mark.slow
def test_machinery_that_keeps_failing_stops_the_study_and_costs_nothing(cli, tmp_path):
    result = cli(*study(tmp_path, "[ $N = 0002 ] && { kill -9 $PPID; exit; }"))
    assert result.code == 1 and "run 2 could not be made in 5 attempts" in result.err
    assert cli(*study(tmp_path)).code == 0 and runs_of(tmp_path).status.tolist() == ["finished"] * 4


@pytest.mark.parametrize("deleted", ["out/runs/0002", "out/runs/0002/run.json", "out"])
@pytest.mark.slow
def test_a_solver_that_outlives_its_run_cannot_give_another_its_result(cli, tmp_path, monkeypatch, deleted):
    words = study(tmp_path, '[ $N = 0002 ] && { echo $$ > "$HOME/old"; await go; }', runs=2)
    kill_driver_once(cli, monkeypatch, words, (tmp_path / "old").exists)
    shutil.move(tmp_path / deleted, tmp_path / "moved")
    assert cli(*study(tmp_path, runs=2, seed=1)).code == 0
    (tmp_path / "go").touch()
    until(lambda: is_gone(int((tmp_path / "old").read_text())))
    assert cli(*study(tmp_path, runs=2, seed=1)).code == 0
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(runs_of(tmp_path)))
    assert runs_of(tmp_path).index.tolist() == ([1, 2] if deleted == "out" else [1, 3])


@pytest.mark.parametrize("record", ["", '{"token": "other", "reason": ""}'])
def test_a_record_that_is_damaged_or_foreign_does_not_count(cli, tmp_path, monkeypatch, record):
    words, place = study(tmp_path, runs=1), tmp_path / "out/runs/0001"
    kill_driver_once(cli, monkeypatch, words, (place / "exit.json").exists)
    (place / "exit.json").write_text(record)
    (place / "results.csv").write_text("y\n-5\n")
    assert cli(*words).code == 0
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(runs_of(tmp_path)))


def test_a_run_that_ends_after_its_study_was_moved_is_kept(cli, tmp_path, monkeypatch):
    words = study(tmp_path, "await go", runs=1, solver="sh s.sh inputs.csv results.csv")
    kill_driver_once(cli, monkeypatch, words, lambda: starts(tmp_path))
    (tmp_path / "out").rename(tmp_path / "new")
    (tmp_path / "go").touch()
    until((tmp_path / "new/runs/0001/exit.json").exists)
    assert "0 failed" in cli(*words[:-1], tmp_path / "new").out and starts(tmp_path) == [1]


@pytest.mark.parametrize(("written", "is_kept"), [("y\\n1.5\\n", True), ("y\\n1.", False)])
def test_whole_results_survive_a_disk_that_fills_after_them(tmp_path, monkeypatch, written, is_kept):
    def write_until_solved(path, content):
        if Path("results.csv").exists():
            raise supervisor.InputError("No space left on device")
        Path(path).write_text(content)

    (tmp_path / "run.json").write_text(json.dumps({"token": "t"}))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(supervisor, "write_atomically", write_until_solved)
    monkeypatch.setattr(supervisor.signal, "signal", lambda *_: None)
    with suppress(supervisor.InputError):
        supervisor._Supervisor(tmp_path, "t", ["sh", "-c", f"printf '{written}' > results.csv"], None).run()
    assert bool(supervisor.exit_record(tmp_path, "t")) == is_kept


def test_an_error_in_the_driver_kills_no_solver(cli, tmp_path, monkeypatch):
    words = study(tmp_path, "[ $N = 0002 ] && await go", runs=2, parallel=2)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(driver.StudyProgress, "ended", lambda *_: 1 / 0)
        cli(*words)
    (tmp_path / "go").touch()
    assert cli(*words).code == 0 and starts(tmp_path) == [1, 2]


def test_a_fit_that_throws_and_a_table_that_cannot_be_written_do_not_end_the_study(
    cli, tmp_path, monkeypatch
):
    assert cli(*study(tmp_path, runs=1)).code == 0
    (tmp_path / "out/runs.csv").unlink()
    (tmp_path / "out/runs.csv").mkdir()
    monkeypatch.setattr("vkoga2l.study.run_fit.fit", lambda *_: 1 / 0)
    result = cli(*study(tmp_path, runs=7, first_runs=5))
    assert result.code == 0 and "has 7 runs" in result.out and (tmp_path / "out/report.html").exists()
    assert result.err.count("fill space instead") == result.err.count("runs.csv is out of date") == 1


@pytest.mark.skipif(not shutil.which("setsid"), reason="needs setsid")
@pytest.mark.parametrize("ending", ["", "sleep 60"])
def test_no_process_of_a_solver_outlives_its_run(cli, tmp_path, ending):
    lines = (
        f'(setsid sleep 60 & echo $! > "$HOME/children"); sleep 60 & echo $! >> "$HOME/children"\n{ending}'
    )
    cli(*study(tmp_path, lines, runs=1, timeout=1))
    until(lambda: all(is_gone(int(child)) for child in (tmp_path / "children").read_text().split()), 5)


def test_a_long_log_keeps_its_two_ends(cli, tmp_path):
    assert cli(*study(tmp_path, "echo first; yes | head -c 50000000; echo last", runs=1)).code == 0
    log = tmp_path / "out/runs/0001/solver.log"
    assert os.path.getsize(log) <= 2**24 and log.read_bytes().split()[
        :: len(log.read_bytes().split()) - 1
    ] == [
        b"first",
        b"last",
    ]
