"""Variance terms for places that no held-out row can speak for: beyond the range, and off the axes."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.training_data import TableFacts
from vkoga2l.heuristics import Heuristic
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import JITTER
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.warp import Warp


class _Growth(NamedTuple):
    """How the deviation grows at t ranges beyond the range of an input."""

    bend: float  # It grows like t² up to this t, and then in a straight line.
    slope: float  # Of that line, in multiples of the input's effect.
    farthest: float  # It stops at this many times the deviation of the target.


_OF_A_LINEAR_LAYER = _Growth(1.0, 1.0, 3.0)
# Nothing has trained what a network does out there. It strays at once, and its own bars stay narrow.
_OF_A_NETWORK = _Growth(0.02, 15.0, 6.0)
# The interactions are guessed to vary as much as the inputs' separate effects together. They may gather in
# one pair of inputs, so the bars are this many times as wide.
_MARGIN = 2.0
_MIXED_ROWS = 256


def beyond_range_terms(
    table: TableFacts, low: Tensor, high: Tensor, importance: Tensor, has_network: bool
) -> list[VarianceTerm]:
    """A term that is zero within the range from `low` to `high`, and grows outside it.

    Its warps are flat within the range and rise beyond it, and its one center is the whole range.
    """
    scaling, spans = table.transforms.inputs, table.schema.spans
    first, last = scaling(torch.stack([low, high]))
    shares = torch.zeros_like(low)
    for column, span, share in zip(table.schema.inputs, spans, importance.amax(0), strict=True):
        shares[span] = share * (not column.levels)
    shares *= last > first
    if not (shares.any() and Heuristic.BEYOND_RANGE.is_on):
        return []
    width = (last - first).where(last > first, 1)
    bend, slope, farthest = _OF_A_NETWORK if has_network else _OF_A_LINEAR_LAYER
    knots = torch.stack([first - bend * width, first, first + width, first + (1 + bend) * width], 1)
    warp = Warp(knots, knots.new_tensor([2.0, 0.0, 0.0, 2.0]).repeat(len(knots), 1))
    # Near its center, the Gaussian's squared power function is twice the squared distance.
    stretches = slope / 2 / farthest * (len(shares) * shares / 2).sqrt() / width
    embedding = Embedding(stretches.diag()[shares > 0], warp)
    signal, targets = (
        farthest**2 * table.transforms.target_variance,
        torch.arange(len(importance), device="cpu"),
    )
    return [
        VarianceTerm(
            "gaps", scaling, embedding, Kernel("gaussian"), embedding(first[None]), 0.0, None, targets, signal
        )
    ]


def off_axis_terms(predictor: Predictor, table: TableFacts) -> tuple[list[VarianceTerm], Tensor | None]:
    """If the runs varied one input at a time: a term for the products of inputs, and their guessed MSE (q,).

    It is the variance of a quadratic that is known along each axis through the baseline.
    """
    if table.baseline is None or not Heuristic.OFF_AXIS.is_on:
        return [], None
    baseline, inputs, (low, high) = table.baseline, len(table.low), (table.low, table.high)
    scaling = Scaling("standard", baseline, torch.where(high > low, 1 / (high - low), 0))
    generator = torch.Generator("cpu").manual_seed(0)
    x = torch.lerp(
        low, high, torch.rand(_MIXED_ROWS, inputs, generator=generator, dtype=low.dtype, device="cpu")
    )
    axes = torch.eye(inputs, dtype=low.dtype, device="cpu")
    embedding = Embedding(torch.cat([0 * axes[:1], axes]) * inputs**0.5)
    kernel = KernelSum((Scale(Kernel("gaussian"), 1, 0.0),), quadratic=inputs)
    mse, targets = predictor.standardized(x).var(0), torch.arange(len(predictor.noise), device="cpu")
    term = VarianceTerm("gaps", scaling, embedding, kernel, embedding(axes), JITTER, None, targets, mse)
    return [replace(term, signal=_MARGIN**2 * mse / term.unit_variance(x).mean())], mse
