"""A monotone warp of each input: a quadratic spline whose slope is positive and piecewise linear."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Warp:
    """Both tensors are (inputs, knots). Beyond its end knots a warp goes on in a straight line."""

    knots: Tensor
    slopes: Tensor

    @classmethod
    def identity(cls, sample: Tensor, count: int) -> "Warp":
        """The warp that changes nothing, with `count` knots for each column of `sample` (rows, d)."""
        knots = torch.stack([_place_knots(column, count) for column in sample.T])
        return cls(knots, torch.ones_like(knots))

    @cached_property
    def values(self) -> Tensor:
        """The warp at its knots. It keeps their mean, so slopes of one give the identity."""
        rises = self.knots.diff() * (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2
        values = torch.cat([torch.zeros_like(rises[:, :1]), rises.cumsum(1)], 1)
        return values + (self.knots - values).mean(1, keepdim=True)

    @cached_property
    def pieces(self) -> Tensor:
        """(4, inputs, knots + 1): origin, value, slope and bend of each piece.

        With t = u − origin, the piece is value + t (slope + t bend). Its number is that of the knots below u.
        """
        straight = torch.zeros_like(self.knots[:, :1])
        bends = torch.cat([straight, self.slopes.diff() / (2 * self.knots.diff()), straight], 1)
        starts = (torch.cat([part[:, :1], part], 1) for part in (self.knots, self.values, self.slopes))
        return torch.stack([*starts, bends])

    def __call__(self, u: Tensor) -> Tensor:
        t, value, slope, bend = self._locate(u)
        return torch.addcmul(value, t, torch.addcmul(slope, t, bend)).t()

    def derivative(self, u: Tensor) -> Tensor:
        """(rows, d): the slope of each input's warp at u."""
        t, _, slope, bend = self._locate(u)
        return (slope + 2 * t * bend).T

    def reshaped(self, log_factors: Tensor) -> "Warp":
        """A warp with slopes times exp(`log_factors`), (inputs, knots). It keeps its spread, which A sets."""
        free = Warp(self.knots, self.slopes * log_factors.exp())
        return Warp(self.knots, free.slopes * (self.knots.std(1) / free.values.std(1))[:, None])

    def with_cosines(self, coefficients: Tensor) -> "Warp":
        """Reshaped by a cosine series, (inputs, terms). Its terms fall in size, to favor smooth warps."""
        position = torch.linspace(
            0, torch.pi, self.knots.shape[1], dtype=self.knots.dtype, device=self.knots.device
        )
        frequency = torch.arange(
            1, coefficients.shape[1] + 1, dtype=self.knots.dtype, device=self.knots.device
        )[:, None]
        return self.reshaped(coefficients @ (torch.cos(frequency * position) / frequency))

    def _locate(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        columns = u.t().contiguous()
        piece = torch.searchsorted(self.knots, columns)
        # Backwards, each device sums in a fixed order for only one of the two.
        if u.is_cpu or not self.pieces.requires_grad:
            found = self.pieces.gather(2, piece.expand(4, -1, -1))
        else:
            found = self.pieces[:, torch.arange(len(piece), device=u.device)[:, None], piece]
        origin, value, slope, bend = found.unbind(0)
        return columns - origin, value, slope, bend


def _place_knots(column: Tensor, count: int) -> Tensor:
    """Mostly at quantiles, so that a skewed input is resolved where its rows are."""
    values, counts = column.unique(return_counts=True)
    # End knots lie just outside the data: no common value should sit where the curvature jumps.
    levels = torch.linspace(-1e-3, 1 + 1e-3, count, dtype=column.dtype, device=column.device)
    if len(values) < 2:
        return values + 2 * levels - 1
    ranks = (counts.cumsum(0) - counts / 2).to(column.dtype)
    position = 0.8 * _unit_range(ranks) + 0.2 * _unit_range(values)
    above = torch.searchsorted(position, levels).clamp(1, len(values) - 1)
    share = (levels - position[above - 1]) / (position[above] - position[above - 1])
    knots = torch.lerp(values[above - 1], values[above], share)
    # Values that differ only by rounding must not give knots that coincide.
    return knots + 1e-9 * (values[-1] - values[0]) * (levels - 0.5)


def _unit_range(ascending: Tensor) -> Tensor:
    return (ascending - ascending[0]) / (ascending[-1] - ascending[0])
