"""The covariance C(θ) of the model's errors among the measured rows, at a cost that suits thousands of θ.

It is computed at a few pivot rows. The errors at the other rows are a regression on those, plus a remainder.
The regression and the remainder are those of a typical θ. With few rows all are pivots, and C is exact.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.model.predictive import Predictive

_MOST_PIVOTS = 12
# Relative to the variances, this keeps a typical covariance positive definite.
_JITTER = 1e-8


@dataclass(frozen=True)
class ModelError:
    predictive: Predictive
    pivots: list[int]
    regression: Tensor  # (q, rows, pivots)
    remainder: Tensor  # (q, rows, rows)

    @classmethod
    def around(cls, predictive: Predictive, x: Tensor) -> "ModelError":
        """From the encoded rows x (samples, rows, d) of some typical θ, by pivoted Cholesky."""
        typical = predictive.covariance_in_sets(x).mean(0)
        variances = typical.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(1e-100)
        remainder = typical
        pivots: list[int] = []
        for _ in range(min(_MOST_PIVOTS, x.shape[1])):
            left = remainder.diagonal(dim1=1, dim2=2)
            shares = (left / variances.mean(1, keepdim=True)).sum(0)
            shares[pivots] = -torch.inf
            pivots.append(pivot := int(shares.argmax()))
            column = remainder[:, :, pivot, None] / left[:, pivot, None, None].abs().sqrt()
            remainder = remainder - column * column.mT
        regression = torch.linalg.solve(typical[:, pivots][:, :, pivots], typical[:, pivots]).mT
        return cls(predictive, pivots, regression, remainder)

    def covariance(self, x: Tensor) -> Tensor:
        """(samples, q, rows, rows), at encoded rows x (samples, rows, d), in standardized units."""
        at_pivots = self.predictive.covariance_in_sets(x[:, self.pivots])
        return self.regression @ at_pivots @ self.regression.mT + self.remainder
