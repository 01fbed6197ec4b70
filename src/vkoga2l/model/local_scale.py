"""A factor on the error bars that varies from place to place."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.numerics.error_scale import curves_at
from vkoga2l.numerics.scaling import Scaling

# A feature is one of these two, or else the number of a scaled input plus FIRST_INPUT.
PREDICTION, LAYER_VARIANCE, FIRST_INPUT = range(3)


@dataclass(frozen=True)
class LocalScale:
    """A factor on the deviation of t `targets`, whose logarithm is a sum of piecewise linear curves.

    Each curve follows one feature: the standardized prediction, the log of the variance that the nonlinear
    layer expects, or an input. The curves are constant beyond their knots, which keeps the factor bounded.
    It widens no bar beyond a limit that the largest held-out error sets.
    """

    scaling: Scaling
    targets: Tensor  # (t,)
    features: Tensor  # (curves,)
    knots: Tensor  # (curves, k), ascending.
    values: Tensor  # (curves, k)
    limits: Tensor  # (t,): the variances up to which it may widen the bars.

    def __call__(self, x: Tensor, variances: Tensor, predictions: Tensor, layer_variances: Tensor) -> Tensor:
        """(rows, t): the factors on the `variances` at encoded inputs (rows, d). The others are (rows, q)."""
        u, columns = self.scaling(x), []
        for feature in self.features.tolist():
            if feature == PREDICTION:
                columns.append(predictions[:, self.targets])
            elif feature == LAYER_VARIANCE:
                columns.append(layer_variances[:, self.targets].clamp(min=1e-300).log())
            else:
                columns.append(u[:, feature - FIRST_INPUT, None].expand(-1, len(self.targets)))
        factors = (2 * curves_at(torch.stack(columns, 2), self.knots, self.values)).exp()
        return factors.minimum((self.limits / variances[:, self.targets].clamp(min=1e-300)).clamp(min=1))

    def of(self, flags: Tensor) -> "LocalScale | None":
        """A copy for only those of the model's targets that have a flag (q,), if there are any."""
        kept = flags[self.targets] != 0
        return replace(self, targets=self.targets[kept], limits=self.limits[kept]) if kept.any() else None
