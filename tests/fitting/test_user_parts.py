"""A user's layer, kernel, loss, optimizer, greedy score and data."""

import pickle
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import users_code
import yaml
from helpers import QUICK, QUICK_OVERRIDES, finite_differences, metrics_in, wave
from lightning.pytorch import Trainer
from torch import nn
from users_code import Bell, Net

from vkoga2l import GreedyCallback, InputError, RippaModule, TensorDataModule, TwoLayerRegressor, load

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
X, Y = wave(700)
PAPER = "method=paper", "data.rows=400", "rippa.epochs=3", "greedy.max_centers=40", "logger=none"


def model_with(method="paper", **options):
    options = (QUICK if method == "auto" else {"rippa.epochs": 3}) | options
    return TwoLayerRegressor(method=method, max_centers=60, options=options).fit(X[:600], Y[:600])


@pytest.mark.parametrize(
    ("users", "built_in"),
    [
        ({"kernel": users_code.exponential}, {}),
        ({"loss": users_code.leave_one_out}, {}),
        ({"loss": partial(users_code.negative_loss, shift=5)}, {}),
        ({"optimizer": torch.optim.SGD}, {"optimizer": "sgd"}),
        ({"greedy.score": users_code.negative_score}, {"greedy.rule": "f_times_p"}),
    ],
)
def test_a_users_copy_of_a_built_in_part_gives_the_same_model(users, built_in):
    blocks = {"blocks.enabled": True, "blocks.candidates": 100}
    mine, theirs = model_with(**users, **blocks), model_with(**built_in, **blocks)
    np.testing.assert_allclose(
        mine.predict(X, return_std=True), theirs.predict(X, return_std=True), atol=1e-6
    )
    np.testing.assert_allclose(mine.jacobian(X), theirs.jacobian(X), atol=1e-5)


@pytest.fixture(scope="module", params=["paper", "auto"])
def model(request):
    torch.manual_seed(0)
    return model_with(request.param, layer=Net(3), kernel=Bell())


def test_a_model_with_a_users_parts_predicts_differentiates_and_optimizes(model):
    mean, std = model.predict(X[600:], return_std=True)
    assert model.score(X[600:], Y[600:]) > 0.99 and np.mean(abs(mean - Y[600:]) < 1.96 * std) > 0.85
    expected = finite_differences(model.predict, X[600:], 1e-5)
    np.testing.assert_allclose(model.jacobian(X[600:]).reshape(expected.shape), expected, atol=1e-5)
    np.testing.assert_allclose(model.to_torch()(torch.tensor(X[600:]))[:, 0], mean, atol=1e-7)
    assert model.optimize(minimize="y").targets["y"] == pytest.approx(-1, abs=0.1)
    assert list(model.inspect().ranking)[-1] == "x3" and list(model.inspect().directions[0]) == [
        "x1",
        "x2",
        "x3",
    ]
    assert any("Left out the stages" in notice for notice in model.notices_) == (model.method == "auto")


def test_its_file_holds_weights_and_the_caller_supplies_the_code(model, tmp_path, cli):
    model.save(path := tmp_path / "model.safetensors")
    mine = Net(3)
    before = mine.direct.weight.clone()
    for again in (load(path, layer=mine, kernel=Bell()), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(
            again.predict(X, return_std=True), model.predict(X, return_std=True), atol=1e-9
        )
    assert mine.direct.weight.equal(before)
    other = Net(3)
    other.layers[2] = nn.ReLU()
    for parts, message in (
        ({"kernel": Bell()}, r"layer, 'Net'.*layer=\.\.\."),
        ({"layer": Net(3)}, r"kernel, 'Bell'.*kernel=\.\.\."),
        ({"layer": Net(3, 7), "kernel": Bell()}, "does not fit it"),
        ({"layer": other, "kernel": Bell()}, "computes other values"),
    ):
        with pytest.raises(InputError, match=message):
            load(path, **parts)
    assert "holds no code" in cli("inspect", path).err
    for name in ("model.c", "model.onnx"):
        with pytest.raises(InputError, match="user-defined layer and kernel"):
            model.export(tmp_path / name)


def test_under_a_users_trainer_their_modules_are_trained_and_are_needed_to_load(tmp_path):
    net, kernel, greedy = Net(3), Bell(), GreedyCallback({"greedy.max_centers": 30})
    trainer = Trainer(max_epochs=2, callbacks=[greedy], **QUIET)
    trainer.fit(module := RippaModule(layer=net, kernel=kernel), TensorDataModule(X, Y))
    assert module.layer is net and kernel.power != 1
    with pytest.warns(UserWarning, match="has seen all rows"):
        np.testing.assert_allclose(greedy.model.predict(X[greedy.indices]), Y[greedy.indices], atol=0.05)
    trainer.save_checkpoint(path := tmp_path / "module.ckpt")
    loaded = RippaModule.load_from_checkpoint(path, layer=Net(3), kernel=Bell())
    torch.testing.assert_close(loaded.eval()(X), module.eval()(X))
    with pytest.raises(InputError, match=r"layer=\.\.\., kernel=\.\.\."):
        RippaModule.load_from_checkpoint(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": nn.Linear(4, 2)}, r"layer must map .* inputs \(7, 3\)"),
        ({"layer": nn.Flatten(0)}, r"gave the shape \(21,\)"),
        ({"layer": nn.Softmax(0)}, "depends on the other rows"),
        ({"layer": torch.tanh}, "must be an nn.Module"),
        ({"kernel": lambda squared: 2 / (1 + squared)}, r"φ\(0\) = 2"),
        ({"kernel": lambda squared: squared.sum(-1)}, r"kernel must map .* gave the shape \(1, 3\)"),
        ({"loss": lambda matrix, y: matrix.sum(-1)}, "loss must map .* gave the shape"),
        ({"loss": lambda matrix, y: y.sum()}, "does not depend on the matrix"),
        ({"optimizer": lambda parameters: 3}, "gave a int"),
        ({"greedy.score": lambda residual, power: residual.max()}, r"score must map .* gave the shape \(\)"),
    ],
)
def test_a_part_of_the_wrong_shape_is_named_before_any_training(options, message, monkeypatch):
    monkeypatch.setattr(RippaModule, "training_step", lambda *_: pytest.fail("it trained"))
    with pytest.raises(InputError, match=message):
        model_with(**options)


