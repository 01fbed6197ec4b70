"""The fitted function on encoded inputs: a sum of parts, passed through each target's transform."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.branch import Branch
from vkoga2l.model.error_terms import ErrorTerm
from vkoga2l.numerics.calibration import Z_SCORE
from vkoga2l.numerics.target_transform import TargetTransform


@dataclass(frozen=True)
class Network:
    """The branches come in the order of their weight."""

    branches: tuple[Branch, ...]
    transform: TargetTransform
    error_terms: tuple[ErrorTerm, ...]
    noise: Tensor  # (q,): the part of the standardized variance that is the same everywhere.

    def leading(self, target: int | None = None) -> Branch:
        """For one target, the branch that serves it with the fewest others."""
        if target is None:
            return self.branches[0]
        return min((own for own in self.branches if target in own.targets), key=lambda own: len(own.targets))

    def flags(self, targets: Tensor | list[int]) -> Tensor:
        """(q,): the factors with which `weighted` keeps only these targets."""
        places = torch.as_tensor(targets, dtype=torch.long, device=self.noise.device)
        return torch.zeros_like(self.noise).index_fill_(0, places, 1)

    def standardized(self, x: Tensor) -> Tensor:
        """(rows, q): the sum of the parts."""
        if len(self.branches) == 1:
            return self.branches[0].values_at(self.branches[0].warped(x))
        total = x.new_zeros(len(x), len(self.noise))
        for branch in self.branches:
            total.index_add_(1, branch.targets, branch.values_at(branch.warped(x)))
        return total

    def standardized_variance(self, x: Tensor) -> Tensor:
        """(rows, q), noise included."""
        total = self.noise.repeat(len(x), 1)
        for term in self.error_terms:
            total.index_add_(1, term.targets, term.shape(x)[:, None] * term.signal)
        return total

    def standardized_jacobian(self, x: Tensor) -> Tensor:
        total = x.new_zeros(len(x), len(self.noise), x.shape[1])
        for branch in self.branches:
            total.index_add_(1, branch.targets, branch.gradients(x))
        return total

    def mean(self, x: Tensor) -> Tensor:
        """(rows, q). For a transformed target this is the median."""
        return self.transform.from_standard(self.standardized(x))

    def std(self, x: Tensor) -> Tensor:
        """(rows, q). For a transformed target, ±1.96 of it is as wide as the 95% interval."""
        if self.transform.is_linear:
            return self.standardized_variance(x).sqrt() * self.transform.scale
        middle, spread = self.standardized(x), self.standardized_variance(x).sqrt()
        low, high = (self.transform.from_standard(middle + z * spread) for z in (-Z_SCORE, Z_SCORE))
        return torch.where(
            self.transform.power == 1, spread * self.transform.scale, (high - low) / (2 * Z_SCORE)
        )

    def interval(self, x: Tensor, level: float) -> Tensor:
        """(rows, 2, q): the lower and upper ends."""
        middle = self.standardized(x)
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.standardized_variance(x).sqrt()
        return self.transform.from_standard(torch.stack([middle - reach, middle + reach], 1))

    def power(self, x: Tensor) -> Tensor:
        """(rows,): the largest among the targets' metrics."""
        return torch.stack([term.power(x) for term in self.error_terms if term.role == "fit"]).amax(0)

    def jacobian(self, x: Tensor) -> Tensor:
        """(rows, q, d)"""
        transform = self.transform
        slope = transform.scale if transform.is_linear else transform.slope(self.standardized(x))
        return self.standardized_jacobian(x) * slope[..., None]


class ErrorModel:
    """Only a name, which pickles of the first release refer to."""

    shift: float
    posterior: Any
    signal: Any
    noise: Any
