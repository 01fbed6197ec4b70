"""Learning the first layer from the Rippa loss of mini-batches."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.engine.batches import Batch, as_batch
from vkoga2l.engine.optimizer import adam, decaying_adam
from vkoga2l.engine.stage_module import WATCHED, StageModule
from vkoga2l.errors import InputError
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.strategies.vkoga.curves import log_hyperparameters
from vkoga2l.fitting.strategies.vkoga.data_module import TensorDataModule
from vkoga2l.fitting.strategies.vkoga.first_layer import FirstLayer
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import NEGLIGIBLE, rippa_loss
from vkoga2l.settings.loading import Options, paper_settings

# λ has orders of magnitude to cover, so its logarithm moves faster than the rest.
_REGULARIZATION_RATE = 2.0
_FIXED_ROWS = 16_384


class RippaModule(StageModule):
    """Holds A, and learns it from the cross-validation error of each batch.

    `options` are configuration keys that differ from method=paper, as in {"rippa.folds": 8}.
    The parameters are made when a Trainer sets the module up, from its TensorDataModule.
    """

    initial_regularization: Tensor

    def __init__(self, options: Options = None, *, _start: Hyperparameters | None = None) -> None:
        super().__init__()
        self.fit_settings, self._start = paper_settings(options), _start
        self.settings = self.fit_settings.rippa
        self._losses: list[Tensor] = []

    @property
    def A(self) -> Tensor:
        """(b, d), for the scaled inputs."""
        return self.hyperparameters().embedding.matrix

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, TensorDataModule):
            raise InputError("RippaModule needs its rows from a TensorDataModule: trainer.fit(module, data)")
        self.rows, self.monitor = data.rows, data.monitor
        if hasattr(self, "layer"):
            return
        self.start = start = self._start or Hyperparameters.initial(self.rows, self.fit_settings)
        matrix, metric = start.embedding.matrix, self.fit_settings.metric
        # Adam moves every entry alike, so the noise it adds to A grows with the number of inputs.
        rate_factor = min(1.0, 8 / matrix.shape[1]) * metric.epsilon / float(matrix.norm(dim=1).max() or 1)
        self.layer = FirstLayer(start.embedding, start.structure, metric.learn_scales, rate_factor)
        self.register_buffer("initial_regularization", matrix.new_tensor(start.regularization))
        self.log_ratio = nn.Parameter(matrix.new_zeros(())) if self.settings.learn_regularization else None

    def regularization(self) -> Tensor:
        if self.log_ratio is None:
            return self.initial_regularization
        ratio = (_REGULARIZATION_RATE * self.log_ratio).exp()
        return self.initial_regularization * ratio + LEAST_REGULARIZATION

    def hyperparameters(self) -> Hyperparameters:
        """What has been learned so far, cut off from autograd."""
        with torch.no_grad():
            embedding = self.layer().detached(self.rows.x.device)
            return replace(self.start, embedding=embedding, regularization=float(self.regularization()))

    def loss(self, u: Tensor, y: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The Rippa loss of this rank's batches (stack, B, …), and its value averaged over the ranks."""
        z = self.layer()(u.flatten(0, 1)).unflatten(0, u.shape[:2])
        loss, retried_with = rippa_loss(
            self.start.radial, z, y, self.regularization(), self.settings.folds, weights
        )
        self.monitor.retried("rippa", retried_with)
        world = self.rows.world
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
        if self._start is None:
            # Under a user's own Trainer, whose loggers and callbacks the monitor does not reach.
            self.log("rippa/loss", loss, prog_bar=True)
        self.monitor.scalars({"rippa/loss": float(loss)}, self.current_epoch + 1)
        learned = self.hyperparameters()
        matrix, warp = learned.embedding.matrix, learned.embedding.warp
        log_hyperparameters(self.monitor, matrix, warp, learned.regularization, self.current_epoch + 1)
        if self.settings.keep == "best":
            self.remember_if_best(self._loss_on_fixed_batches(), self.current_epoch + 1)

    @torch.no_grad()
    def _loss_on_fixed_batches(self) -> float:
        """The loss of the present A. An epoch's loss averages over many, and cannot tell."""
        share = self.rows.total // self.rows.world.size
        size = min(self.settings.batch_size, share)
        count = max(1, min(share, _FIXED_ROWS) // size)
        batch = (part[: count * size].unflatten(0, (count, size)) for part in as_batch(self.rows))
        return float(self.loss(*(part.to(self.device) for part in batch))[1])

    def configure_optimizers(self) -> Any:
        parameters, rate = list(self.parameters()), self.settings.learning_rate
        if not parameters:
            return None
        if self.settings.decay and self.trainer.max_epochs:
            return decaying_adam(parameters, rate, int(self.trainer.estimated_stepping_batches))
        return adam(parameters, rate)
