import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from helpers import FIXTURES, QUICK_OVERRIDES, ROOT, metrics_in, quick
from hydra import compose, initialize_config_dir
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from vkoga2l import load
from vkoga2l.commands.main import main
from vkoga2l.commands.overrides import quoted
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import CONF, compose_for_arrays, plain

SMALL = [*QUICK_OVERRIDES, "greedy.max_centers=30"]
NAMES = {"lift": "Lift [N], é", "drag": "$C_d$ <b>"}


@pytest.fixture(scope="module")
def tables(wing, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables") / "my runs (é), v=2"
    folder.mkdir()
    named = wing.rename(columns=NAMES)
    named.iloc[:500].to_csv(folder / "train.csv", index=False)
    named.iloc[500:].to_csv(folder / "test.csv", index=False)
    return folder


def table_overrides(tables, test="test.csv"):
    paths = [f"data.path={tables / 'train.csv'}", f"data.test_path={tables / test}"]
    return ["data=table", *paths, 'data.target=["Lift [N], é",$C_d$ <b>]', *SMALL]


@pytest.fixture(scope="module")
def finished(tables):
    main(["train", *table_overrides(tables), f"hydra.run.dir={tables / 'run'}"])
    return tables / "run"


def test_metrics_are_those_of_the_saved_model(finished, wing):
    test, metrics = wing.iloc[500:], metrics_in(finished)
    (mean, std), truth = load(finished).predict(test, return_std=True), test.iloc[:, 4:].to_numpy()
    errors = mean - truth
    expected = {
        "centers": 30,
        "test/mse": np.mean(errors**2),
        "test/max_error": np.abs(errors).max(),
        "test/nmse": np.mean(errors**2 / truth.var(0)),
        "test/r2": 1 - np.mean(errors**2 / truth.var(0)),
        "test/coverage": np.mean(np.abs(errors) <= 1.96 * std),
        "test/log_likelihood": np.mean(-((errors / std) ** 2) / 2 - np.log(std * np.sqrt(2 * np.pi))),
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=1e-9)
    assert metrics["test/nmse"] < 0.01 < metrics["seconds/fit"]


def test_the_estimator_is_the_same_pipeline(finished, wing):
    model = quick(30).fit(wing.iloc[:500, :4], wing.iloc[:500, 4:])
    np.testing.assert_allclose(model.predict(wing), load(finished).predict(wing), rtol=1e-9)


def test_test_rows_leave_the_model_file_unchanged(finished, tables, cli, tmp_path):
    other = pd.read_csv(tables / "test.csv").assign(speed=1e6, flap=["up", "new"] * 50)
    other.to_csv(tables / "other.csv", index=False)
    result = cli("train", *table_overrides(tables, "other.csv"), f"hydra.run.dir={tmp_path}")
    assert (tmp_path / "model.safetensors").read_bytes() == (finished / "model.safetensors").read_bytes()
    assert "greedy.max_centers allows no more" in result.out and str(tmp_path) in result.out
    assert all(
        stage in result.err for stage in ("Learning A", "Choosing centers", "Refining", "Least squares")
    )


def test_tensorboard_has_curves_figures_and_the_final_metrics(finished):
    events, metrics = EventAccumulator(str(finished), {"scalars": 0}).Reload(), metrics_in(finished)
    assert [point.step for point in events.Scalars("rippa/loss")] == [1, 2]
    assert len(events.Scalars("singular_value/06")) == 3
    for tag in ("greedy/max_residual", "greedy/power", "centers/test_nmse"):
        assert events.Scalars(tag)[-1].step == 30
    leading = 1 - metrics[f"test/r2/{load(finished).target_names[0]}"]
    assert events.Scalars("centers/test_nmse")[-1].value == pytest.approx(leading, rel=1e-4)
    figures = {"matrix", "cumulative_power", "convergence", "predicted_against_true"}
    assert {f"figures/{name}" for name in figures} <= set(events.Tags()["images"])
    experiment = HParamsPluginData.FromString(
        events.PluginTagToContent("hparams")["_hparams_/experiment"]
    ).experiment
    common = {name for name in metrics if name.count("/") < 2}
    assert common <= {info.name.tag for info in experiment.metric_infos}
    assert "greedy/max_centers" in {info.name for info in experiment.hparam_infos}
    assert events.Scalars("test/nmse")[-1].value == pytest.approx(metrics["test/nmse"], rel=1e-6)


def test_checkpoints_hold_only_plain_values(finished):
    assert [
        torch.load(path, weights_only=True)["global_step"]
        for path in sorted(finished.glob("checkpoints/**/*.*"))
    ] == [16, 20, 16, 20]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.target=Lfit [N]", r"no column 'Lfit \[N\]'.*Lift \[N\]"),
        ("data.path=absent.csv", "absent.csv"),
        ("greedy.max_centers=-1", "greedy.max_centers must be greater than or equal to 1"),
        ("+greedy.centres=5", "greedy.centres is not a setting"),
        ("greedy.max_centres=5", "did you mean greedy.max_centers"),
        ("method=best", "method must be one of auto, paper"),
        ("kernel.nu=1.5", "needs kernel=matern"),
        ("trainer.devices=many", "trainer.devices must be .*'auto'"),
        ("rippa.epochs=1 2[", "cannot read the override"),
        ("init_from=absent", "cannot read .*absent"),
        ("trainer.strategy=fsdp", "trainer.strategy cannot work here"),
        ("+callbacks.a._target_=no.Such", "cannot build callbacks.a"),
        ("+callbacks.a.patience=1", "callbacks.a needs a class"),
        ("+logger.a._target_=collections.OrderedDict", "logger.a"),
        ("+logger.a._target_=lightning.pytorch.callbacks.Timer", "is not a Lightning Logger"),
        ("trainer.memory_limit_gb=1e-6", "needs about"),
    ],
)
def test_a_refusal_is_one_line_and_spares_earlier_results(finished, tables, cli, override, message):
    before = {path: path.read_bytes() for path in finished.rglob("*") if path.is_file()}
    result = cli("train", *table_overrides(tables), override, f"hydra.run.dir={finished}")
    assert result.code == 1
    assert re.fullmatch(f"error: .*{message}.*\n", result.err)
    assert {path: path.read_bytes() for path in finished.rglob("*") if path.is_file()} == before


