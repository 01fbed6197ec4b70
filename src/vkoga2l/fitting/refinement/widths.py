"""Refinement with widths for each center, and coefficients that are carried from step to step."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.engine.batches import Batch, Batches, shared
from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.refinement.centers import MovingCenters, aligned
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.proximal import Penalties, carried_loss, least_damping, updated_coefficients
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

_PACES = {
    "moves": 3.0,
    "log_widths": 2.0,
    "layer.change": 4.0,
    "layer.gain": 1.2,
    "layer.scales": 1.2,
    "layer.bends": 2.0,
}
_LARGEST_LOG_WIDTH = 5.0
_SPREAD = 0.5  # Of the prior on log widths.
# A direction that A has all but dropped may still matter to some centers.
_SHORTEST_ROW = 0.1
# Times the relative RMS error. Less suits exact functions a little better, and more suits noisy tables.
_DAMPING = 8.0
_REVIEW_ROWS_PER_CENTER = 4
# With fewer, the centers can fit the rows from where they are, and long steps only scatter them.
_FULL_PACE_ROWS_PER_CENTER = 16


class WidthsModule(MovingCenters):
    """`error` is the start's on validation. Every rank takes the whole of each step, which is small."""

    coefficients: Tensor

    def __init__(
        self,
        start: Geometry,
        centers: Tensor,
        widths: Tensor | None,
        error: float,
        split: Split,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        # Widths that are given belong to the axes that A has.
        if widths is None:
            start, centers = _reopened(*aligned(start, centers), error / _mean_square(split.judged(4096)))
        super().__init__(start, centers, settings.refine, monitor)
        rows, schedule = split.fitting, settings.refine
        share = min(1, rows.total / (_FULL_PACE_ROWS_PER_CENTER * len(centers)))
        self.paces = {name: share * pace for name, pace in _PACES.items()}
        self.log_widths = nn.Parameter(torch.zeros_like(centers) if widths is None else widths.log())
        self.register_buffer("coefficients", centers.new_zeros(len(centers), rows.y.shape[1]))

        self.size = min(schedule.rows, rows.total)
        steps = schedule.steps_within_passes(self.size, rows.total)
        self.batches = Batches(*shared(rows, self.size, steps, settings.seed))
        self.sample = rows.gathered(max(self.size, _REVIEW_ROWS_PER_CENTER * len(centers)))
        self.validation = split.judged(settings.validation.max_rows)
        self.variance, self.prior = _mean_square(self.sample), _SPREAD**-2 / rows.total
        self.ridge = settings.greedy.penalty(start.regularization) / rows.total
        self.first_error = error
        self._tune(centers, error)
        monitor.scalars({"refine/validation_mse": error}, 0)

    def widths(self) -> Tensor:
        """Their geometric mean is one along each axis, so A remains the common metric."""
        centered = self.log_widths - self.log_widths.mean(0)
        return centered.clamp(-_LARGEST_LOG_WIDTH, _LARGEST_LOG_WIDTH).exp()

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        (u, y, *weights), (geometry, centers) = batch, self()
        rows = Rows.whole(geometry.embedding(u), y, *weights)
        loss, self.coefficients = carried_loss(
            geometry.radial, rows, centers, self.widths(), self.coefficients, self._pulls, self.step_dtype
        )
        # The gradient of the logarithm, and a normal prior, which counts for less the more rows.
        return loss / (loss.detach() + NEGLIGIBLE) + self.prior * self.log_widths.square().sum()

    def validation_error(self) -> float:
        geometry, centers = self()
        widths, sample, judged = self.widths(), geometry.embed(self.sample), geometry.embed(self.validation)
        # The coefficients are one step behind, and have the noise of one batch.
        z, *shape = (t.to(self.step_dtype) for t in (sample.x, centers, widths))
        matrix = Translates(geometry.radial, *shape).matrix(z)
        pulls = self._pulls._replace(damping=self._pulls.damping * len(matrix) / self.size)
        coefficients = updated_coefficients(matrix, sample, self.coefficients, pulls)
        predicted = Translates(geometry.radial, centers, widths).combine(judged.x, coefficients)
        error = float(judged.weighted(judged.y - predicted).square().mean())
        self._tune(centers, min(error, self.first_error, self.reviewed["best_error"]))
        return error

    def parameter_groups(self) -> dict[str, dict[str, Any]]:
        groups = super().parameter_groups()
        # The more of the target is unexplained, the more noise there is for widths to fit.
        shrinkage = min(1.0, self.first_error / self.variance)
        groups["log_widths"] |= {"weight_decay": shrinkage, "decoupled_weight_decay": True}
        return groups

    @property
    def _pulls(self) -> Penalties:
        return Penalties(self.reviewed["damping"], self.ridge)

    def _tune(self, centers: Tensor, error: float) -> None:
        """A batch says less about the coefficients the noisier it is, and the fewer rows it has for each."""
        count = len(centers)
        damping = _DAMPING * (error / self.variance) ** 0.5 * min(1, count / self.size)
        self.choose_precision(centers, self.coefficients, error)
        self.reviewed["float32"] &= damping > least_damping(self.size, count, torch.float32)
        self.reviewed["damping"] = max(damping, least_damping(self.size, count, torch.float64))


def _mean_square(rows: Rows) -> float:
    return float(rows.y.square().mean()) + NEGLIGIBLE


def _reopened(geometry: Geometry, centers: Tensor, error: float) -> tuple[Geometry, Tensor]:
    """With the shortest rows of an aligned A lengthened, as far as the relative `error` leaves room for."""
    if geometry.structure not in ("full", "rectangular"):
        return geometry, centers
    matrix = geometry.embedding.matrix
    sizes = matrix.norm(dim=1)
    factors = (min(_SHORTEST_ROW, error**0.5) * sizes.max() / sizes).nan_to_num(1).clamp(1, 1e6)
    embedding = replace(geometry.embedding, matrix=matrix * factors[:, None])
    return replace(geometry, embedding=embedding), centers * factors
