"""Refinement with length scales for each center, and coefficients that are carried from step to step."""

import torch
from torch import Tensor, nn

from vkoga2l.engine.batches import Batch, Batches, shared
from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.posteriors.sparse import InducingPoints
from vkoga2l.fitting.strategies.vkoga.refinement.module import RefinementModule, aligned
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.proximal import Penalties, carried_loss, least_damping, updated_coefficients
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

_RATE_FACTORS = {
    "moves": 3.0,
    "log_widths": 2.0,
    "layer.change": 4.0,
    "layer.gain": 1.2,
    "layer.scales": 1.2,
    "layer.bends": 2.0,
}
# Of the log inverse length scales: their bound, and the deviation of their prior.
_LARGEST_LOG_SCALE, _PRIOR_DEVIATION = 5.0, 0.5
# A direction that A has all but dropped may still matter to some centers.
_SHORTEST_ROW = 0.1
# Times the relative RMS error. Less suits exact functions a little better, and more suits noisy tables.
_DAMPING = 8.0
_REVIEW_ROWS_PER_CENTER = 4
# With fewer, the centers can fit the rows from where they are, and long steps only scatter them.
_FULL_RATE_ROWS_PER_CENTER = 16


class LocalScalesModule(RefinementModule):
    """`error` is the start's on validation. Every rank takes the whole of each step, which is small."""

    coefficients: Tensor

    def __init__(
        self, start: InducingPoints, error: float, data: TrainingData, settings: Settings, monitor: Monitor
    ) -> None:
        # Length scales that are given belong to the axes that A has.
        if start.inverse_scales is None:
            relative_error = error / (float(data.scored.y.square().mean()) + NEGLIGIBLE)
            shortest_row = min(_SHORTEST_ROW, relative_error**0.5) if Heuristic.REOPENING.is_on else 0.0
            start = aligned(start, shortest_row)
        super().__init__(start, settings.refine, monitor)
        rows, schedule, (_, centers, scales) = data.fitting, settings.refine, start
        share = rows.total / (_FULL_RATE_ROWS_PER_CENTER * len(centers))
        share = share if share < 1 and Heuristic.SLOW_REFINEMENT.is_on else 1
        self.rate_factors = {name: share * factor for name, factor in _RATE_FACTORS.items()}
        # The log inverse length scales, under the name that checkpoints have for them.
        self.log_widths = nn.Parameter(torch.zeros_like(centers) if scales is None else scales.log())
        self.register_buffer("coefficients", centers.new_zeros(len(centers), rows.y.shape[1]))

        self.size = min(schedule.rows, rows.total)
        steps = schedule.steps_within_passes(self.size, rows.total)
        self.batches = Batches(*shared(rows, self.size, steps, settings.seed))
        self.sample = rows.gathered(max(self.size, _REVIEW_ROWS_PER_CENTER * len(centers)))
        self.validation, self.first_error = data.scored, error
        self.variance, self.prior = (
            float(self.sample.y.square().mean()) + NEGLIGIBLE,
            _PRIOR_DEVIATION**-2 / rows.total,
        )
        self.ridge = settings.greedy.penalty(self.start.regularization) / rows.total
        self._tune(centers, error)
        monitor.scalars({"refine/validation_mse": error}, 0)

    def forward(self) -> InducingPoints:
        """The scales' geometric mean is one along each axis, so A remains the common metric."""
        centered = self.log_widths - self.log_widths.mean(0)
        scales = centered.clamp(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE).exp()
        return super().forward()._replace(inverse_scales=scales)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        (u, y, *weights), (learned, centers, scales) = batch, self()
        rows = Rows.whole(learned.embedding(u), y, *weights)
        loss, self.coefficients = carried_loss(
            learned.radial, rows, centers, scales, self.coefficients, self._penalties, self.step_dtype
        )
        # The gradient of the logarithm, and a normal prior, which counts for less the more rows.
        return loss / (loss.detach() + NEGLIGIBLE) + self.prior * self.log_widths.square().sum()

    def validation_error(self) -> float:
        learned, centers, scales = self()
        sample, validation = learned.embed(self.sample), learned.embed(self.validation)
        # The coefficients are one step behind, and have the noise of one batch.
        z, *points = (tensor.to(self.step_dtype) for tensor in (sample.x, centers, scales))
        matrix = Translates(learned.radial, *points).matrix(z)
        penalties = self._penalties._replace(damping=self._penalties.damping * len(matrix) / self.size)
        coefficients = updated_coefficients(matrix, sample, self.coefficients, penalties)
        predicted = Translates(learned.radial, centers, scales).combine(validation.x, coefficients)
        error = float(validation.weighted(validation.y - predicted).square().mean())
        self._tune(centers, min(error, self.first_error, self.reviewed["best_error"]))
        return error

    @property
    def _penalties(self) -> Penalties:
        return Penalties(self.reviewed["damping"], self.ridge)

    def _tune(self, centers: Tensor, error: float) -> None:
        """A batch says less about the coefficients the noisier it is, and the fewer rows it has for each."""
        count = len(centers)
        damping = _DAMPING * (error / self.variance) ** 0.5 * min(1, count / self.size)
        self.choose_precision(centers, self.coefficients, error)
        self.reviewed["float32"] &= damping > least_damping(self.size, count, torch.float32)
        self.reviewed["damping"] = max(damping, least_damping(self.size, count, torch.float64))
