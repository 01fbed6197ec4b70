"""Errors on the test rows, summed over ranks. Nothing here feeds back into the model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.least_squares import Candidate
from vkoga2l.fitting.pipeline import Fit
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.model.moving import on_device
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
        """A missing test value does not count, and a target with none has no metrics."""
        y, world = self.rows.y, self.rows.world
        network, targets = on_device(self.fit.record.predictor, y.device), self.prepared.schema.targets
        sums, worst = y.new_zeros(4, len(targets)), y.new_zeros(())
        for chunk in row_chunks(self.rows.x, max(self.rows.x.shape[1], len(targets))):
            x, true, transform = self.rows.x[chunk], y[chunk], network.transform
            middle, spread = network.standardized(x), network.standardized_variance(x).sqrt()
            misses = (true - transform.from_standard(middle)).abs()
            # In the transform's units, where errors are normal. A constant target has no spread at all.
            least = torch.finfo(y.dtype).eps * true.abs() + 1e-300
            own = transform.to_standard(true)
            std = (spread * transform.slope(own)).maximum(least)
            z = torch.where(transform.power == 1, misses / std, (own - middle).abs() / spread)
            density = -z.square() / 2 - std.log() - math.log(2 * math.pi) / 2
            parts = torch.stack([torch.ones_like(z), misses.square(), (z <= Z_SCORE).to(y.dtype), density])
            sums += parts.masked_fill_(true.isnan(), 0).sum(1)
            worst = worst.maximum(misses.nan_to_num(0.0).max())
        counts, squared, covered, density = world.sum_(sums)
        known, mse = counts > 0, squared / counts
        relative = mse / self._variance()
        found = {
            "test/mse": mse[known].mean(),
            "test/max_error": world.stack(worst).max(),
            "test/nmse": relative[known].mean(),
            "test/r2": 1 - relative[known].mean(),
            "test/coverage": covered.sum() / counts.sum(),
            "test/log_likelihood": density.sum() / counts.sum(),
        }
        metrics = {name: float(value) for name, value in found.items()}
        for target, own_mse, nmse in zip(targets, mse.tolist(), relative.tolist(), strict=True):
            if not math.isnan(own_mse):
                metrics |= {f"test/rmse/{target}": own_mse**0.5, f"test/r2/{target}": 1 - nmse}
        return metrics

    def log_curves(self, model: Candidate, monitor: Monitor) -> None:
        """The errors of the leading member's targets, by its number of centers."""
        units, sample, device = self.prepared.units, self.rows.sample(_CURVE_ROWS), self.rows.x.device
        targets = self.fit.leading.targets[self.fit.leading.leader.targets]
        sample = sample.of_targets(targets)
        sample, transform = sample.where(~sample.y.isnan().any(1)), units.transform.of(targets).on(device)
        z = model.geometry.embedding.in_chunks(units.scaling.on(device)(sample.x))
        squared, worst, done = z.new_zeros(model.size, len(targets)), z.new_zeros(model.size), 0
        for negated in model.expansion.errors_by_size(Rows.whole(z, torch.zeros_like(sample.y))):
            errors = transform.from_standard(negated.neg_()).sub_(sample.y[done : done + len(negated), None])
            squared += errors.square().sum(0)
            worst, done = worst.maximum(errors.abs().amax((0, 2))), done + len(errors)
        squared, worst = sample.world.sum_(squared) / max(sample.total, 1), sample.world.stack(worst).amax(0)
        curves = torch.stack(
            [squared.mean(1), (squared / self._variance()[targets.to(device)]).mean(1), worst], 1
        )
        for size, (mse, nmse, max_error) in enumerate(curves.tolist(), 1):
            monitor.scalars(
                {"centers/test_mse": mse, "centers/test_nmse": nmse, "centers/test_max_error": max_error},
                size,
            )

    def _variance(self) -> Tensor:
        """Of each test target. Where that is zero, the training rows' stands in, and then one."""
        y, world = self.rows.y, self.rows.world
        offsets = y - self.rows.gathered(64).y.nanmedian(0).values.nan_to_num(0.0)
        counts = world.sum_((~y.isnan()).sum(0))
        mean = world.sum_(offsets.nansum(0)) / counts
        variance = world.sum_((offsets - mean).square().nansum(0)) / counts
        training = self.prepared.units.target_std.to(y.device).square()
        return torch.where(variance > 0, variance, torch.where(training > 0, training, 1))
