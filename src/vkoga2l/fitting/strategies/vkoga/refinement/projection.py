"""Refinement in one metric, by variable projection: each step solves for the coefficients afresh."""

import torch
from torch import Tensor

from vkoga2l.engine.batches import Batch, Batches, sampled
from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.strategies.vkoga.refinement.module import RefinementModule, aligned
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.projection import projected_loss
from vkoga2l.settings.fit import Settings

_RATE_FACTORS = {
    "moves": 4.0,
    "layer.change": 2.0,
    "layer.gain": 0.6,
    "layer.scales": 0.6,
    "layer.bends": 1.0,
}
# λ counts as noise all that a batch could not resolve, so in full it would hold the centers back.
_PENALTY_SHARE = 0.3


class ProjectionModule(RefinementModule):
    rate_factors = _RATE_FACTORS

    def __init__(
        self, start: InducingPoints, data: TrainingData, settings: Settings, monitor: Monitor
    ) -> None:
        super().__init__(aligned(start), settings.refine, monitor)
        self.trials, self.fit_settings = data.for_trials(len(start.centers)), settings
        size = min(settings.refine.sample_rows(len(start.centers)), data.fitting.total)
        share = _PENALTY_SHARE * size / data.fitting.total
        self.penalty = max(share * settings.greedy.penalty(self.start.regularization), LEAST_REGULARIZATION)
        self.batches = Batches(*sampled(data.fitting, size, settings.refine.steps_per_epoch, settings.seed))
        self.review(self.validation_error(), 0)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        (u, y, *weights), (learned, centers, _) = batch, self()
        z, world = learned.embedding(u), self.trials.fitting.world
        loss = projected_loss(learned.radial, z, y, centers, self.penalty, world, self.step_dtype, *weights)
        # Dividing by the value gives the gradient of the logarithm.
        return loss / (loss.detach() + NEGLIGIBLE)

    @torch.no_grad()
    def validation_error(self) -> float:
        trial = SparsePosterior(self(), self.trials, self.fit_settings)
        self.choose_precision(trial.centers, trial.coefficients, trial.validation_mse)
        return trial.validation_mse
