import json
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, ROOT, wave
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from vkoga2l import GreedyCallback, InputError, RippaModule, TensorDataModule, TwoLayerRegressor, load

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def test_the_documented_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/guide/extend.md").read_text(), re.S)[1], names)
    error = load("model.safetensors").predict(names["X"]) - names["y"].numpy()
    assert np.mean(error**2) < 0.01 * float(names["y"].var())


def test_an_own_trainer_gives_the_model_of_the_pipeline():
    (x, y), options = wave(300), {"greedy.max_centers": 30, "rippa.epochs": 3, "rippa.batch_size": 32}
    module, greedy = RippaModule(options), GreedyCallback(options)
    data = TensorDataModule(torch.tensor(x), torch.tensor(y), options)
    trainer = Trainer(max_epochs=3, callbacks=[greedy], **QUIET)
    trainer.fit(module, data)
    assert 0 < trainer.callback_metrics["rippa/loss"] < 1
    expected = TwoLayerRegressor(method="paper", options=options).fit(x, y)
    np.testing.assert_array_equal(
        greedy.model.predict(x, return_std=True), expected.predict(x, return_std=True)
    )
    np.testing.assert_allclose(torch.linalg.svdvals(module.A), expected.inspect().singular_values)


def test_misuse_is_explained():
    with pytest.raises(InputError, match="only after"):
        _ = GreedyCallback().model
    with pytest.raises(InputError, match="TensorDataModule"):
        Trainer(max_epochs=1, **QUIET).fit(RippaModule(), [torch.ones(2)])


X, Y = (torch.tensor(part) for part in wave(400))
# In units that only scaling makes usable.
RAW_X, RAW_Y = (100 * X + 5).float(), (1e3 * Y).float()
SMALL = {"greedy.max_centers": 40}


def loader(rows=slice(300), **more):
    return DataLoader(TensorDataset(RAW_X[rows], RAW_Y[rows]), batch_size=50, **more)


def fitted(module, *data, epochs=2, callbacks=(), **arguments):
    trainer = Trainer(max_epochs=epochs, callbacks=list(callbacks), **(QUIET | arguments))
    trainer.fit(module, *data or [TensorDataModule(X, Y)])
    return trainer


def test_a_is_a_parameter_that_can_be_started_set_and_read_by_numpy():
    start = torch.tensor([[2.0, 1.0, 0.0], [0.0, 1.0, 0.0]])
    module = RippaModule(A=start)
    assert [values is module.A for values in module.parameters()] == [True]
    torch.testing.assert_close(module(X), X @ start.double().T / 3**0.5)
    module(X).sum().backward()
    torch.testing.assert_close(module.A.grad, X.sum(0).expand(2, 3) / 3**0.5)
    module.A.data.mul_(2)
    torch.testing.assert_close(module(X), 2 * X @ start.double().T / 3**0.5)
    fitted(module)
    assert 0 < abs(module.A.numpy() - 2 * start.numpy()).max() < 0.1
    np.testing.assert_allclose(torch.linalg.svd(module.A).S.numpy(), np.linalg.svd(module.A).S)
    assert (pickle.loads(pickle.dumps(module)).A.numpy() == module.A.numpy()).all()


@pytest.mark.parametrize("options", [{}, {"metric.structure": "diagonal"}, {"metric.learn_scales": True}])
def test_a_penalty_on_a_acts_and_a_can_be_assigned(options):
    class Penalized(RippaModule):
        def training_step(self, batch, batch_index):
            return super().training_step(batch, batch_index) + 10 * torch.linalg.matrix_norm(self.A)

    plain, penalized = RippaModule(options), Penalized(options)
    fitted(plain), fitted(penalized)
    assert (penalized.A.diagonal() < 0.95).all() and np.linalg.norm(penalized.A) < np.linalg.norm(plain.A)
    plain.A = 3 * torch.eye(3)
    np.testing.assert_array_equal(plain.A, 3 * np.eye(3))


