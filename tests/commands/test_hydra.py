import sys

import pytest
import yaml
from helpers import ROOT, run

from vkoga2l.commands import train

TABLE = ["data=table", "data.path=data/borehole.csv", "data.target=flow"]


@pytest.fixture
def jobs(monkeypatch):
    """The jobs that would run, each with its rows."""
    found = []
    monkeypatch.setattr(train, "_execute", lambda job: found.append((job, job.take_inputs()[0])))
    return found


def test_chdir_keeps_relative_paths(cli, jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert cli("train", *TABLE, "hydra.job.chdir=true", f"hydra.run.dir={tmp_path}").code == 0
    ((job, dataset),) = jobs
    assert (job.config["data"]["path"], job.folder) == (str(ROOT / "data/borehole.csv"), tmp_path)
    assert len(dataset.x) == 120


def test_a_single_run_experiment_is_no_sweep_under_torchrun(cli, jobs, tmp_path, monkeypatch):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\n" + yaml.safe_dump({"seed": 7}))
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "0")
    monkeypatch.chdir(tmp_path)
    assert cli("train", "experiment=mine", f"--config-dir={tmp_path}").code == 0
    assert jobs[0][0].settings.seed == 7
    assert "a sweep cannot run under torchrun" in cli("train", "experiment=functions").err


@pytest.mark.parametrize(
    ("override", "is_taken"),
    [
        *[(f"++{part}._target_=a.B", True) for part in ("layer", "kernel", "loss", "optimizer", "data")],
        ("+greedy.score._target_=a.b", True),
        *[
            (other, False)
            for other in ("data=f5", "kernel.nu=1", "~data", "++data_root=a", "++greedy.rule=p")
        ],
    ],
)
def test_resume_takes_parts_after_a_plus(override, is_taken, cli, monkeypatch):
    passed = []
    monkeypatch.setattr(train, "_run_hydra", lambda arguments, task: passed.extend(arguments))
    result = cli("train", "resume=run", override)
    assert (override in passed, "takes no other argument" in result.err) == (is_taken, not is_taken)


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("python train.py greedy.max", "greedy.max_centers="),
        ("python train.py method=paper kernel.n", "kernel.nu="),
        ("vkoga2l train logger=c", "logger=csv"),
        ("vkoga2l train data=table data.tar", "data.target="),
        ("vkoga2l train hydra.sweep.su", "hydra.sweep.subdir="),
    ],
)
def test_tab_completion(cli, monkeypatch, line, offered):
    monkeypatch.setenv("COMP_LINE", line)
    assert cli("-sc", "query=bash").out.split() == [offered]


def test_mistakes_are_refused_before_torch_is_imported(tmp_path):
    program = """
import contextlib, sys
from vkoga2l.commands.main import main
for mistake in ("greedy.centres=1", "data.path=absent.csv", "data.target=flw", "trainer.precision=16"):
    with contextlib.suppress(SystemExit):
        main(["train", *sys.argv[1:], mistake])
print("torch" in sys.modules)
"""
    done = run([sys.executable, "-c", program, *TABLE, f"hydra.run.dir={tmp_path}"], cwd=ROOT)
    assert done.stderr.count("error: ") == 4 and "no column 'flw'" in done.stderr
    assert done.stdout.startswith("Reading") and done.stdout.endswith("False\n")
