"""Errors on the test rows, summed over ranks. Nothing here feeds back into the model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.pipeline import Fit
from vkoga2l.fitting.posteriors.posterior import Posterior
from vkoga2l.model.moving import on_device
from vkoga2l.numerics.calibration import Z_SCORE
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows

_CURVE_ROWS = 50_000


@dataclass(frozen=True)
class Evaluation:
    """`rows` are unscaled, and on the runtime's device. Their weights count their copies."""

    fit: Fit
    rows: Rows

    def metrics(self) -> dict[str, float]:
        """The test metrics by name. A missing test value does not count, and a target with none has none."""
        y, world, copies = self.rows.y, self.rows.world, _copies(self.rows)
        predictor, targets = on_device(self.fit.model.predictor, y.device), self.fit.model.schema.targets
        sums, worst = y.new_zeros(4, len(targets)), y.new_zeros(())
        for chunk in row_chunks(self.rows.x, max(self.rows.x.shape[1], len(targets))):
            x, true, transform = self.rows.x[chunk], y[chunk], predictor.transform
            middle, spread = predictor.standardized(x), predictor.standardized_variance(x).sqrt()
            misses = (true - transform.from_standard(middle)).abs()
            # In the transform's units, where errors are normal. A constant target has no spread at all.
            least = torch.finfo(y.dtype).eps * true.abs() + 1e-300
            standardized = transform.to_standard(true)
            std = (spread * transform.slope(standardized)).maximum(least)
            z = torch.where(
                transform.power == 1, misses / std, (standardized - middle).abs() / spread * (misses > 0)
            )
            density = -z.square() / 2 - std.log() - math.log(2 * math.pi) / 2
            covered = predictor.normal_scores(x, true) <= Z_SCORE
            parts = torch.stack([torch.ones_like(z), misses.square(), covered.to(y.dtype), density])
            sums += (parts.masked_fill_(true.isnan(), 0) * copies[chunk]).sum(1)
            worst = worst.maximum(misses.nan_to_num(0.0).max())
        counts, squared, covered, density = world.sum_(sums)
        known, mse = counts > 0, squared / counts
        variance = self._variance()
        relative, scored = mse / variance, known & variance.isfinite()
        if not scored.any():
            scored = known
        found = {
            "test/mse": mse[known].mean(),
            "test/max_error": world.stack(worst).max(),
            "test/nmse": relative[scored].mean(),
            "test/r2": 1 - relative[scored].mean(),
            "test/coverage": covered.sum() / counts.sum(),
            "test/log_likelihood": density.sum() / counts.sum(),
        }
        metrics = {name: float(value) for name, value in found.items()}
        for target, its_mse, nmse in zip(targets, mse.tolist(), relative.tolist(), strict=True):
            if not math.isnan(its_mse):
                metrics |= {f"test/rmse/{target}": its_mse**0.5, f"test/r2/{target}": 1 - nmse}
        return metrics

    def log_curves(self, nested: Posterior, monitor: Monitor) -> None:
        """Log the errors of the leading candidate's targets, by the number of centers of `nested`."""
        data, device, size = self.fit.leader.data, self.rows.x.device, len(nested.centers)
        sample = self.rows.sample(_CURVE_ROWS).of_targets(data.targets)
        sample = sample.where(~sample.y.isnan().any(1))
        transforms, copies, done = data.table.transforms, _copies(sample), 0
        transform = transforms.targets.of(data.targets).on(device)
        squared, worst = sample.y.new_zeros(size, len(data.targets)), sample.y.new_zeros(size)
        zeros = Rows.whole(transforms.inputs.on(device)(sample.x), torch.zeros_like(sample.y))
        for negated in nested.errors_by_size(zeros, left_out=False):
            chunk = slice(done, done := done + len(negated))
            errors = transform.from_standard(negated.neg_()).sub_(sample.y[chunk, None])
            squared += torch.tensordot(copies[chunk, 0], errors.square(), 1)
            worst = worst.maximum(errors.abs().amax((0, 2)))
        squared = sample.world.sum_(squared) / sample.world.sum_(copies.sum()).clamp(min=1)
        relative = squared / self._variance()[data.targets.to(device)]
        curves = torch.stack([squared.mean(1), relative.mean(1), sample.world.stack(worst).amax(0)], 1)
        for size, (mse, nmse, max_error) in enumerate(curves.tolist(), 1):
            monitor.scalars(
                {"centers/test_mse": mse, "centers/test_nmse": nmse, "centers/test_max_error": max_error},
                size,
            )

    def _variance(self) -> Tensor:
        """Of each test target. Where that is zero, the training rows' stands in, and then one.

        It is infinite for a constant target that keeps its value in the test rows, to rounding.
        """
        y, world, copies = self.rows.y, self.rows.world, _copies(self.rows)
        transforms = self.fit.leader.data.table.transforms
        middle = self.rows.gathered(64).y.nanmedian(0).values.nan_to_num(0.0)
        offsets = y - middle
        counts = world.sum_((~y.isnan() * copies).sum(0))
        mean = world.sum_((offsets * copies).nansum(0)) / counts
        variance = world.sum_(((offsets - mean).square() * copies).nansum(0)) / counts
        shift = middle + mean - transforms.targets.on(y.device).from_standard(torch.zeros_like(mean))
        is_constant = (variance + shift.square()).sqrt() <= self.fit.errors.rounding.to(y.device)
        training = transforms.target_std.to(y.device).square()
        variance = torch.where(variance > 0, variance, torch.where(training > 0, training, 1))
        return variance.masked_fill(is_constant, torch.inf)


def _copies(rows: Rows) -> Tensor:
    assert rows.weights is not None
    return rows.weights