def test_a_folder_that_cannot_be_made_is_found_before_training(cli, tmp_path):
    (tmp_path / "file").touch()
    result = cli("train", f"hydra.run.dir={tmp_path / 'file/run'}")
    assert (result.code, result.err.count("\n")) == (1, 1)
    assert "Not a directory" in result.err


def test_a_full_disk_gives_a_message_and_keeps_the_earlier_model(cli, tmp_path, monkeypatch):
    def fail_for_the_model(descriptor):
        if b"__metadata__" in os.pread(descriptor, 2000, 0):
            raise OSError(28, "No space left on device")

    shutil.copy(FIXTURES / "format-2/run/config.yaml", tmp_path)
    (tmp_path / "model.safetensors").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail_for_the_model)
    result = cli("train", *SMALL, "data.rows=200", f"hydra.run.dir={tmp_path}")
    assert result.err.endswith("model.safetensors: No space left on device\n")
    assert (tmp_path / "model.safetensors").read_text() == "earlier"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("rows", [2, 3])
def test_tiny_tables_with_a_constant_target_get_a_whole_run(cli, tmp_path, rows):
    (tmp_path / "tiny.csv").write_text("a,b\n" + "".join(f"{row},5\n" for row in range(rows)))
    assert (
        cli(
            "train",
            "data=table",
            f"data.path={tmp_path}/tiny.csv",
            "data.target=b",
            f"hydra.run.dir={tmp_path}",
        ).code
        == 0
    )
    assert metrics_in(tmp_path).get("test/mse") == (0 if rows == 3 else None)
    assert (tmp_path / "report.html").exists()


def composed(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose("config", list(overrides)))


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_estimator_s_defaults_are_hydra_s(method):
    assert Settings.fit_keys(compose_for_arrays(method, {})) == Settings.fit_keys(
        composed(f"method={method}", "data=table")
    )


def test_the_paper_has_other_settings_for_its_functions():
    config = composed("method=paper", "data=f6")
    assert (
        config["rippa"]["regularization"],
        config["rippa"]["epochs"],
        config["greedy"]["max_centers"],
    ) == (1e-5, 25, 250)
    assert config["scaling"] == {"inputs": "none", "target": False}
    assert composed()["method"] == "auto"


@pytest.mark.parametrize(
    "text", ["Drag [N]", "a,b", "it's", 'say "x"', "a=b", "C:\\runs\\", "1.50", "é(1)", "a#b", "${x}", "1e3"]
)
def test_names_survive_hydra_s_grammar(text):
    assert composed("data=table", quoted(f"data.target={text}", sweeping=False))["data"]["target"] == text


def test_a_sweep_still_splits_at_commas():
    assert quoted("data.target=Drag [N],[a,b c],3", sweeping=True) == "data.target='Drag [N]',[a,'b c'],3"


def test_every_key_is_documented():
    manual = "".join(
        (ROOT / "docs/reference" / page).read_text() for page in ("configuration.md", "tables.md")
    )
    configs = [composed(*overrides) for overrides in (["data=table", "kernel=wendland"], ["kernel=matern"])]
    keys = {
        f"{name}.{key}" if key else name
        for c in configs
        for name, v in c.items()
        for key in (v if isinstance(v, dict) and name not in ("logger", "callbacks") else [""])
    }
    assert [key for key in keys if f"`{key}`" not in manual] == []


def test_the_stored_configuration_is_resolved(finished):
    config = yaml.safe_load((finished / "config.yaml").read_text())
    assert (config["greedy"]["max_centers"], config["data"]["target"]) == (30, list(NAMES.values()))
