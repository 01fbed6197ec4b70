"""The maximum a posteriori estimate of a kernel's parameters, by damped Newton steps."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.fitting.folds import Folds
from vkoga2l.fitting.strategies.exact_gp.marginal_likelihood import MarginalLikelihood
from vkoga2l.fitting.strategies.exact_gp.parameters import KernelParameters
from vkoga2l.numerics.cross_validation import FoldBlocks
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.losses import NEGLIGIBLE

_LONGEST_MOVE = 1.5
# A step that gains fewer nats than this, or than this share for each row, is the last.
_ENOUGH, _ENOUGH_FOR_A_ROW = 0.05, 5e-4
# The step that gives the optimism is only first-order, and overshoots for a row that stands out.
_MOST_OPTIMISM = 2.0


@dataclass(frozen=True)
class MapEstimate:
    likelihood: MarginalLikelihood
    loss: float  # The negative log evidence, by Laplace's approximation.
    lower: Tensor  # The Cholesky factor of the parameters' posterior precision.

    @property
    def parameters(self) -> KernelParameters:
        return self.likelihood.parameters

    def refitted(self, start: KernelParameters, steps: int = 30) -> "MapEstimate":
        """The estimate of another kernel on the same rows."""
        return map_estimate(replace(self.likelihood, parameters=start), steps)

    def optimism(self, folds: Folds) -> float:
        """The factor by which held-out errors grow when the parameters, too, are fitted without the fold.

        Leaving a fold out changes the likelihood's gradient, and one Newton step then moves the parameters.
        Errors count by their size, so that no single row decides. They are weighted, because the large errors
        of light rows have hardly moved the parameters, and would hide the optimism of the other rows.
        """
        likelihood, solved = self.likelihood, self.likelihood.derivatives[2]
        blocks = FoldBlocks(likelihood.posterior.inverse, folds.labels(likelihood.rows))
        errors = blocks.solve(likelihood.probes)
        gradients = likelihood.rows.y.shape[1] * (solved * errors[:, :, None]).mean(1)
        for fold in blocks.folds:
            gradients[fold] = gradients[fold].sum(1, keepdim=True)
        steps = torch.cholesky_solve(gradients.T, self.lower).T
        grown = (errors + blocks.solve((solved * steps[:, None]).sum(2))).abs()
        grown, sizes = (likelihood.rows.weighted(one) for one in (grown, errors.abs()))
        return max(1.0, float(grown.minimum(_MOST_OPTIMISM * sizes).sum() / (sizes.sum() + NEGLIGIBLE)))


def map_estimate(start: MarginalLikelihood, steps: int = 30) -> MapEstimate:
    """Take at most `steps` Levenberg-Marquardt steps from the parameters of `start`."""
    mean, precision = start.parameters.prior()

    def cost(likelihood: MarginalLikelihood) -> float:
        offset = likelihood.parameters.vector - mean
        return likelihood.loss + float(offset @ precision @ offset) / 2

    current, lowest, damping = start, cost(start), 0.1
    enough = max(_ENOUGH, _ENOUGH_FOR_A_ROW * start.rows.total) * start.rows.y.shape[1]
    for _ in range(steps):
        gradient, curvature, _ = current.derivatives
        gradient, curvature = gradient + precision @ (current.parameters.vector - mean), curvature + precision
        before = lowest
        for _ in range(6):
            lower = cholesky(curvature, damping * (1 + 0.01 * curvature.diagonal())).lower
            step = -torch.cholesky_solve(gradient[:, None], lower)[:, 0]
            step *= (_LONGEST_MOVE / step.abs().max()).clamp(max=1)
            moved = replace(current, parameters=current.parameters.moved(step))
            foreseen = -float(step @ (gradient + curvature @ step / 2))
            if foreseen < enough / 4:
                break
            gain = lowest - cost(moved)
            if gain > 0.5 * foreseen:
                damping /= 3
            elif not gain > 0.2 * foreseen:
                damping = 4 * damping + 0.3
            if gain > 0:
                current, lowest = moved, lowest - gain
                break
        if before - lowest < enough and (before == lowest or foreseen < 4 * enough):
            break
    lower = cholesky(current.derivatives[1] + precision).lower
    narrowing = (lower.diagonal() / cholesky(precision).lower.diagonal()).log().sum()
    return MapEstimate(current, lowest + float(narrowing), lower)