def test_plain_loaders_give_a_model_in_the_users_units_with_its_rows_curves_and_errors(tmp_path):
    module, greedy, logger = RippaModule(), GreedyCallback(SMALL), CSVLogger(tmp_path)
    even = SubsetRandomSampler(range(0, 300, 2))
    trainer = fitted(module, loader(sampler=even), loader(slice(300, 350)), callbacks=[greedy], logger=logger)
    chosen = greedy.indices
    assert len(set(chosen)) == 40 and not (chosen % 2).any()
    assert chosen[0] == 2 * (RAW_Y[:300:2] - RAW_Y[:300:2].mean()).abs().argmax()
    np.testing.assert_allclose(greedy.model.predict(RAW_X[chosen]), RAW_Y[chosen], atol=5)
    logged = pd.read_csv(tmp_path / "lightning_logs/version_0/metrics.csv").count()
    assert logged[["rippa/loss", "val/loss", "greedy/max_residual", "greedy/power"]].tolist() == [
        2,
        2,
        41,
        41,
    ]

    (tested,) = trainer.test(module, loader(slice(330, None)), verbose=False)
    errors = greedy.model.predict(RAW_X[330:]) - RAW_Y[330:].numpy()
    assert tested["test/mse"] == pytest.approx(np.mean(errors**2), rel=1e-6)
    assert tested["test/nmse"] == pytest.approx(np.mean(errors**2) / RAW_Y[330:].numpy().var(), rel=1e-5)
    losses = [
        module.batch_loss(module.on_after_batch_transfer(one, 0)).item() for one in loader(slice(330, None))
    ]
    assert tested["test/loss"] == pytest.approx(np.average(losses, weights=[50, 20]))
    assert (
        trainer.validate(module, loader(slice(330, None)), verbose=False)[0]["val/nmse"]
        == tested["test/nmse"]
    )


TWO_RANKS = """
import json, torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset
from vkoga2l import GreedyCallback, RippaModule

torch.manual_seed(0)
x = torch.rand(280, 3).double()
y = torch.sin(3 * x[:, 0]) + x[:, 1]
module, greedy = RippaModule(), GreedyCallback({"greedy.max_centers": 10})
trainer = Trainer(max_epochs=1, callbacks=[greedy], devices=2, strategy="ddp", **QUIET)
trainer.fit(module, DataLoader(TensorDataset(x[:200], y[:200]), batch_size=50))
x, y = x[200:], y[200:]
(found,) = trainer.test(module, DataLoader(TensorDataset(x, y), batch_size=40), verbose=False)
# Each rank has had every other row.
losses = [module.batch_loss(module.on_after_batch_transfer((x[k::2], y[k::2]), 0)).item() for k in (0, 1)]
errors = torch.as_tensor(greedy.model.predict(x)) - y
expected = {"test/loss": sum(losses) / 2, "test/mse": errors.square().mean().item()}
expected["test/max_error"] = errors.abs().max().item()
with open(f"rank-{trainer.global_rank}.json", "w") as file:
    json.dump([found, expected, greedy.indices.tolist()], file)
"""


@pytest.mark.slow
def test_two_ranks_choose_the_same_centers_and_report_the_metrics_of_all_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    (tmp_path / "fit.py").write_text(f"QUIET = {QUIET}{TWO_RANKS}")
    subprocess.run([sys.executable, "fit.py"], cwd=tmp_path, check=True, timeout=400)
    first, second = (json.loads((tmp_path / f"rank-{rank}.json").read_text()) for rank in (0, 1))
    assert first[2] == second[2]
    for found, expected, _ in (first, second):
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"rippa.folds": 5, "rippa.keep": "best"},
        {
            "layer": "warped",
            "metric.rank": 2,
            "metric.learn_scales": True,
            "rippa.learn_regularization": True,
        },
        {"layer": "units", "loss": "likelihood"},
        {"layer": "deep", "optimizer": "sgd"},
    ],
)
def test_a_module_is_loaded_from_its_checkpoint(tmp_path, options):
    fitted(module := RippaModule(options), loader()).save_checkpoint(tmp_path / "module.ckpt")
    loaded = RippaModule.load_from_checkpoint(tmp_path / "module.ckpt")
    assert loaded.hparams.options == options and loaded.regularization == module.regularization
    torch.testing.assert_close(loaded(RAW_X), module(RAW_X), rtol=0, atol=0)


