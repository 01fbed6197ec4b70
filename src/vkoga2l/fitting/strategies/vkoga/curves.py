"""What is logged about A while it is learned."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.layers.linear import LinearLayer
from vkoga2l.numerics.warp import Warp

_MOST_SINGULAR_VALUES_LOGGED = 32
_MOST_ENTRIES_LOGGED = 400


def log_hyperparameters(monitor: Monitor, matrix: Tensor, warp: Warp | None, noise: float, step: int) -> None:
    """Log A's singular values, λ, and how far the warps are from straight."""
    values = torch.linalg.svdvals(matrix)[:_MOST_SINGULAR_VALUES_LOGGED].tolist()
    scalars = {f"singular_value/{number:02}": value for number, value in enumerate(values, 1)}
    scalars["rippa/regularization"] = noise
    if warp:
        scalars["warp/largest_slope_ratio"] = float((warp.slopes.amax(1) / warp.slopes.amin(1)).max())
    monitor.scalars(scalars, step)
    if matrix.numel() <= _MOST_ENTRIES_LOGGED:
        monitor.matrices.append(matrix.tolist())


class RippaCurves(Callback):
    """Passes a RippaModule's curves on to the monitor, under the name of its `stage`."""

    def __init__(self, monitor: Monitor, stage: str) -> None:
        self._monitor, self._stage = monitor, stage

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.ckpt_path:
            # Epoch 0, unless a search has logged its kernels already.
            self._log(pl_module, max(self._monitor.history[f"{self._stage}/regularization"], default=-1) + 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._monitor.scalars(
            {f"{self._stage}/loss": float(pl_module.epoch_loss())}, trainer.current_epoch + 1
        )
        self._monitor.retried(self._stage, getattr(pl_module.loss, "retried_with", 0.0))
        self._log(pl_module, trainer.current_epoch + 1)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        # A review comes after this callback's end of the epoch.
        if errors := pl_module.reviewed.get("errors"):
            self._monitor.scalars({f"{self._stage}/validation_mae": errors[-1]}, len(errors))

    on_train_end = on_train_epoch_start

    @torch.no_grad()
    def _log(self, module: Any, step: int) -> None:
        noise = float(module.regularization)
        if isinstance(module.layer, LinearLayer):
            embedding = module.layer.embedding()
            log_hyperparameters(self._monitor, embedding.matrix, embedding.warp, noise, step)
        else:
            self._monitor.scalars({f"{self._stage}/regularization": noise}, step)
