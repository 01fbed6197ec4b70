import os
import socket
import subprocess
import sys
import time

import psutil
import pytest
from helpers import QUICK_OVERRIDES, ROOT, metrics_in, run, train_command

FIT = [
    *QUICK_OVERRIDES,
    "data=f6",
    "data.rows=3001",
    "greedy.max_centers=40",
    "pilot.min_inputs=1",
    "pilot.steps=50",
]
ON_LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


@pytest.fixture
def alone(cli, tmp_path):
    cli("train", *FIT, f"hydra.run.dir={tmp_path / 'alone'}")
    return metrics_in(tmp_path / "alone")


@pytest.mark.slow
def test_two_ranks_pick_the_centers_of_one_with_any_shares(tmp_path):
    result = run([sys.executable, ROOT / "tests/engine/two_ranks.py", tmp_path], env=ON_LOOPBACK)
    assert (result.returncode, result.stdout.count("agree")) == (0, 18), result.stderr


@pytest.mark.slow
def test_a_sweep_of_fits_on_two_processes_matches_one_process(alone, tmp_path):
    (scratch := tmp_path / "données #1").mkdir()
    command = train_command("-m", *FIT, "trainer=ddp_cpu", "seed=0", f"hydra.sweep.dir={tmp_path}")
    result = run(command, env=os.environ | {"TMPDIR": str(scratch)})
    assert result.returncode == 0, result.stderr
    shared = metrics_in(tmp_path / "0")
    for name in (
        "centers",
        "rows/train",
        "rows/test",
        "test/nmse",
        "test/max_error",
        "test/coverage",
        "val/nmse",
    ):
        assert shared[name] == pytest.approx(alone[name], rel=0.02)
    assert len(list(tmp_path.glob("0/events.*"))) == 1
    assert result.stdout.count("Test on") == 1 and "Warning" not in result.stderr


@pytest.mark.slow
def test_two_torchrun_nodes_on_loopback(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    nodes = []
    for node in range(2):
        (tmp_path / str(node)).mkdir()
        launcher = ["--nnodes=2", f"--node-rank={node}", "--master-addr=127.0.0.1", f"--master-port={port}"]
        command = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            *launcher,
            ROOT / "train.py",
            "trainer=ddp",
            *FIT,
        ]
        nodes.append(subprocess.Popen(command, cwd=tmp_path / str(node), env=ON_LOOPBACK))
    try:
        assert [node.wait(200) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    (folder,) = tmp_path.glob("0/outputs/*")
    assert metrics_in(folder)["test/nmse"] == pytest.approx(alone["test/nmse"], rel=0.02)
    assert not list((tmp_path / "1").iterdir())


@pytest.mark.slow
def test_a_killed_rank_ends_the_run_with_an_error(tmp_path):
    endless = ["trainer=ddp_cpu", "rippa.epochs=100000", "rippa.patience=100000", f"hydra.run.dir={tmp_path}"]
    two_threads = os.environ | {"OMP_NUM_THREADS": "2"}
    process = subprocess.Popen(
        train_command(*FIT, *endless), stderr=subprocess.PIPE, text=True, env=two_threads
    )
    try:
        while not (tmp_path / "checkpoints/rippa.ckpt").exists() and process.poll() is None:
            time.sleep(0.05)
        ranks = [
            child for child in psutil.Process(process.pid).children() if "spawn_main" in str(child.cmdline())
        ]
        assert [rank.environ()["OMP_NUM_THREADS"] for rank in ranks] == ["1", "1"]
        ranks[1].kill()
        said = process.communicate(timeout=100)[1]
    finally:
        process.kill()
    assert process.returncode == 1
    assert said.splitlines()[-1].startswith("error: rank") and "Traceback" not in said
    assert not any(rank.is_running() for rank in ranks)


def test_a_sweep_under_torchrun_is_refused(cli, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "0")
    assert "a sweep cannot run under torchrun" in cli("train", "-m", "seed=0,1").err
