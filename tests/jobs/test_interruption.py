import shutil
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, QUICK_OVERRIDES, metrics_in, train_command

from vkoga2l import load
from vkoga2l.commands.main import main

LONG = [*QUICK_OVERRIDES, "data.rows=600", "greedy.max_centers=20"]
LONG += [f"{stage}.{key}=15" for stage in ("rippa", "refine") for key in ("epochs", "patience")]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    main(["train", *LONG, f"hydra.run.dir={folder}"])
    return (folder / "model.safetensors").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "stage", "code"),
    [(signal.SIGINT, "rippa", 130), (signal.SIGTERM, "refine-20", 143), (signal.SIGKILL, "rippa", -9)],
)
def test_an_interrupted_run_resumes_to_the_same_model(number, stage, code, undisturbed, cli, tmp_path):
    checkpoint = tmp_path / f"checkpoints/{stage}.ckpt"
    with subprocess.Popen(
        train_command(*LONG, f"hydra.run.dir={tmp_path}"),
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(number)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == code
    assert "Traceback" not in said and (f"resume={tmp_path}" in said or number == signal.SIGKILL)
    assert not (tmp_path / "model.safetensors").exists() and not (tmp_path / "metrics.json").exists()

    assert cli("train", f"resume={tmp_path}").code == 0
    assert (tmp_path / "model.safetensors").read_bytes() == undisturbed


@pytest.mark.slow
def test_a_run_that_stopped_early_does_not_train_on(cli, tmp_path):
    stopping = [
        "method=paper",
        "data.rows=300",
        "rippa.learning_rate=1e-9",
        "rippa.patience=1",
        "rippa.epochs=50",
    ]
    cli("train", *stopping, f"hydra.run.dir={tmp_path}")
    before = (tmp_path / "model.safetensors").read_bytes()
    assert torch.load(tmp_path / "checkpoints/rippa.ckpt")["epoch"] < 10
    assert cli("train", f"resume={tmp_path}").code == 0
    assert (tmp_path / "model.safetensors").read_bytes() == before


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A run of checkpoint format 1. Its config.yaml names the table by a relative path."""
    shutil.copytree(FIXTURES / "format-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_format_1_checkpoints_resume(stored, cli, method):
    table = pd.read_csv("table.csv")
    before = load(method).predict(table)
    assert cli("train", f"resume={method}").code == 0
    assert "seconds/rippa" not in metrics_in(method)
    np.testing.assert_allclose(load(method).predict(table), before, rtol=1e-4)


def test_a_checkpoint_is_refused_for_other_rows(stored, cli):
    pd.read_csv("table.csv").iloc[1:].to_csv("table.csv", index=False)
    assert "training rows have changed" in cli("train", "resume=auto").err


def test_a_checkpoint_cannot_run_code(stored, cli):
    class Trap:
        def __reduce__(self):
            return open, (str(stored / "ran"), "w")

    torch.save({"vkoga2l": Trap()}, "auto/checkpoints/rippa.ckpt")
    assert "not a readable checkpoint" in cli("train", "resume=auto").err
    assert not (stored / "ran").exists()
