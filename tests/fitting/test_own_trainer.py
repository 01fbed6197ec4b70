import re

import numpy as np
import pytest
import torch
from helpers import ROOT, wave
from lightning.pytorch import Trainer

from vkoga2l import GreedyCallback, InputError, RippaModule, TensorDataModule, TwoLayerRegressor, load

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def test_the_documented_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/lightning.md").read_text(), re.S)[1], names)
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
