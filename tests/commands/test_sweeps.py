import json
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import QUICK_OVERRIDES, metrics_in, run, train_command, wave
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from vkoga2l.commands import train
from vkoga2l.commands.overrides import sweep_overrides, swept_values
from vkoga2l.commands.sweeping import summarize
from vkoga2l.jobs.overwriting import check_sweep_folder
from vkoga2l.reporting.sweep import SweepJob

TINY = ["data.rows=200", "greedy.max_centers=10", "rippa.epochs=1"]
RELEASED = ["val/nmse", "test/nmse", "test/mse", "centers", "seconds/fit", "job", "status"]


@pytest.fixture
def jobs(monkeypatch):
    """The jobs that a sweep starts. Each only writes its metrics."""
    started = []

    def execute(job):
        started.append(job)
        (job.folder / "metrics.json").write_text('{"val/nmse": 0.5}')

    monkeypatch.setattr(train, "_execute", execute)
    return started


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines() if "|" in line]


@pytest.mark.parametrize(
    ("preset", "typed", "job", "expected"),
    [
        ({}, "seed=0,1 method=paper", "seed=1 method=paper", {"seed": 1}),
        ({"data": "f5", "seed": "range(5)"}, "", "data=f5 seed=3", {"seed": 3}),
        ({"data": "f5,f6", "seed": "0,1"}, "seed=4", "data=f6 seed=4", {"data": "f6"}),
        ({}, "++layer.width=8,32", "++layer.width=8", {"layer.width": 8}),
        ({}, "+a=8,auto b=null,4 c=[1,2],[3]", "+a=8 b=null c=[1,2]", {"a": "8", "b": "null", "c": "[1,2]"}),
        (
            {},
            "data=glob(f*) data.target='a b',c",
            "data=f5 data.target='a b'",
            {"data": "f5", "data.target": "a b"},
        ),
        ({"rate": "tag(log, interval(0.1, 1))"}, "", "rate=0.25 other=2", {"rate": 0.25, "other": 2}),
    ],
)
def test_the_swept_keys_are_those_with_several_values(preset, typed, job, expected):
    sweep = sweep_overrides({"params": preset}, re.split(r" (?=\S+=)", typed) if typed else [])
    assert swept_values(sweep, re.split(r" (?=\S+=)", job)) == expected


@pytest.mark.slow
def test_a_sweep_leads_with_the_swept_keys_and_the_errors(cli, tmp_path):
    swept = ["data=choice(f5)", "rippa.folds=choice(4)", "+callbacks.rate.log_momentum=choice(false)"]
    monitor = "+callbacks.rate._target_=lightning.pytorch.callbacks.LearningRateMonitor"
    result = cli("train", "-m", *TINY, "method=paper", monitor, *swept, f"hydra.sweep.dir={tmp_path}")
    header = ["data", "rippa.folds", "callbacks.rate.log_momentum", *RELEASED]
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert list(summary) == cells(result.out)[0] == header
    assert summary.iloc[0, :3].tolist() == ["f5", 4, False]
    content = EventAccumulator(str(tmp_path / summary.job[0])).Reload().PluginTagToContent("hparams")
    columns = HParamsPluginData.FromString(content["_hparams_/experiment"]).experiment
    values = HParamsPluginData.FromString(content["_hparams_/session_start_info"]).session_start_info.hparams
    leading = {column.name for column in columns.hparam_infos if column.differs}
    assert leading == {"data", "rippa/folds", "callbacks/rate/log_momentum"}
    assert (values["data"].string_value, values["rippa/folds"].number_value) == ("f5", 4)
    assert [metric.name.tag for metric in columns.metric_infos[:3]] == RELEASED[:3]


def test_a_sweep_of_an_earlier_release_is_read_and_may_be_replaced(tmp_path):
    (tmp_path / "0_seed=0").mkdir()
    (tmp_path / "0_seed=0/job.json").write_text(
        '{"choices": {"data": "f5", "variant": "None"}, "error": "no"}'
    )
    (tmp_path / "summary.csv").write_text("job,status,centers,val/nmse,test/nmse,test/mse,seconds/fit\n")
    check_sweep_folder(tmp_path, [], None, False)
    assert summarize(tmp_path, None) == 1
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert (list(summary), summary.status[0]) == (RELEASED, "failed: no")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (
            "experiment=datasets",
            "data/fried.parquet, data/diamonds.parquet, data/sgemm.parquet. Set data_root",
        ),
        ("experiment=stability data=fried", "docs/paper.md#getting-the-data"),
        ("-m data=f5,bmdal_ct data_root=there", "missing: there/ct. "),
        (
            "-m data=table data.path=here.csv,[here.csv,b*.csv] data.join=c.csv",
            "c.csv, b*.csv. Correct the path",
        ),
        ("-m data=table seed=0,1", "data=table needs a file"),
        ("sweep=optuna data=table data.path=here.csv data.test_path=b.csv", "missing: b.csv. "),
    ],
)
def test_missing_data_is_one_message_before_any_job(arguments, said, cli, jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "here.csv").write_text("x,y\n")
    result = cli("train", *arguments.split())
    assert (result.code, result.err.count("\n"), jobs) == (1, 1, [])
    assert said in result.err and not (tmp_path / "outputs").exists()