def test_a_module_is_loaded_from_a_runs_checkpoint(cli, tmp_path):
    words = "method=paper", "data.rows=300", "rippa.epochs=2", "greedy.max_centers=5", "logger=none"
    assert cli("train", *words, "metric.structure=symmetric", f"hydra.run.dir={tmp_path}").code == 0
    module = RippaModule.load_from_checkpoint(tmp_path / "checkpoints/rippa.ckpt")
    np.testing.assert_allclose(torch.linalg.svdvals(module.A), load(tmp_path).inspect().singular_values)
    state = torch.load(old := FIXTURES / "format-1/paper/checkpoints/rippa.ckpt")["state_dict"]
    np.testing.assert_allclose(
        RippaModule.load_from_checkpoint(old).A, state["layer.start"] + state["layer.change"]
    )
    assert RippaModule.load_from_checkpoint(
        FIXTURES / "format-2/run/checkpoints/rippa.ckpt"
    ).layer.bends.any()


def test_a_subclass_whose_network_the_model_would_leave_out_is_refused():
    module = RippaModule()
    module.net = torch.nn.Linear(3, 3)
    with pytest.raises(InputError, match=r"net\.weight.*layer="):
        fitted(module, callbacks=[GreedyCallback()])


def test_an_option_that_another_class_reads_gives_a_warning_unless_that_class_has_it_too():
    def ignored(options, *data, callbacks=()):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted(RippaModule(options), *data, epochs=1, callbacks=callbacks)
        return " ".join(str(one.message) for one in caught if " ignores " in str(one.message))

    options = {"rippa.batch_size": 32, "rippa.patience": 7, "greedy.max_centers": 9}
    found = ignored(options, callbacks=[GreedyCallback({"greedy.max_centers": 8, "rippa.folds": 4})])
    assert "batch_size, which is read by TensorDataModule" in found and "EarlyStopping, as patience" in found
    assert (
        "max_centers, which is read by GreedyCallback" in found
        and "GreedyCallback ignores rippa.folds" in found
    )
    assert "DataLoader makes its own" in ignored({"rippa.batch_size": 32}, loader())
    callbacks = [GreedyCallback(options), EarlyStopping("rippa/loss", patience=7)]
    assert not ignored(options, TensorDataModule(X, Y, options), callbacks=callbacks)


def test_the_batch_size_may_change_by_epoch_and_the_decay_still_ends_at_the_last_step():
    class Sizes(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            sizes.append(batch[0].shape[1])

    sizes, options = [], {"rippa.batch_size": [50, 100, 200], "rippa.decay": True}
    trainer = fitted(RippaModule(options), TensorDataModule(X, Y, options), epochs=4, callbacks=[Sizes()])
    assert sizes == [50] * 8 + [100] * 4 + [200] * 4
    assert 0 < trainer.optimizers[0].param_groups[0]["lr"] < 1e-4


def test_sgd_takes_the_step_of_the_papers_algorithm():
    module, data = RippaModule({"optimizer": "sgd"}, A=torch.eye(3)), TensorDataModule(X, Y)
    module.batch_loss(next(iter(data.train_dataloader()))).backward()
    expected = torch.eye(3) - 5e-3 * module.A.grad
    fitted(module, data, max_steps=1)
    np.testing.assert_allclose(module.A, expected)


def test_an_a_of_one_row_finds_a_ridge_that_no_single_input_shows():
    x = np.random.default_rng(0).random((3000, 5))
    y = np.exp(-4 * (x - 0.5).sum(1) ** 2)
    options = {"metric.structure": "rectangular", "metric.rank": 1}
    model = TwoLayerRegressor(method="paper", max_centers=100, options=options).fit(x[:2000], y[:2000])
    np.testing.assert_allclose(list(model.inspect().directions[0].values()), 5**-0.5, atol=0.015)
    assert model.score(x[2000:], y[2000:]) > 0.99
