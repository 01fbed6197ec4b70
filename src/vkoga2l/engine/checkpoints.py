"""Checkpoints that are written whole or not at all, and never run code when read."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically

CHECKPOINT_VERSION = 2


class SafeCheckpointIO(CheckpointIO):
    """`fingerprint` stands for the training rows, so that a run cannot resume on other data."""

    def __init__(self, fingerprint: str) -> None:
        self.fingerprint = fingerprint

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        stamp = {"format_version": CHECKPOINT_VERSION, "data": self.fingerprint}
        content = io.BytesIO()
        torch.save({**checkpoint, "vkoga2l": stamp}, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            version, data = (checkpoint["vkoga2l"][key] for key in ("format_version", "data"))
        except Exception as error:  # torch.load fails in many ways on foreign bytes.
            raise InputError(f"{path} is not a readable checkpoint; delete it to redo that stage") from error
        if version not in range(1, CHECKPOINT_VERSION + 1):
            raise InputError(f"{path} has checkpoint format {version}; upgrade vkoga2l to resume from it")
        if data != self.fingerprint:
            raise InputError(f"the training rows have changed since {path} was written; start a new run")
        return dict(checkpoint)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class EpochCheckpoint(Checkpoint):
    """Saves after every epoch, with the fact that early stopping has ended the stage."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.max_epochs == 0:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        checkpoint["stopped_early"] = trainer.should_stop

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        trainer.should_stop = checkpoint["stopped_early"]
