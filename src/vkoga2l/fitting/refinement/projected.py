"""Refinement without widths, by variable projection: each step solves for the coefficients afresh."""

import torch
from torch import Tensor

from vkoga2l.engine.batches import Batch, Batches, sampled
from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import LeastSquares, Split
from vkoga2l.fitting.refinement.centers import MovingCenters, aligned
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.projection import projected_loss
from vkoga2l.settings.fit import Settings

_PACES = {"moves": 4.0, "layer.change": 2.0, "layer.gain": 0.6, "layer.scales": 0.6, "layer.bends": 1.0}
# λ counts as noise all that a batch could not resolve, so in full it would hold the centers back.
_PENALTY_SHARE = 0.3


class ProjectedModule(MovingCenters):
    paces = _PACES

    def __init__(
        self, start: Geometry, centers: Tensor, split: Split, settings: Settings, monitor: Monitor
    ) -> None:
        super().__init__(*aligned(start, centers), settings.refine, monitor)
        self.trials, self.solver = split.for_trials(len(centers)), LeastSquares.of(settings)
        size = min(settings.refine.sample_rows(len(centers)), split.fitting.total)
        share = _PENALTY_SHARE * size / split.fitting.total
        self.penalty = max(share * settings.greedy.penalty(start.regularization), LEAST_REGULARIZATION)
        self.batches = Batches(*sampled(split.fitting, size, settings.refine.steps_per_epoch, settings.seed))
        self.review(self.validation_error(), 0)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        (u, y, *weights), (geometry, centers) = batch, self()
        z, world = geometry.embedding(u), self.trials.fitting.world
        loss = projected_loss(geometry.radial, z, y, centers, self.penalty, world, self.step_dtype, *weights)
        # Dividing by the value gives the gradient of the logarithm.
        return loss / (loss.detach() + NEGLIGIBLE)

    @torch.no_grad()
    def validation_error(self) -> float:
        geometry, centers = self()
        trial = self.solver.fit(geometry, centers, self.trials)
        self.choose_precision(centers, trial.expansion.coefficients, trial.error)
        return trial.error
