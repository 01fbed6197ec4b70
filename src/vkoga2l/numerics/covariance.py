"""Sums of kernels and a trend, which the greedy pass and least squares take as one kernel."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.pairwise import Translates, row_chunks


class Scale(NamedTuple):
    kernel: Kernel
    width: int  # How many coordinates it takes.
    amplitude: float


@dataclass(frozen=True)
class KernelSum:
    """Σ amplitude · φ(‖z_s − z'_s‖) + t · t' + constant.

    Each scale takes the next coordinates z_s of a point. Those that are left, t, are the trend's.
    """

    scales: tuple[Scale, ...]
    constant: float = 0.0

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        """The coordinates of each scale, and last the trend's, of which there may be none."""
        widths = [scale.width for scale in self.scales]
        return z.split([*widths, z.shape[-1] - sum(widths)], -1)


Covariance = Kernel | KernelSum


class SumTranslates:
    """Translates for a sum of kernels. Its methods have the same meanings and shapes."""

    def __init__(self, kernel: KernelSum, points: Tensor) -> None:
        self.kernel, self.points = kernel, points
        *by_scale, self._trend = kernel.split(points)
        self._scales = [Translates(scale.kernel, c) for scale, c in zip(kernel.scales, by_scale, strict=True)]

    def matrix(self, z: Tensor) -> Tensor:
        *by_scale, trend = self.kernel.split(z)
        total = (trend @ self._trend.mT).add_(self.kernel.constant)
        for scale, translates, coordinates in zip(self.kernel.scales, self._scales, by_scale, strict=True):
            total.add_(translates.matrix(coordinates), alpha=scale.amplitude)
        return total

    def diagonal(self, z: Tensor) -> Tensor:
        level = self.kernel.constant + sum(scale.amplitude for scale in self.kernel.scales)
        return self.kernel.split(z)[-1].square().sum(-1) + level

    def combine(self, z: Tensor, coefficients: Tensor) -> Tensor:
        chunks = list(row_chunks(z, len(self.points))) or [slice(0)]
        return torch.cat([self.matrix(z[chunk]) @ coefficients for chunk in chunks])


def translates_of(kernel: Covariance, points: Tensor) -> Translates | SumTranslates:
    """The functions k(·, c) for the points c, (n, b)."""
    return Translates(kernel, points) if isinstance(kernel, Kernel) else SumTranslates(kernel, points)


def as_sum(kernel: Covariance, width: int) -> KernelSum:
    """Any covariance as a KernelSum. A plain kernel takes all `width` coordinates."""
    return KernelSum((Scale(kernel, width, 1.0),)) if isinstance(kernel, Kernel) else kernel
