"""What the two Lightning stages have in common."""

import math
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from vkoga2l.engine.monitor import Monitor

# The name under which each stage logs what early stopping watches.
WATCHED = "watched_loss"


class StageModule(LightningModule):
    """`reviewed` holds plain values about past epochs, and goes into checkpoints."""

    def __init__(self) -> None:
        super().__init__()
        self.reviewed: dict[str, Any] = {"best_error": math.inf, "best_epoch": 0, "best": {}}

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this about 40 times in a step, and nn.Module's checks then take a tenth of the step.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def get_extra_state(self) -> dict[str, Any]:
        return self.reviewed

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.reviewed = state

    def remember_if_best(self, error: float, epoch: int) -> None:
        """Keep a copy of the parameters if `error` is the lowest so far."""
        if error < self.reviewed["best_error"]:
            best = {name: value.detach().clone() for name, value in self.named_parameters()}
            self.reviewed.update(best_error=error, best_epoch=epoch, best=best)

    @torch.no_grad()
    def restore_best(self) -> None:
        """Put back the parameters that `remember_if_best` kept, if any."""
        for name, value in self.reviewed["best"].items():
            self.get_parameter(name).copy_(value)


class StepProgress(Callback):
    def __init__(self, monitor: Monitor, stage: str) -> None:
        self.monitor, self.stage, self._open = monitor, stage, ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = int(trainer.estimated_stepping_batches)
        self._progress = self._open.enter_context(self.monitor.stage(self.stage, steps))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._progress(trainer.global_step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._open.close()
