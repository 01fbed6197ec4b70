"""Reading A = U Σ Vᵀ: only Σ and V affect distances."""

from typing import NamedTuple

import torch
from torch import Tensor


class Spectrum(NamedTuple):
    singular_values: Tensor  # Descending.
    directions: Tensor  # Unit rows in input space, each with its largest entry positive.

    @classmethod
    def of(cls, matrix: Tensor) -> "Spectrum":
        """The singular values and directions of A, (b, d). Each direction's largest entry is positive."""
        _, values, directions = torch.linalg.svd(matrix.detach(), full_matrices=False)
        leading = directions.gather(1, directions.abs().argmax(1, keepdim=True))
        return cls(values, directions * leading.sign())

    @property
    def cumulative_power(self) -> Tensor:
        """Σ_{i≤m} σ_i / Σ σ_i for each m."""
        total = self.singular_values.cumsum(0)
        return total / total[-1] if total[-1] > 0 else torch.ones_like(total)

    @property
    def effective_dimension(self) -> float:
        """(Σ σ)² / Σ σ²: k if k directions are stretched alike and the rest ignored."""
        shares = self.singular_values / self.singular_values.sum()
        return float(1 / shares.square().sum()) if self.singular_values[0] > 0 else 0.0

    def leading(self, count: int) -> Tensor:
        """The first rows of Σ Vᵀ. All of them give the same distances as A."""
        return self.singular_values[:count, None] * self.directions[:count]


def largest_principal_angle(first: Tensor, second: Tensor) -> float:
    """The largest angle in degrees between the spans of two sets of orthonormal rows."""
    overlap = first @ second.T
    cosine = torch.linalg.svdvals(overlap).min()
    sine = torch.linalg.svdvals(first - overlap @ second).max()
    return float(torch.atan2(sine, cosine).rad2deg())
