"""trainer.max_time, as one allowance for all the Lightning stages of a fit."""

import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer


class TimeLimit(Callback):
    """Lightning's own Timer would start anew in each stage, and a fit may have many."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.spent, self.reached = seconds, 0.0, False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._last = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        now = time.monotonic()
        self.spent, self._last = self.spent + now - self._last, now
        self._check(trainer)

    def _check(self, trainer: Trainer) -> None:
        # The first rank's clock decides, so that all stop after the same step.
        if trainer.strategy.broadcast(self.spent >= self.seconds):
            trainer.should_stop = self.reached = True

    def state_dict(self) -> dict[str, Any]:
        return {"spent": self.spent}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.spent = state_dict["spent"]
