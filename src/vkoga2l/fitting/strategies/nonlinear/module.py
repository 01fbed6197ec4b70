"""Learning nonlinear first layers from the marginal likelihood of mini-batches."""

import copy
from typing import Any

import torch
from torch import Tensor

from vkoga2l.engine.batches import Batch, Batches, Draws
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.optimizer import decaying_adam
from vkoga2l.engine.stage_module import WATCHED, StageModule
from vkoga2l.fitting.layers.first_layer import ReadableTensor
from vkoga2l.fitting.strategies.nonlinear.layer import NonlinearLayers
from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.modulated_likelihood import RowTerms, negative_log_likelihood
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

# For this share of the epochs, each member leaves out its fold.
_SHARE_WITHOUT_FOLD = 2 / 3
# Of a prior against signals above the targets' variance, with which a layer overshoots between rows.
_SIGNAL_PRECISION = 1.5


class NonlinearModule(StageModule):
    """Trains the members side by side. Each first leaves out a fold of the rows, and then sees them all.

    `is_seen` (members, rows) marks the rows outside each member's fold. Every rank takes the same steps.
    """

    def __init__(
        self,
        layers: NonlinearLayers,
        rows: Rows,
        is_seen: Tensor,
        settings: Settings,
        monitor: Monitor,
        tag: str,
    ) -> None:
        super().__init__()
        self.layers, self.rows, self.is_seen = layers, rows, is_seen
        self.settings, self.monitor, self.tag = settings.nonlinear, monitor, tag
        self._losses: list[Tensor] = []
        draws = Draws(rows, (rows.total,), self.settings.steps_per_epoch, settings.seed)
        self.batches = Batches(draws, lambda order: (order,))

    @property
    def A(self) -> Tensor:
        """The first member's diagonal matrix on the inputs."""
        scales = self.layers.log_scales[0].exp()
        return (len(scales) ** 0.5 * scales.diag()).as_subclass(ReadableTensor)

    def without_folds(self) -> NonlinearLayers:
        """The layers as they were before they saw their folds."""
        layers = copy.deepcopy(self.layers)
        layers.load_state_dict(self.reviewed.get("without_folds", layers.state_dict()))
        return layers

    def best_member(self) -> int:
        """The one with the least loss in the last epoch."""
        losses = self.reviewed.get("losses", [0.0])
        return losses.index(min(losses))

    def on_train_epoch_start(self) -> None:
        has_left_out_enough = self.current_epoch >= _SHARE_WITHOUT_FOLD * (self.trainer.max_epochs or 0) > 0
        if has_left_out_enough and "without_folds" not in self.reviewed:
            self.reviewed["without_folds"] = copy.deepcopy(self.layers.state_dict())

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        (order,), rows = batch, self.rows
        is_seen = self.is_seen[:, order] | ("without_folds" in self.reviewed)
        available = int(is_seen.sum(1).min())
        size = min(self.settings.batch_size, available)
        ids = order[(~is_seen).long().argsort(dim=1, stable=True)[:, :size]]
        terms = self.layers(rows.x[ids])
        if rows.weights is not None:
            terms = terms._replace(noises=terms.noises / rows.weights[ids, 0])
        members = zip(map(RowTerms._make, zip(*terms, strict=True)), rows.y[ids], strict=True)
        found = [negative_log_likelihood(self.layers.kernel, *one, _SIGNAL_PRECISION) for one in members]
        losses = torch.stack([loss for loss, _ in found])
        gradients = map(torch.stack, zip(*(gradient for _, gradient in found), strict=True))
        self._losses.append(losses / size)
        likelihood = with_gradients(losses.sum(), *zip(terms, gradients, strict=True))
        return likelihood * (available / size) + self.layers.prior_loss()

    def on_train_epoch_end(self) -> None:
        losses = torch.stack(self._losses).mean(0)
        self._losses.clear()
        self.reviewed["losses"] = losses.tolist()
        # The geometric mean of the deviations with which the rows are predicted one after another.
        deviation = float(losses.mean().exp())
        self.log_dict({WATCHED: deviation, "nonlinear/loss": deviation, self.tag: deviation}, logger=False)
        self.monitor.scalars({self.tag: deviation}, self.current_epoch + 1)

    def configure_optimizers(self) -> Any:
        rate = self.settings.learning_rate
        # The noise has orders of magnitude to cover.
        others = [values for name, values in self.layers.named_parameters() if name != "log_noise"]
        groups = [{"params": others}, {"params": [self.layers.log_noise], "lr": 2 * rate}]
        return decaying_adam(groups, rate, int(self.trainer.estimated_stepping_batches))
