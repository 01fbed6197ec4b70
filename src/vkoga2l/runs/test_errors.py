"""Errors on the test rows, summed over ranks. Nothing here feeds back into the model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torchmetrics import MaxMetric, MeanMetric, MeanSquaredError, Metric

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.pipeline import Fit
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.numerics.calibration import Z_SCORE
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows

_CURVE_ROWS = 50_000


@dataclass(frozen=True)
class Evaluation:
    """`rows` are unscaled, and on the runtime's device."""

    fit: Fit
    prepared: Prepared
    rows: Rows

    def metrics(self) -> dict[str, float]:
        network, targets = self.fit.record.network, self.prepared.schema.targets
        mse = self._metric(MeanSquaredError, num_outputs=len(targets))
        worst, covered, likelihood = (self._metric(kind) for kind in (MaxMetric, MeanMetric, MeanMetric))
        # A rank without test rows must still take part in the sums.
        for chunk in list(row_chunks(self.rows.x, self.rows.x.shape[1])) or [slice(0)]:
            x, y = self.rows.x[chunk].cpu(), self.rows.y[chunk]
            mean, std = network.mean(x).to(y.device), network.std(x).to(y.device)
            std = std.maximum(torch.finfo(y.dtype).eps * y.abs() + 1e-300)
            misses = (y - mean).abs()
            mse.update(mean, y)
            worst.update(misses)
            covered.update((misses <= Z_SCORE * std).to(y.dtype))
            likelihood.update(-(misses / std).square() / 2 - std.log() - math.log(2 * math.pi) / 2)
        squared = mse.compute().reshape(-1)
        relative = squared / self._variance()
        found = {
            "test/mse": squared.mean(),
            "test/max_error": worst.compute(),
            "test/nmse": relative.mean(),
            "test/r2": 1 - relative.mean(),
            "test/coverage": covered.compute(),
            "test/log_likelihood": likelihood.compute(),
        }
        for target, own_squared, own_relative in zip(targets, squared, relative, strict=True):
            found |= {f"test/rmse/{target}": own_squared.sqrt(), f"test/r2/{target}": 1 - own_relative}
        return {name: float(value) for name, value in found.items()}

    def log_curves(self, monitor: Monitor) -> None:
        """The errors of the nested models, by number of centers."""
        model, sample, device = self.fit.model, self.rows.sample(_CURVE_ROWS), self.rows.x.device
        shift, scale = self.prepared.target_shift.to(device), self.prepared.target_scale.to(device)
        z = model.geometry.embedding.in_chunks(self.prepared.scaling(sample.x.cpu()).to(device))
        scaled = Rows.whole(z, torch.where(scale > 0, (sample.y - shift) / scale, 0))
        squared, worst = z.new_zeros(model.size, len(scale)), z.new_zeros(model.size)
        for errors in model.expansion.errors_by_size(scaled):
            errors *= scale
            squared += errors.square().sum(0)
            worst = worst.maximum(errors.abs().amax((0, 2)))
        squared, worst = sample.world.sum_(squared) / sample.total, sample.world.stack(worst).amax(0)
        curves = torch.stack([squared.mean(1), (squared / self._variance()).mean(1), worst], 1)
        for size, (mse, nmse, max_error) in enumerate(curves.tolist(), 1):
            monitor.scalars(
                {"centers/test_mse": mse, "centers/test_nmse": nmse, "centers/test_max_error": max_error},
                size,
            )

    def _variance(self) -> Tensor:
        """Of each test target. Where that is zero, the training rows' stands in, and then one."""
        y, world = self.rows.y, self.rows.world
        offsets = y - self.rows.gathered(1).y
        mean = world.sum_(offsets.sum(0)) / self.rows.total
        variance = world.sum_((offsets - mean).square().sum(0)) / self.rows.total
        training = self.prepared.target_std.to(y.device).square()
        return torch.where(variance > 0, variance, torch.where(training > 0, training, 1))

    def _metric(self, kind: type[Metric], **options: int) -> Metric:
        metric = kind(sync_on_compute=self.rows.world.size > 1, **options)
        return metric.to(self.rows.y.device).set_dtype(torch.float64)
