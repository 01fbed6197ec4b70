"""Sums of kernels and a trend, which the greedy pass and least squares take as one kernel."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.additive import ADDITIVE_KERNEL, Bumps
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.pairwise import Translates, row_chunks


class Scale(NamedTuple):
    kernel: Kernel
    width: int  # How many coordinates it takes.
    amplitude: float


@dataclass(frozen=True)
class KernelSum:
    """a a' Σ amplitude · φ(‖z_s − z'_s‖) + t · t' + (p · p')² + constant.

    Each scale takes the next coordinates z_s of a point, and the trend takes the following ones, t.
    Then come the `quadratic` coordinates p, and last log a if the kernel is `modulated`. Otherwise a is one.
    """

    scales: tuple[Scale, ...]
    constant: float = 0.0
    quadratic: int = 0
    modulated: bool = False

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        """The coordinates of each scale, and last the trend's, of which there may be none."""
        widths, width = [scale.width for scale in self.scales], z.shape[-1] - self.quadratic - self.modulated
        return z[..., :width].split([*widths, width - sum(widths)], -1)

    @property
    def joint_scales(self) -> tuple[Scale, ...]:
        """All scales but the additive ones, which come last and are Gaussians of one coordinate each."""
        count = len(self.scales)
        while count > 1 and (self.scales[count - 1].kernel, self.scales[count - 1].width) == (
            ADDITIVE_KERNEL,
            1,
        ):
            count -= 1
        return self.scales[:count]

    def additive_coordinates(self, z: Tensor) -> Tensor:
        """(…, m): those of the additive scales."""
        start = sum(scale.width for scale in self.joint_scales)
        return z[..., start : sum(scale.width for scale in self.scales)]

    def bumps(self, z: Tensor) -> Bumps | None:
        """The additive scales at the points z (n, b), in their form of low rank, if there are any."""
        amplitudes = [scale.amplitude for scale in self.scales[len(self.joint_scales) :]]
        return Bumps.covering(self.additive_coordinates(z), z.new_tensor(amplitudes)) if amplitudes else None

    def quadratic_coordinates(self, z: Tensor) -> Tensor:
        """p, (…, quadratic)."""
        stop = z.shape[-1] - self.modulated
        return z[..., stop - self.quadratic : stop]


Covariance = Kernel | KernelSum


class SumTranslates:
    """Translates for a sum of kernels. Its methods have the same meanings and shapes."""

    def __init__(self, kernel: KernelSum, points: Tensor) -> None:
        self.kernel, self.points = kernel, points
        *by_scale, self._trend = kernel.split(points)
        self._scales = [Translates(scale.kernel, c) for scale, c in zip(kernel.scales, by_scale, strict=True)]

    def matrix(self, z: Tensor) -> Tensor:
        kernel, (*by_scale, trend) = self.kernel, self.kernel.split(z)
        total = (trend @ self._trend.mT).add_(kernel.constant)
        if kernel.quadratic:
            total += (
                kernel.quadratic_coordinates(z) @ kernel.quadratic_coordinates(self.points).mT
            ).square_()
        for scale, translates, coordinates in zip(kernel.scales, self._scales, by_scale, strict=True):
            matrix = translates.matrix(coordinates)
            if kernel.modulated:
                matrix.mul_(z[..., -1:].exp()).mul_(self.points[..., -1:].exp().mT)
            total.add_(matrix, alpha=scale.amplitude)
        return total

    def diagonal(self, z: Tensor) -> Tensor:
        kernel, amplitude = self.kernel, sum(scale.amplitude for scale in self.kernel.scales)
        level = kernel.constant + (amplitude * (2 * z[..., -1]).exp() if kernel.modulated else amplitude)
        total = kernel.split(z)[-1].square().sum(-1) + level
        return (
            total + kernel.quadratic_coordinates(z).square().sum(-1).square() if kernel.quadratic else total
        )

    def combine(self, z: Tensor, coefficients: Tensor) -> Tensor:
        chunks = list(row_chunks(z, len(self.points))) or [slice(0)]
        return torch.cat([self.matrix(z[chunk]) @ coefficients for chunk in chunks])


def translates_of(kernel: Covariance, points: Tensor) -> Translates | SumTranslates:
    """The functions k(·, c) for the points c, (n, b)."""
    return Translates(kernel, points) if isinstance(kernel, Kernel) else SumTranslates(kernel, points)


def as_sum(kernel: Covariance, width: int) -> KernelSum:
    """Any covariance as a KernelSum. A plain kernel takes all `width` coordinates."""
    return KernelSum((Scale(kernel, width, 1.0),)) if isinstance(kernel, Kernel) else kernel