def test_the_stability_experiment_needs_no_file(cli, jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("train", "experiment=stability", "seed=0", "rippa.folds=64,4").code == 0
    assert [job.swept for job in jobs] == [{"rippa.folds": 64}, {"rippa.folds": 4}]
    data = jobs[0].load(None)
    a, b, c, d, e = data.x.T[:5]
    noise = data.y[:, 0] - (10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e)
    assert data.x.shape[1] == 10 and (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.02)


@pytest.mark.parametrize("losses", [["rippa", "kernel_flow"], ["likelihood"]])
def test_the_parts_experiment_gives_the_error_by_function_layer_and_loss(losses, tmp_path):
    grid = product(["f5", "f6"], losses, ["linear", "deep"], [0, 1])
    for number, (data, loss, layer, seed) in enumerate(grid):
        (folder := tmp_path / str(number)).mkdir()
        (folder / "metrics.json").write_text(json.dumps({"test/mse": number + 1}))
        choices, swept = {"data": data, "variant": "None"}, {"data": data, "layer": layer, "seed": seed}
        (swept if len(losses) > 1 else choices)["loss"] = loss
        SweepJob(folder, choices, "no" if number in (2, 3) else None, swept).record()
    assert summarize(tmp_path, "parts") == 2
    header, _, *rows = cells((tmp_path / "parts.md").read_text())
    assert header == ["function", "layer", *(f"MSE, {loss}" for loss in losses)]
    if len(losses) > 1:
        expected = ["f5,linear,1.5,5.5", "f5,deep,,7.5", "f6,linear,9.5,13.5", "f6,deep,11.5,15.5"]
    else:
        expected = ["f5,linear,1.5", "f5,deep,", "f6,linear,5.5", "f6,deep,7.5"]
    assert list(map(",".join, rows)) == expected
    assert (tmp_path / "parts_errors.png").read_bytes().startswith(b"\x89PNG")
    check_sweep_folder(tmp_path, [], "parts", False)


@pytest.mark.slow
def test_a_failed_job_is_marked_and_the_others_survive(cli, tmp_path):
    result = cli("train", *TINY, "-m", "method=paper", "rippa.folds=999,4", f"hydra.sweep.dir={tmp_path}")
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.job.tolist() == ["0_rippa.folds=999", "1_rippa.folds=4"]
    assert summary.status[0].startswith("failed: rippa.folds must be") and summary.status[1] == "ok"
    assert summary["test/nmse"][1] == pytest.approx(metrics_in(tmp_path / summary.job[1])["test/nmse"])
    assert (tmp_path / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert result.code == 1 and "1 of the sweep's jobs failed" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "seeds"), [(["sweep=joblib"], "0,1"), (["sweep=slurm", "hydra/launcher=submitit_local"], "0")]
)
def test_launchers(preset, seeds, tmp_path):
    result = run(
        train_command("-m", *TINY, "method=paper", *preset, f"seed={seeds}", f"hydra.sweep.dir={tmp_path}")
    )
    assert result.returncode == 0, result.stderr
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.status.tolist() == ["ok"] * len(seeds.split(","))
    assert ("seed" in summary) == ("," in seeds)


@pytest.mark.slow
def test_optuna_minimizes_the_validation_error(cli, tmp_path):
    result = cli(
        "train",
        *TINY,
        "method=paper",
        "sweep=optuna",
        "hydra.sweeper.n_trials=2",
        f"hydra.sweep.dir={tmp_path}",
    )
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"]
    assert (result.code, best) == (0, pytest.approx(pd.read_csv(tmp_path / "summary.csv")["val/nmse"].min()))


def experiment(cli, folder, name, *overrides):
    result = cli("train", f"experiment={name}", *overrides, f"hydra.sweep.dir={folder}")
    assert result.code == 0, result.err
    assert list(folder.glob(f"{name}_*.png"))
    return cells((folder / f"{name}.md").read_text())[2:]


@pytest.mark.slow
def test_the_functions_experiment(cli, tmp_path):
    (row,) = experiment(cli, tmp_path, "functions", *TINY, "data=f5", "variant=learned,shape_9")
    learned, fixed = (
        f"{metrics_in(folder)['test/mse']:.3g}" for folder in sorted(tmp_path.glob("*variant*"))
    )
    assert (row[0], row[1], row[5], row[6]) == ("f5", learned, "10", fixed)


@pytest.mark.slow
def test_the_datasets_experiment_reads_bmdal_s_folders(cli, tmp_path):
    (tmp_path / "ct").mkdir()
    for name, values in zip("Xy", wave(200), strict=True):
        np.save(tmp_path / f"ct/{name}.npy", values.reshape(200, -1).astype(np.float32))
    overrides = [
        "data=bmdal_ct",
        f"data_root={tmp_path}",
        "seed=0",
        "variant=learned,auto_28",
        "greedy.max_centers=17",
    ]
    learned, _, auto = experiment(cli, tmp_path / "sweep", "datasets", *overrides, *QUICK_OVERRIDES[:2])
    expected = [
        f"{metrics_in(folder)['test/nmse']:.3g}" for folder in sorted(tmp_path.glob("sweep/*variant*"))
    ]
    assert [learned[3], auto[3]] == expected


@pytest.mark.slow
def test_the_stability_experiment(cli, tmp_path):
    rows = experiment(cli, tmp_path, "stability", *TINY, "data=f5", "rippa.folds=64,4", "seed=0")
    assert [row[1] for row in rows] == ["64 folds", "4 folds", "identity"]
    first_angles = [float(row[3].split()[0]) for row in rows]
    assert first_angles[0] < 1e-6 < first_angles[1] < first_angles[2]
