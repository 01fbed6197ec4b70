"""Gaussian kernels of one coordinate each, as sums over a grid of bumps.

    e^−(a − b)² = 2/√π ∫ e^−2(a − g)² e^−2(b − g)² dg

The trapezoid rule gives that integral to twelve digits from about twenty places g. So the kernel matrix
of a coordinate has that rank, and an expansion in the kernel needs only that many terms.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel

ADDITIVE_KERNEL = Kernel("gaussian")
# A bump is that kernel, this many times narrower.
NARROWING = math.sqrt(2)
_SPACING, _MARGIN = 0.3, 2.7


class Bumps(NamedTuple):
    """For n points, and M bumps over all coordinates."""

    coordinates: Tensor  # (M,): the one along which each bump varies.
    places: Tensor  # (M,): g
    heights: Tensor  # (M,)
    features: Tensor  # F, (n, M): the bumps at the points. F Fᵀ is the sum of the kernels.

    @classmethod
    def covering(cls, z: Tensor, amplitudes: Tensor) -> "Bumps":
        """Those of the points z (n, m), for kernels with these `amplitudes` (m,)."""
        first = ((z.amin(0) - _MARGIN) / _SPACING).ceil()
        counts = (((z.amax(0) + _MARGIN) / _SPACING).floor() - first + 1).long()
        coordinates = torch.repeat_interleave(counts)
        numbers = torch.arange(len(coordinates), device=z.device) - (counts.cumsum(0) - counts)[coordinates]
        places = _SPACING * (first[coordinates] + numbers)
        heights = (2 * _SPACING / math.sqrt(math.pi) * amplitudes).sqrt()[coordinates]
        # Beyond this the products of two bumps would be denormal numbers, which are slow.
        squared = z.index_select(1, coordinates).sub_(places).square_().mul_(NARROWING**2).clamp_(max=100)
        return cls(coordinates, places, heights, ADDITIVE_KERNEL.evaluate_(squared).mul_(heights))

    def stretched(self, z: Tensor) -> Tensor:
        """(n, M): the derivatives of the features by the logarithm of a factor on z."""
        along = z.index_select(1, self.coordinates)
        return (along - self.places).mul_(along).mul_(self.features).mul_(-2 * NARROWING**2)

    @property
    def members(self) -> Tensor:
        """(M, m): one where a bump belongs to a coordinate."""
        return torch.nn.functional.one_hot(self.coordinates).to(self.places.dtype)

    def products(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        """(n, q, m): a_i b_iᵀ c, where a_i and b_i are the columns of a and b (n, M) along coordinate i."""
        return torch.tensordot(a, (b.T @ c)[:, :, None] * self.members[:, None], 1)
