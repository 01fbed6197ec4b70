import json
import locale
import shutil

import pandas as pd
import pytest
import yaml
from helpers import QUICK_OVERRIDES, metrics_in
from lightning.pytorch.loggers import CSVLogger, MLFlowLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from vkoga2l.commands.main import main
from vkoga2l.jobs.loggers import Loggers
from vkoga2l.jobs.overwriting import stage_checkpoints

SMALL = [*QUICK_OVERRIDES, "data.rows=200", "greedy.max_centers=10"]
RATE = "+callbacks.rate._target_=lightning.pytorch.callbacks.LearningRateMonitor"


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logged")
    main(["train", *SMALL, RATE, "logger=[tensorboard,csv]", f"hydra.run.dir={folder}"])
    return folder


@pytest.fixture
def used(logged, tmp_path):
    return shutil.copytree(logged, tmp_path / "run")


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def test_all_loggers_get_the_same_scalars_with_each_stage_s_rate(logged):
    board, table = events(logged), pd.read_csv(logged / "metrics.csv")
    assert set(board.Tags()["scalars"]) == set(table) - {"step"}
    for tag in ("greedy/power", "rippa/lr-Adam", "refine-10/lr-Adam/pg1", "test/nmse"):
        assert [point.value for point in board.Scalars(tag)] == pytest.approx(table[tag].dropna().tolist())
    assert [point.step for point in board.Scalars("rippa/lr-Adam")] == list(range(20))


def test_another_method_in_a_used_folder_has_new_curves_and_the_same_columns(logged, used, cli):
    def columns(folder):
        content = events(folder).PluginTagToContent("hparams")
        start = HParamsPluginData.FromString(content["_hparams_/session_start_info"]).session_start_info
        experiment = HParamsPluginData.FromString(content["_hparams_/experiment"]).experiment
        kinds = {name: value.WhichOneof("kind") for name, value in start.hparams.items()}
        return kinds, [info.name.tag for info in experiment.metric_infos]

    other = ["method=paper", "data=f5", "data.rows=200", "greedy.max_centers=5", "rippa.epochs=1"]
    assert cli("train", *other, "greedy.beta=inf", "trainer.max_steps=9", f"hydra.run.dir={used}").code == 0
    assert [point.step for point in events(used).Scalars("rippa/loss")] == [1]
    assert columns(used) == columns(logged)
    assert columns(used)[0]["greedy/regularization"] == "number_value"


def test_a_new_run_removes_only_what_the_earlier_one_wrote(used, cli):
    earlier = [*used.glob("checkpoints/**/*.ckpt"), *used.glob("events.*")]
    assert set(stage_checkpoints(used)) == set(used.glob("checkpoints/**/*.ckpt"))
    kept = [used / name for name in ("checkpoints/best.ckpt", "events.out.tfevents.1", ".notes.partial")]
    for path in [*kept, *stage_checkpoints(used)]:
        path.write_text("mine")
    assert cli("train", "data.rows=30", "logger=csv", f"hydra.run.dir={used}").code == 0
    assert [path.read_text() for path in kept] == ["mine"] * 3
    assert not any(path.exists() for path in earlier)


def rewrite(folder, **sections):
    config = yaml.safe_load((folder / "config.yaml").read_text())
    for name, section in sections.items():
        config[name] |= section
    (folder / "config.yaml").write_text(yaml.safe_dump(config))


def test_resume_builds_only_what_the_command_names(used, cli, tmp_path):
    trap = {
        "_target_": "lightning.pytorch.loggers.csv_logs.ExperimentWriter",
        "log_dir": str(tmp_path / "ran"),
    }
    rewrite(used, logger={"trap": trap}, callbacks={"trap": trap})
    done = cli("train", f"resume={used}", "logger=csv")
    assert done.code == 0 and "does not build the callbacks" in done.err
    assert "rippa/loss" in pd.read_csv(used / "metrics-1.csv") and "test/nmse" in pd.read_csv(
        used / "metrics.csv"
    )
    for key in ("profiler", "plugins", "callbacks", "max_time", "_target_"):
        shutil.copy(used / "config.yaml", tmp_path / "kept.yaml")
        rewrite(used, trainer={key: trap})
        assert f"error: trainer.{key}" in cli("train", f"resume={used}").err
        shutil.copy(tmp_path / "kept.yaml", used / "config.yaml")
    assert not (tmp_path / "ran").exists()
    assert "takes no other argument" in cli("train", f"resume={used}", "seed=1").err


