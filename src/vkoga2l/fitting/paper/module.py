"""Step 1 of the paper: learn A in the kernel φ(‖Ax − Ay‖) from the Rippa loss of mini-batches."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.engine.batches import Batch
from vkoga2l.engine.optimizer import optimizer_for
from vkoga2l.engine.stage_module import WATCHED
from vkoga2l.errors import InputError
from vkoga2l.fitting.layers.first_layer import embedded
from vkoga2l.fitting.paper.two_layer_kernel import TwoLayerKernel
from vkoga2l.numerics.losses import NEGLIGIBLE, ClosedFormLoss, regularized_matrix
from vkoga2l.settings.loading import Options, paper_settings, plain_options


class RippaModule(TwoLayerKernel):
    """Holds the matrix `A`, and learns it from the cross-validation error of each batch.

    Parameters
    ----------
    options : configuration keys that differ from method=paper, as in {"rippa.folds": 8}.
    layer : an nn.Module from scaled inputs (rows, d) to (rows, b), in place of A.
    kernel : a function or nn.Module from squared distances to values, with φ(0) = 1.
    loss : a function of the regularized kernel matrix (…, B, B) and the targets (…, B, q), to a scalar.
    optimizer : a function from parameters to a torch optimizer.
    A : the matrix (b, d) to start from. Without it, A starts as the identity once the data are known.
    """

    def __init__(
        self,
        options: Options = None,
        *,
        layer: nn.Module | None = None,
        kernel: Callable[[Tensor], Tensor] | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        A: Any = None,
    ) -> None:
        settings = paper_settings(options).with_parts(
            layer=layer, kernel=kernel, loss=loss, optimizer=optimizer
        )
        super().__init__(settings, A)
        self.save_hyperparameters({"options": plain_options(options)})
        self._losses: list[Tensor] = []

    def forward(self, x: Tensor) -> Tensor:
        """z (rows, b), from inputs (rows, d) in the units of the data."""
        return embedded(self.layer, self.scaled_inputs(x))

    def batch_loss(self, batch: Batch) -> Tensor:
        """The loss of scaled inputs u (…, B, d) and targets y (…, B, q), which may come with weights."""
        u, y, *weights = batch
        roots = weights[0].sqrt() if weights else None
        matrix = regularized_matrix(self.kernel, embedded(self.layer, u), self.regularization, roots)
        return self.loss(matrix, y if roots is None else y * roots)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self.batch_loss(batch)
        # Updating the metric once for each epoch saves a tenth of a step.
        self._losses.append(loss.detach())
        if self.settings.rippa.log_loss and isinstance(self.loss, ClosedFormLoss):
            # Dividing by the value gives the gradient of the logarithm.
            return loss / (self.trainer.strategy.reduce(loss.detach().clone()) + NEGLIGIBLE)
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self.val_loss.update(self.batch_loss(batch), batch[1].shape[-2])
        self.log("val/loss", self.val_loss, prog_bar=True)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self.test_loss.update(self.batch_loss(batch), batch[1].shape[-2])
        self.log("test/loss", self.test_loss)

    def epoch_loss(self) -> Tensor:
        """The mean loss of this epoch's steps so far, over all ranks."""
        if self._losses:
            self.train_loss.update(torch.stack(self._losses))
            self._losses.clear()
        if not math.isfinite(loss := self.train_loss.compute()):
            raise InputError(
                "the loss is not finite; lower rippa.learning_rate or raise rippa.regularization"
            )
        return loss

    def on_train_epoch_end(self) -> None:
        loss = self.epoch_loss()
        self.train_loss.reset()
        self.log("rippa/loss", loss, prog_bar=True)
        self.log(WATCHED, self.watched_loss(loss), logger=False)

    def watched_loss(self, epoch_loss: Tensor) -> Tensor | float:
        """What early stopping watches. With rippa.keep=best, this also remembers the best A so far."""
        if self.settings.rippa.keep == "best":
            # An epoch's loss averages over many values of A, so the present one is judged on fixed rows.
            with torch.no_grad():
                loss = self.trainer.strategy.reduce(self.batch_loss(self.fixed_batches()))
            self.remember_if_best(float(loss), self.current_epoch + 1)
        return epoch_loss

    def configure_optimizers(self) -> Any:
        return optimizer_for(self, self.settings)
