"""A model's errors on rows that it has not seen, as a torchmetrics Metric that sums over the ranks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.numerics.coverage import Z_SCORE
from vkoga2l.numerics.moving import on_device
from vkoga2l.numerics.pairwise import row_chunks


class ErrorsByTarget(NamedTuple):
    """Each is (q,), and NaN for a target without a value."""

    counts: Tensor
    mse: Tensor
    coverage: Tensor  # Of the 95% bars.
    log_likelihood: Tensor
    mean: Tensor  # Of the true values, as is the variance.
    variance: Tensor


class PredictionErrors(Metric):
    """A missing value does not count. Values near `middle` (q,) keep the digits of their variance."""

    full_state_update = False
    sums: Tensor
    max_error: Tensor

    def __init__(
        self, predictor: Predictor, device: torch.device, is_shared: bool, middle: Tensor | None = None
    ) -> None:
        super().__init__(sync_on_compute=is_shared)
        self.predictor: Predictor = on_device(predictor, device)
        zeros = torch.zeros_like(self.predictor.noise)
        self.middle = self.predictor.transform.from_standard(zeros) if middle is None else middle
        self.add_state("sums", zeros.repeat(len(ErrorsByTarget._fields), 1), "sum")
        self.add_state("max_error", zeros.new_zeros(()), "max")

    def update(self, x: Tensor, y: Tensor, copies: Tensor | None = None) -> None:
        """Add encoded rows x with their true targets y, each as often as its `copies` (rows, 1) say."""
        for chunk in row_chunks(x, max(x.shape[1], y.shape[1])):
            true, offsets = y[chunk], y[chunk] - self.middle
            misses, is_covered, density = self._compared(x[chunk], true)
            terms = [torch.ones_like(true), misses.square(), is_covered.to(y.dtype), density, offsets]
            parts = torch.stack([*terms, offsets.square()]).masked_fill_(true.isnan(), 0)
            self.sums += (parts if copies is None else parts * copies[chunk]).sum(1)
            self.max_error = self.max_error.maximum(misses.nan_to_num(0.0).max())

    def compute(self) -> tuple[Tensor, Tensor]:
        return self.sums, self.max_error

    def by_target(self) -> ErrorsByTarget:
        counts, *sums = self.compute()[0]
        *errors, offset, squared = (one / counts for one in sums)
        return ErrorsByTarget(counts, *errors, self.middle + offset, (squared - offset.square()).clamp(min=0))  # type: ignore[call-arg]

    def summary(self, variance: Tensor | None = None) -> dict[str, float]:
        """The metrics over all targets. The nmse leaves out a target whose `variance` is infinite."""
        errors = self.by_target()
        if variance is None:
            variance = errors.variance.where(errors.variance > 0, 1)
        is_known = errors.counts > 0
        is_scored = is_known & variance.isfinite()
        nmse = (errors.mse / variance)[is_scored if is_scored.any() else is_known].mean()
        shares = errors.counts[is_known] / errors.counts.sum()
        found = {
            "mse": errors.mse[is_known].mean(),
            "max_error": self.compute()[1],
            "nmse": nmse,
            "r2": 1 - nmse,
            "coverage": (errors.coverage * errors.counts)[is_known].sum() / errors.counts.sum(),
            "log_likelihood": (errors.log_likelihood[is_known] * shares).sum(),
        }
        return {name: float(value) for name, value in found.items()}

    def _compared(self, x: Tensor, true: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sizes of the errors, whether the 95% bars cover them, and the log densities."""
        predictive, transform = Predictive(self.predictor), self.predictor.transform
        middle, *_, total = predictive.moments(x)
        spread = total.sqrt()
        misses = (true - transform.from_standard(middle)).abs()
        # In the transform's units, where errors are normal. A constant target has no spread at all.
        least = torch.finfo(true.dtype).eps * true.abs() + 1e-300
        standardized = transform.to_standard(true)
        std = (spread * transform.slope(standardized)).maximum(least)
        z = torch.where(
            transform.power == 1, misses / std, (standardized - middle).abs() / spread * (misses > 0)
        )
        density = -z.square() / 2 - std.log() - math.log(2 * math.pi) / 2
        return misses, predictive.normal_scores(x, true) <= Z_SCORE, density