def test_resume_resolves_no_interpolation(used, cli, monkeypatch):
    monkeypatch.setenv("RULE", "f")
    rewrite(used, greedy={"rule": "${oc.env:RULE}"})
    assert "not '${oc.env:RULE}'" in cli("train", f"resume={used}").err


def test_a_logger_that_fails_is_dropped_and_the_others_go_on(tmp_path):
    class Gone(CSVLogger):
        def log_metrics(self, metrics, step):
            raise ConnectionError("no server")

    notices = []
    loggers = Loggers([Gone(tmp_path, "gone"), CSVLogger(tmp_path, "", "")], notices.append)
    with loggers.opened(tmp_path, False, {}):
        for step in range(2):
            loggers.scalars({"a": 2.0}, step)
    assert notices == ["Gone failed, so the fit goes on without it: no server"]
    assert pd.read_csv(tmp_path / "metrics.csv").a.tolist() == [2, 2]


def test_csv_gets_names_that_the_locale_can_write(tmp_path, monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: "ascii")
    loggers = Loggers([CSVLogger(tmp_path, "", "")], pytest.fail)
    with loggers.opened(tmp_path, False, {}):
        loggers.scalars({"test/r2/温": 0.5}, 0)
    assert (tmp_path / "metrics.csv").read_bytes().split() == [b"step,test/r2/\\u6e29", b"0,0.5"]


@pytest.fixture
def uri(tmp_path, monkeypatch):
    for name in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK", "MLFLOW_ALLOW_FILE_STORE"):
        monkeypatch.setenv(name, "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())
    return (tmp_path / "store").as_uri()


def test_mlflow_gets_a_metric_for_every_target(uri, tmp_path):
    pytest.importorskip("mlflow")
    targets = ["Lift [N]", "温", "圧", "σx", "εx", "..", "m/s/", "a", "a/b/c", "温" * 99, "温" * 98]
    logger = MLFlowLogger(tracking_uri=uri)
    loggers = Loggers([logger], pytest.fail)
    with loggers.opened(tmp_path, False, {"data/target": str(targets)}):
        loggers.scalars({f"test/r2/{target}": number for number, target in enumerate(targets)}, 0)
    metrics = logger.experiment.get_run(logger.run_id).data.metrics
    assert sorted(metrics.values()) == list(range(len(targets)))
    assert (metrics["test/r2/Lift N"], metrics["test/r2/u6e29"]) == (0, 1)


def test_mlflow_on_a_local_store_for_a_fit_without_epochs(cli, uri, tmp_path):
    mlflow = pytest.importorskip("mlflow")
    logger = [
        "+logger.mlflow._target_=lightning.pytorch.loggers.MLFlowLogger",
        f"+logger.mlflow.tracking_uri={uri}",
    ]
    done = cli("train", "data.rows=30", "logger=none", *logger, RATE, f"hydra.run.dir={tmp_path}")
    assert done.code == 0 and "needed no training epoch" in done.err, done.err
    client = mlflow.MlflowClient(uri)
    (run,) = client.search_runs([client.get_experiment_by_name("lightning_logs").experiment_id])
    assert (run.info.status, run.data.params["method"]) == ("FINISHED", "auto")
    assert run.data.metrics["test/nmse"] == metrics_in(tmp_path)["test/nmse"]
    curve = json.loads((tmp_path / "history.json").read_text())["scalars"]["greedy/power"]
    stored = client.get_metric_history(run.info.run_id, "greedy/power")
    assert {str(point.step): point.value for point in stored} == curve
