"""Every name, key, flag and metric that release 9e331e0 documents. Nothing may be taken out of this file."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from helpers import FIXTURES, metrics_in, wave
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import vkoga2l
from vkoga2l import InputError, TwoLayerRegressor, load

OLD = FIXTURES / "format-1"
FIT = {
    "greedy": "max_centers=12 target_error=1e-30 rule=f_times_p beta=0.7 stabilization=0.01 "
    "regularization=1e-4 residual_tolerance=1e-12 power_tolerance=1e-9",
    "scaling": "inputs=standard target=true",
    "kernel": "family=auto",
    "metric": "structure=rectangular rank=2 epsilon=1.5 learn_scales=true",
    "warp": "enabled=true knots=5",
    "pilot": "enabled=true min_inputs=1 steps=50",
    "rippa": "batch_size=32 stack=1 folds=4 regularization=0.02 learn_regularization=true log_loss=true "
    "learning_rate=0.05 decay=true epochs=2 steps_per_epoch=3 patience=2 keep=best",
    "few_rows": "enabled=true max_rows=20",
    "blocks": "enabled=true size=4 candidates=64",
    "refine": "enabled=true epochs=1 steps_per_epoch=3 rows=128 learning_rate=0.01 patience=2 float32=false",
    "least_squares": "enabled=true tune_regularization=false",
    "validation": "fraction=0.2 max_rows=100",
    "trainer": "accelerator=cpu devices=1 threads=1 timeout_seconds=60 progress=false memory_limit_gb=4",
}
OVERRIDES = [f"{section}.{pair}" for section, pairs in FIT.items() for pair in pairs.split()]
READING = {
    "encoding": "utf-8",
    "delimiter": "comma",
    "decimal": "point",
    "header": "1",
    "units": "false",
    "date_order": "ymd",
}
SETS = "ct diamonds fried kegg_undir_uci mlr_knn_rng online_video query_agg_count road_network sarcos sgemm"
GROUPS = {
    "method": "auto paper",
    "data": "borehole f5 f6 f7 table fried diamonds sgemm "
    + " ".join(f"bmdal_{name}" for name in [*SETS.split(), "stock", "wecs"]),
    "kernel": "auto matern gaussian inverse_multiquadric wendland",
    "trainer": "default ddp_cpu ddp",
    "sweep": "joblib slurm optuna",
    "experiment": "functions datasets stability",
    "variant": "learned auto_28 auto_129 auto_359 " + " ".join(f"shape_{n}" for n in range(10)),
}


def test_every_key_file_metric_and_tag(cli, tmp_path):
    x, y = wave(300)
    table, folder = tmp_path / "runs.csv", tmp_path / "run"
    pd.DataFrame(x, columns=list("abc")).assign(k=np.arange(300) % 2, note=0, y=y).to_csv(table, index=False)
    data = {"path": table, "target": "y", "inputs": "[a,b,c,k]", "drop": "[note]", "categorical": "[k]"}
    data |= {"test_path": table, "test_fraction": 0.1, "max_train_rows": 250, "missing": "refuse"}
    data |= {"source": "table", "protocol": "dataset", "sheet": "null", **READING}
    others = ["seed=1", "data=table", "data_root=.", "init_from=null", f"hydra.run.dir={folder}"]
    done = cli("train", *OVERRIDES, *others, *(f"data.{key}={value}" for key, value in data.items()))
    assert done.code == 0, done.err

    files = "model.safetensors report.html metrics.json config.yaml checkpoints history.json"
    assert set(files.split()) <= {path.name for path in folder.iterdir()}
    metrics = "centers rows/train rows/test seconds/fit val/nmse test/mse test/max_error test/nmse test/r2 "
    metrics += "test/rmse/y test/r2/y test/coverage test/log_likelihood seconds/pilot seconds/rippa "
    metrics += "seconds/greedy seconds/refine seconds/least_squares"
    assert set(metrics.split()) <= metrics_in(folder).keys()
    tags = "rippa/loss rippa/regularization singular_value/01 warp/largest_slope_ratio pilot/loss "
    tags += "greedy/max_residual greedy/power refine/validation_mse least_squares/validation_mse "
    tags += "least_squares/regularization centers/test_mse centers/test_nmse centers/test_max_error"
    logged = EventAccumulator(str(folder)).Reload().Tags()
    assert set(tags.split()) <= set(logged["scalars"])
    assert any(tag.startswith("figures/") for tag in logged["images"])
    assert cli("train", f"resume={folder}").code == 0


def test_the_names_of_a_fit_to_few_rows(cli, tmp_path):
    assert cli("train", "data.rows=40", f"hydra.run.dir={tmp_path}").code == 0
    assert "seconds/few_rows" in metrics_in(tmp_path)
    assert "few_rows/score" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_every_choice_of_a_group(cli, group):
    for choice in GROUPS[group].split():
        shown = cli("train", f"{group}={choice}", "--cfg", "job", "--resolve")
        assert shown.code == 0, shown.err
        assert "greedy" in yaml.safe_load(shown.out)


def test_every_command_and_flag(cli, tmp_path):
    model, table = OLD / "auto", OLD / "table.csv"
    flags = [part for key, value in READING.items() for part in (f"--{key.replace('_', '-')}", value)]
    assert cli("predict", model, table, "--std", "--power", *flags, "-o", tmp_path / "out.csv").code == 0
    assert list(pd.read_csv(tmp_path / "out.csv")) == [
        "lift",
        "drag",
        "lift_std",
        "drag_std",
        "power_function",
    ]
    pd.read_csv(table).to_excel(tmp_path / "book.xlsx", sheet_name="runs", index=False)
    assert cli("predict", model, tmp_path / "book.xlsx", "--sheet", "runs").out.startswith("lift,drag\n")
    assert "Effective dimension" in cli("inspect", model / "model.safetensors").out
    pd.read_csv(table).head(5).to_csv(tmp_path / "known.csv", index=False)
    picked = cli("suggest", model, table, "-n", 3, "--known", tmp_path / "known.csv", *flags)
    assert len(pd.read_csv(io.StringIO(picked.out))) == 3
    for name in ("model.c", "model.onnx"):
        assert cli("export", model, "--output", tmp_path / name).code == 0
    assert "int vkoga2l_predict(const double *x, double *y, double *gradient)" in (
        (tmp_path / "model.c").read_text()
    )
    assert cli("--version").code == 0
    assert cli("inspect", tmp_path / "absent").code == 1


def test_the_python_interface(tmp_path):
    assert {"InputError", "TwoLayerRegressor", "load"} <= set(vkoga2l.__all__)
    assert issubclass(InputError, ValueError)
    x, y = wave(40)
    frame = pd.DataFrame(x, columns=list("abc"))
    first = TwoLayerRegressor(
        method="paper", max_centers=5, options={"kernel": "wendland", "kernel.order": 1}
    )
    estimator = TwoLayerRegressor(
        method="auto",
        max_centers=30,
        target_error=1e-30,
        options={"kernel": "matern", "kernel.nu": 1.5},
        init_from=first.fit(frame, y),
        random_state=np.random.RandomState(0),
    ).fit(X=frame, y=y)
    assert (estimator.n_centers_, estimator.n_features_in_) == (30, 3)
    assert estimator.validation_nmse_ < 1 and isinstance(estimator.notices_, list)
    assert estimator.feature_names_in_.tolist() == list("abc")
    estimator.save(path=tmp_path / "model.safetensors")
    loaded = load(path=tmp_path)
    assert (loaded.input_names, loaded.target_names, loaded.n_centers) == (list("abc"), ["y"], 30)
    for model in (estimator, loaded):
        assert np.shape(model.predict(X=frame, return_std=True)) == (2, 40)
        assert model.power_function(X=frame).shape == model.outside_range(X=frame).shape == (40,)
        assert model.jacobian(X=frame).shape == (40, 1, 3)
        assert len(model.suggest(candidates=frame + 0.1, n=2, known=frame)) == 2
        assert model.to_torch()(torch.from_numpy(model.encode(X=frame))).shape == (40, 1)
        model.export(path=tmp_path / "model.c")
        found = model.inspect()
        assert len(found.singular_values) == len(found.directions) == len(found.cumulative_power)
        assert found.effective_dimension >= 1 and set(found.ranking) == set("abc")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_its_pickles_open():
    """They hold an estimator, a loaded model and a torch module, each of which has predicted."""
    stored = pickle.loads((OLD / "objects.pickle").read_bytes())
    table, expected = pd.read_csv(OLD / "table.csv"), pd.read_csv(OLD / "auto/predictions.csv").to_numpy()
    model = stored["loaded"]
    np.testing.assert_allclose(np.hstack(model.predict(table, return_std=True)), expected[:, :4], rtol=1e-5)
    encoded = torch.from_numpy(model.encode(table))
    np.testing.assert_allclose(stored["module"](encoded), expected[:, :2], rtol=1e-5)
    estimator, (x, y) = stored["estimator"], wave(30)
    np.testing.assert_allclose(estimator.predict(x, return_std=True), stored["answers"], rtol=1e-6)
    assert estimator.score(x, y) > 0.5
    assert estimator.set_params(max_centers=7).fit(x, y).n_centers_ == 7
