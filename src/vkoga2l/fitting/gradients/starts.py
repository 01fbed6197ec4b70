"""Where the search for A begins: the directions in which the gradients vary."""

from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.warp import Warp

# Directions are offered if a few explain the first share of the variation, and are taken up to the second.
_ENOUGH, _ALL = 0.95, 0.9999
# With fewer, directions would fit the very rows that are left out to judge them.
_ROWS_PER_DIRECTION = 5
_ROUGHNESS = 1e-3
# A derivative's local size is a mean over about this share of the range, and as many typical rows.
_WINDOW, _PRIOR_ROWS = 0.08, 2.0


class Start(NamedTuple):
    """Rows of A with the same label are stretched together. Stretching inputs would turn a direction."""

    matrix: Tensor
    labels: Tensor
    freedom: float  # The prior's deviation of the log of each stretch.
    warp: Warp | None = None
    bends: bool = False


def along_inputs(gradients: Tensor, warp: Warp | None) -> Start:
    spreads = _spreads(gradients)
    matrix = (spreads / (spreads.mean() + NEGLIGIBLE) + 1e-3).sqrt().diag()
    return Start(matrix, _each_row(matrix), 0.5, warp, bends=warp is not None)


def evened(u: Tensor, gradients: Tensor, unbent: Warp) -> Start:
    """With each input stretched where its derivative is large. No search is needed, so it suits many."""
    count = unbent.knots.shape[1]
    places = torch.searchsorted(unbent.knots, u.T.contiguous()).to(u.dtype) - 0.5
    gaps = (places[:, None] - torch.arange(count, device=u.device)[:, None]) / (_WINDOW * count)
    weights, squares = (-gaps.square() / 2).exp() * ~gradients.T.isnan()[:, None], gradients.T.square()
    relative = (squares / (squares.nanmean(1, keepdim=True) + NEGLIGIBLE)).nan_to_num(0.0)
    local = ((weights @ relative[:, :, None])[:, :, 0] + _PRIOR_ROWS) / (weights.sum(2) + _PRIOR_ROWS)
    warp = unbent.reshaped(local.log() / 2)
    return along_inputs(gradients / warp.derivative(u), warp)._replace(bends=False)


def along_directions(gradients: Tensor) -> Start | None:
    """The leading directions, and then the inputs for what is left."""
    moves, spreads = _moves(gradients), _spreads(gradients)
    _, values, directions = torch.linalg.svd(moves, full_matrices=False)
    explained = values.square().cumsum(0)
    needed, useful = (int((explained < share * explained[-1]).sum()) + 1 for share in (_ENOUGH, _ALL))
    most = int(min(len(moves) / _ROWS_PER_DIRECTION, 0.6 * moves.shape[1]))
    if needed > most or gradients.isnan().all(0).any():
        return None
    rank, typical = min(useful, most, needed + 2), spreads.mean() + NEGLIGIBLE
    leading = values[:rank, None] * directions[:rank] / len(moves) ** 0.5
    left = (spreads - leading.square().sum(0)).clamp(min=0) + 1e-6 * typical
    matrix = torch.cat([leading, left.sqrt().diag()]) / typical.sqrt()
    return Start(matrix, _each_row(matrix).clamp(max=rank), 2.0)


def roughened(gradients: Tensor) -> Tensor:
    """With a little noise, if they vary along fewer directions than they could.

    Exact zeros along the others would outvote the rest, and drive the likelihood's signal to nothing.
    """
    values = torch.linalg.svdvals(_moves(gradients))
    size = values.norm() / gradients.numel() ** 0.5
    if values[min(len(values) - 1, len(gradients) // 2)] > _ROUGHNESS * size * len(gradients) ** 0.5:
        return gradients
    noise = torch.randn(gradients.shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return gradients + _ROUGHNESS * size * noise.to(gradients)


def as_learned(matrix: Tensor, warp: Warp | None) -> Start:
    """From a model of the values."""
    size = matrix.norm() / matrix.shape[1] ** 0.5 + NEGLIGIBLE
    return Start(matrix / size, _each_row(matrix), 0.5, warp)


def _each_row(matrix: Tensor) -> Tensor:
    return torch.arange(len(matrix), device=matrix.device)


def _moves(gradients: Tensor) -> Tensor:
    """The mean gradient is the trend's business."""
    return (gradients - gradients.nanmean(0)).nan_to_num(0.0)


def _spreads(gradients: Tensor) -> Tensor:
    """An input without gradients counts as typical."""
    counts = (~gradients.isnan()).sum(0)
    spreads = _moves(gradients).square().sum(0) / counts.clamp(min=1)
    return spreads.where(counts > 0, spreads.mean() + NEGLIGIBLE)