@pytest.mark.slow
def test_every_part_takes_a_target_and_resume_builds_only_what_the_command_names(cli, tmp_path, monkeypatch):
    parts = (
        *("++layer._target_=users_code.Net", "++layer.width=5", "++kernel._target_=users_code.Bell"),
        *(
            "++loss._target_=users_code.negative_loss",
            "++loss.shift=3",
            "++optimizer._target_=torch.optim.AdamW",
        ),
        *(
            "++greedy.score._target_=users_code.negative_score",
            "++data._target_=users_code.rows",
            "++data.size=500",
        ),
    )
    result = cli("train", *PAPER, *parts, f"hydra.run.dir={tmp_path}")
    assert result.code == 0, result.err
    assert metrics_in(tmp_path)["rows/test"] == 100 and metrics_in(tmp_path)["test/nmse"] < 0.02
    assert "no explorer" in (tmp_path / "report.html").read_text()
    before = load(tmp_path, layer=Net(3, 5), kernel=Bell())
    assert before.input_names == ["a", "b", "c"]

    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "users_code")
        refused = cli("train", f"resume={tmp_path}")
        assert refused.code == 1 and "users_code" not in sys.modules
    assert (
        "user-defined layer" in refused.err
        and "++layer._target_=" in refused.err
        and "width=5" in refused.err
    )
    assert cli("train", f"resume={tmp_path}", *parts, "logger=none").code == 0
    np.testing.assert_allclose(load(tmp_path, layer=Net(3, 5), kernel=Bell()).predict(X), before.predict(X))


@pytest.mark.slow
def test_a_users_layer_can_be_swept(cli, tmp_path):
    swept = "++layer._target_=users_code.Net", "++layer.width=2,4"
    assert cli("train", "-m", *PAPER, *swept, f"hydra.sweep.dir={tmp_path}").code == 0
    assert pd.read_csv(tmp_path / "summary.csv")["layer.width"].tolist() == [2, 4]
    for run, width in zip(sorted(tmp_path.glob("*_layer*")), (2, 4), strict=True):
        assert load(run, layer=Net(8, width)).n_centers == 40


@pytest.mark.slow
def test_early_stopping_and_other_callbacks_work_in_every_stage(cli, tmp_path):
    stopping = "+callbacks.es._target_=lightning.pytorch.callbacks.EarlyStopping"
    more = "+callbacks.es.monitor=rippa/loss", "+callbacks.es.patience=1", "+callbacks.es.min_delta=10"
    words = (
        "train",
        *QUICK_OVERRIDES,
        "data.rows=500",
        "greedy.max_centers=20",
        "rippa.epochs=6",
        "logger=none",
    )
    reader = "+callbacks.a._target_=users_code.ReadsA", "metric.nonlinear=true", "nonlinear.epochs=1"
    assert cli(*words, stopping, *more, *reader, f"hydra.run.dir={tmp_path}").code == 0
    curves = yaml.safe_load((tmp_path / "history.json").read_text())["scalars"]
    assert list(curves["rippa/loss"]) == ["1", "2"] and len(curves["refine/validation_mse"]) == 3
    assert {tag.split("/")[0] for tag in curves if tag.endswith("/norm")} == {
        "rippa",
        "refine-20",
        "nonlinear-0",
    }
    wrong = cli(*words, stopping, "+callbacks.es.monitor=loss", f"hydra.run.dir={tmp_path}/wrong")
    assert wrong.code == 1 and "rippa/loss" in wrong.err
