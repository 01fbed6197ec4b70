import multiprocessing
import os

import pytest
import torch
from helpers import QUICK_OVERRIDES
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from vkoga2l import machine
from vkoga2l.engine.devices import choose_device
from vkoga2l.engine.rank_info import RankInfo, given_rank
from vkoga2l.settings.loading import settings_for_arrays

SMALL = [*QUICK_OVERRIDES, "data.rows=100", "greedy.max_centers=5", "refine.enabled=false"]


@pytest.fixture
def slurm(monkeypatch):
    """The sixth task of `srun -n 7`, which sets no SLURM_NTASKS_PER_NODE."""

    def export(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    for name in ("MASTER_ADDR", "MASTER_PORT"):
        monkeypatch.delenv(name, raising=False)
    export(NTASKS=7, STEP_NUM_TASKS=7, STEP_TASKS_PER_NODE="2(x2),3", NNODES=3, NODEID=2, PROCID=5, LOCALID=1)
    export(JOB_ID=10, STEP_ID=0, NODELIST="n[01-09]", STEP_NODELIST="n[04-05,09]", TASK_PID=1)
    return export


def gpus(monkeypatch, count, **keys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    options = {f"trainer.{key}": value for key, value in {"accelerator": "gpu", **keys}.items()}
    return settings_for_arrays("auto", options)[1]


def test_srun_s_variables_place_a_rank(slurm, monkeypatch):
    assert given_rank(use_slurm=True) == RankInfo(5, 7, 1, 3, "tcp://n04:16010")
    assert given_rank(use_slurm=False) is None
    slurm(STEP_ID=1)
    assert given_rank(use_slurm=True).meeting == "tcp://n04:16011"
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", "29999")
    assert given_rank(use_slurm=True).meeting == "tcp://127.0.0.1:29999"


@pytest.mark.skipif(os.name != "posix", reason="SLURM's terminals")
@pytest.mark.parametrize(
    ("terminal", "is_the_task", "joins"), [(True, False, False), (True, True, True), (False, False, True)]
)
def test_a_command_in_an_interactive_shell_waits_for_no_one(slurm, monkeypatch, terminal, is_the_task, joins):
    slurm(PTY_PORT=1, TASK_PID=os.getpid() if is_the_task else 1)
    monkeypatch.setattr(os, "ctermid", lambda: os.devnull if terminal else "")
    assert (given_rank(use_slurm=True) is not None) == joins


@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 1)])
def test_a_task_takes_the_gpu_that_slurm_shows_it(slurm, monkeypatch, visible, index):
    assert choose_device(gpus(monkeypatch, visible, devices="auto"), 1).index == index


def test_joblib_s_workers_take_the_gpus_in_turn(monkeypatch):
    from joblib.externals.loky.backend.process import LokyProcess

    trainer, taken = gpus(monkeypatch, 3), []
    for worker in [LokyProcess() for _ in range(6)]:
        monkeypatch.setattr(multiprocessing, "current_process", lambda worker=worker: worker)
        taken.append(choose_device(trainer, 0).index)
    assert sorted(taken) == [0, 0, 1, 1, 2, 2]


@pytest.mark.slow
def test_each_task_of_a_farm_writes_its_events(slurm, monkeypatch, cli, tmp_path):
    monkeypatch.setattr(rank_zero_only, "rank", 5)  # As Lightning sets it on import.
    assert cli("train", *SMALL, f"hydra.run.dir={tmp_path}").code == 0
    assert "greedy/max_residual" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert rank_zero_only.rank == 5


@pytest.mark.parametrize(
    ("line", "root", "name", "unlimited", "stat"),
    [
        ("0::", ".", "memory.max", "max", "anon 3000\nfile 5000\nshmem 1000"),
        ("4:memory:", "memory", "memory.limit_in_bytes", 2**63, "rss 1\ntotal_rss 4000\ntotal_cache 5000"),
    ],
)
def test_a_job_s_limit_is_seen_from_a_nested_cgroup(monkeypatch, tmp_path, line, root, name, unlimited, stat):
    monkeypatch.setattr(machine, "_CONTAINER_LIMIT", tmp_path / "memory.max")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other\n{line}/slurm/job_1/step_0\n")
    (step := tmp_path / root / "slurm/job_1/step_0").mkdir(parents=True)
    (step / name).write_text(f"{unlimited}\n")
    (step.parent / name).write_text("10000\n")
    (step.parent / "memory.stat").write_text(stat)
    assert machine.free_memory() == 6000


def fail_on_the_gpu(*_):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


@pytest.mark.parametrize(
    ("fail", "words"),
    [(fail_on_the_gpu, "the GPU is out of memory"), (lambda *_: torch.empty(2**58), "out of memory")],
)
def test_a_failed_allocation_ends_in_one_line(monkeypatch, cli, tmp_path, fail, words):
    monkeypatch.setattr("vkoga2l.jobs.execution.run", fail)
    done = cli("train", *SMALL, f"hydra.run.dir={tmp_path}")
    assert done.code == 1 and done.err.startswith(f"error: {words}; lower") and done.err.count("\n") == 1


def test_other_runtime_errors_are_not_taken_for_a_lack_of_memory():
    assert machine.out_of_memory(RuntimeError("shapes cannot be multiplied")) is None
