"""Learning the first layer from the Rippa loss of mini-batches."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from vkoga2l.errors import InputError
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import NEGLIGIBLE, rippa_loss
from vkoga2l.numerics.rows import Rows
from vkoga2l.training.batches import Batch, Batches
from vkoga2l.training.first_layer import FirstLayer
from vkoga2l.training.geometry import Geometry
from vkoga2l.training.monitor import Monitor
from vkoga2l.training.optimizer import adam, decaying_adam
from vkoga2l.training.runtime import Runtime
from vkoga2l.training.settings import Settings
from vkoga2l.training.stage import WATCHED, StageModule, StepProgress

# λ has orders of magnitude to cover, so its logarithm moves faster than the rest.
_REGULARIZATION_PACE = 2.0
_JUDGING_ROWS = 16_384
_MOST_SINGULAR_VALUES_LOGGED = 32
_MOST_ENTRIES_LOGGED = 400


class RippaModule(StageModule):
    initial_regularization: Tensor

    def __init__(self, start: Geometry, rows: Rows, settings: Settings, runtime: Runtime) -> None:
        super().__init__()
        self.start, self.rows, self.settings, self.runtime = start, rows, settings.rippa, runtime
        matrix, learn_scales = start.embedding.matrix, settings.metric.learn_scales
        # Adam moves every entry alike, so the noise it adds to A grows with the number of inputs.
        pace = min(1.0, 8 / matrix.shape[1]) * settings.metric.epsilon / float(matrix.norm(dim=1).max() or 1)
        self.layer = FirstLayer(start.embedding, start.structure, learn_scales, pace)
        self.register_buffer("initial_regularization", matrix.new_tensor(start.regularization))
        self.log_ratio = nn.Parameter(matrix.new_zeros(())) if self.settings.learn_regularization else None
        self._losses: list[Tensor] = []

    def regularization(self) -> Tensor:
        if self.log_ratio is None:
            return self.initial_regularization
        ratio = (_REGULARIZATION_PACE * self.log_ratio).exp()
        return self.initial_regularization * ratio + LEAST_REGULARIZATION

    def geometry(self) -> Geometry:
        with torch.no_grad():
            embedding = self.layer().detached(self.runtime.device)
            return replace(self.start, embedding=embedding, regularization=float(self.regularization()))

    def loss(self, u: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """On this rank's batches, and its value averaged over the ranks."""
        z = self.layer()(u.flatten(0, 1)).unflatten(0, u.shape[:2])
        loss, retried_with = rippa_loss(self.start.kernel, z, y, self.regularization(), self.settings.folds)
        self.runtime.monitor.retried("rippa", retried_with)
        world = self.runtime.world
        return loss, world.sum_(loss.detach().clone()) / world.size

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss, mean = self.loss(*batch)
        self._losses.append(mean)
        # Dividing by the value gives the gradient of the logarithm.
        return loss / (mean + NEGLIGIBLE) if self.settings.log_loss else loss

    def on_train_epoch_end(self) -> None:
        loss = torch.stack(self._losses).mean()
        self._losses.clear()
        if not math.isfinite(loss):
            raise InputError(
                "the loss is not finite; lower rippa.learning_rate or raise rippa.regularization"
            )
        self.log(WATCHED, loss, logger=False)
        self.runtime.monitor.scalars({"rippa/loss": float(loss)}, self.current_epoch + 1)
        log_geometry(self.runtime.monitor, self.geometry(), self.current_epoch + 1)
        if self.settings.keep == "best":
            self.remember_if_best(self._loss_on_fixed_batches(), self.current_epoch + 1)

    @torch.no_grad()
    def _loss_on_fixed_batches(self) -> float:
        """An epoch's own loss averages over many A, so it cannot tell how good its last one is."""
        share = self.rows.total // self.rows.world.size
        size = min(self.settings.batch_size, share)
        count = max(1, min(share, _JUDGING_ROWS) // size)
        u, y = (part[: count * size].unflatten(0, (count, size)) for part in (self.rows.x, self.rows.y))
        return float(self.loss(u, y)[1])

    def configure_optimizers(self) -> Any:
        parameters, rate = list(self.parameters()), self.settings.learning_rate
        if not parameters:
            return None
        if self.settings.decay and self.trainer.max_epochs:
            return decaying_adam(parameters, rate, int(self.trainer.estimated_stepping_batches))
        return adam(parameters, rate)


class AfterLearning(Callback):
    """The end-of-training hook. Unlike on_train_end, on_fit_end also runs when there was no epoch to do."""

    def __init__(self, action: Callable[[Geometry], None]) -> None:
        self.action = action

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, RippaModule)
        pl_module.restore_best()
        self.action(pl_module.geometry())


def learn_first_layer(
    start: Geometry,
    rows: Rows,
    settings: Settings,
    runtime: Runtime,
    epochs: int,
    then: Callable[[Geometry], None],
) -> None:
    rippa = settings.rippa
    module = RippaModule(start, rows, settings, runtime)
    batches = Batches.stacked(rows, rippa.batch_size, rippa.stack, rippa.steps_per_epoch, settings.seed)
    # Epoch 0, unless a search has logged its trials: then its choice comes last.
    log_geometry(runtime.monitor, start, max(runtime.monitor.history["rippa/regularization"], default=-1) + 1)
    callbacks = [StepProgress(runtime.monitor, "rippa"), AfterLearning(then)]
    runtime.train(
        "rippa", module, batches, epochs if list(module.parameters()) else 0, rippa.patience, callbacks
    )


def log_geometry(monitor: Monitor, geometry: Geometry, epoch: int) -> None:
    matrix, warp = geometry.embedding.matrix, geometry.embedding.warp
    values = torch.linalg.svdvals(matrix)[:_MOST_SINGULAR_VALUES_LOGGED].tolist()
    scalars = {f"singular_value/{number:02}": value for number, value in enumerate(values, 1)}
    scalars["rippa/regularization"] = geometry.regularization
    if warp:
        scalars["warp/largest_slope_ratio"] = float((warp.slopes.amax(1) / warp.slopes.amin(1)).max())
    monitor.scalars(scalars, epoch)
    if matrix.numel() <= _MOST_ENTRIES_LOGGED:
        monitor.matrices.append(matrix.tolist())
