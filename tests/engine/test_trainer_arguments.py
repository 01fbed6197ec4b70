import inspect
import logging
import threading

import numpy as np
import pytest
import torch
from helpers import QUICK_OVERRIDES, nmse, quick, wave
from lightning.pytorch import Trainer

from vkoga2l import InputError, load
from vkoga2l.engine.devices import choose_device, process_count
from vkoga2l.engine.process_state import quiet_lightning
from vkoga2l.settings.loading import settings_for_arrays


def trainer(**keys):
    return settings_for_arrays("auto", {f"trainer.{key}": value for key, value in keys.items()})[1]


def test_every_argument_of_lightning_is_known():
    for name in inspect.signature(Trainer).parameters:
        with pytest.raises(InputError, match=f"trainer.{name}:? (must|cannot work here)"):
            trainer(**{name: "nonsense"})


@pytest.mark.parametrize(("devices", "indices"), [([1], [1]), ("2,0", [2, 0]), (-1, [0, 1, 2]), (2, [0, 1])])
def test_devices_are_spelled_as_in_lightning(monkeypatch, devices, indices):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    settings = trainer(accelerator="gpu", devices=devices)
    assert [choose_device(settings, rank).index for rank in range(process_count(settings))] == indices


@pytest.mark.parametrize("limit", ["00:00:00:00", {"milliseconds": 100}])
def test_max_time_ends_with_a_model(limit):
    endless = {f"{stage}.{key}": 10**6 for stage in ("rippa", "refine") for key in ("epochs", "patience")}
    model = quick(40, endless | {"trainer.max_time": limit}).fit(*wave(300))
    assert nmse(model, *wave(100, seed=1)) < 0.1
    assert sum("trainer.max_time ran out" in notice for notice in model.notices_) == 1


def test_deterministic_changes_neither_the_model_nor_the_process():
    x, y = wave(200)
    strict = quick(options={"trainer.deterministic": True, "trainer.precision": "64-true"}).fit(x, y)
    assert not torch.are_deterministic_algorithms_enabled()
    np.testing.assert_array_equal(strict.predict(x), quick().fit(x, y).predict(x))


def test_arguments_and_callbacks_reach_every_stage(cli, tmp_path):
    saver = "+callbacks.own={_target_:lightning.pytorch.callbacks.ModelCheckpoint}"
    given = ["+trainer.max_epochs=3", "trainer.limit_train_batches=2", "trainer.gradient_clip_val=1", saver]
    small = [*QUICK_OVERRIDES, "data.rows=200", "greedy.max_centers=10", "logger=none"]
    done = cli(
        "train", *small, *given, "trainer.devices=-1", "trainer.accelerator=cpu", f"hydra.run.dir={tmp_path}"
    )
    assert done.code == 0, done.err
    assert {torch.load(path)["global_step"] for path in tmp_path.glob("checkpoints/*")} == {6}
    assert {path.parts[-3] for path in tmp_path.glob("*/checkpoints/*.ckpt")} >= {"rippa", "refine-10"}
    assert load(tmp_path).n_centers == 10


def test_overlapping_fits_leave_lightning_s_loggers_as_they_were(caplog):
    caplog.set_level(logging.INFO, "lightning.pytorch")
    logger, inside, leave = logging.getLogger("lightning.pytorch"), threading.Event(), threading.Event()

    def later_fit():
        with quiet_lightning:
            inside.set()
            leave.wait(10)

    thread = threading.Thread(target=later_fit)
    with quiet_lightning:
        thread.start()
        inside.wait(10)
    meanwhile = logger.level
    leave.set()
    thread.join()
    assert (meanwhile, logger.level) == (logging.ERROR, logging.INFO)
