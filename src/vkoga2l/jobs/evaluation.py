"""Errors on the test rows, summed over ranks. Nothing here feeds back into the model."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.assembly.prediction_errors import PredictionErrors
from vkoga2l.fitting.pipeline import Fit
from vkoga2l.fitting.posteriors.posterior import Posterior
from vkoga2l.numerics.rows import Rows

_CURVE_ROWS = 50_000


@dataclass(frozen=True)
class Evaluation:
    """`rows` are unscaled, and on the runtime's device. Their weights count their copies."""

    fit: Fit
    rows: Rows

    @cached_property
    def _errors(self) -> PredictionErrors:
        rows, middle = self.rows, self.rows.gathered(64).y.nanmedian(0).values.nan_to_num(0.0)
        errors = PredictionErrors(self.fit.model.predictor, rows.y.device, rows.world.size > 1, middle)
        errors.update(rows.x, rows.y, _copies(rows))
        return errors

    def metrics(self) -> dict[str, float]:
        """The test metrics by name. A missing test value does not count, and a target with none has none."""
        variance, mse = self._variance(), self._errors.by_target().mse
        metrics = {f"test/{name}": value for name, value in self._errors.summary(variance).items()}
        targets = self.fit.model.schema.targets
        for target, its_mse, nmse in zip(targets, mse.tolist(), (mse / variance).tolist(), strict=True):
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
        y, transforms = self.rows.y, self.fit.leader.data.table.transforms
        *_, mean, variance = self._errors.by_target()
        shift = mean - transforms.targets.on(y.device).from_standard(torch.zeros_like(mean))
        is_constant = (variance + shift.square()).sqrt() <= self.fit.errors.rounding.to(y.device)
        training = transforms.target_std.to(y.device).square()
        variance = torch.where(variance > 0, variance, torch.where(training > 0, training, 1))
        return variance.masked_fill(is_constant, torch.inf)


def _copies(rows: Rows) -> Tensor:
    assert rows.weights is not None
    return rows.weights
