"""Where the search for A begins: the directions in which the gradients vary."""

from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.gradient_enhanced import Observations
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.warp import Warp
from vkoga2l.settings.fit import MetricSettings

# The likelihood sees too few gradients to learn the warps of more inputs.
_MOST_WARPED_INPUTS = 10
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
    structure: str
    labels: Tensor
    deviation: float  # Of the prior on the log of each stretch.
    warp: Warp | None = None
    learns_warp: bool = False


def starts_for(
    observed: Observations,
    initial: Hyperparameters,
    on_values: Hyperparameters,
    is_informed: bool,
    metric: MetricSettings,
) -> list[Start]:
    """The starts that keep the configured structure. That from the values alone counts if `is_informed`."""
    gradients, warp = observed.gradients, initial.embedding.warp
    if metric.structure == "fixed":
        return [Start(initial.embedding.matrix, "fixed", _each_row(initial.embedding.matrix), 0.5)]
    starts = []
    if metric.structure in ("auto", "diagonal") and not metric.rank:
        learns_warp = gradients.shape[1] <= _MOST_WARPED_INPUTS
        starts.append(_along_inputs(gradients, warp if learns_warp else None))
        if warp and not learns_warp and Heuristic.EVENED_START.is_on:
            starts.append(_evened(observed.rows.x, gradients, warp))
    is_free = metric.structure in ("auto", "full") and not metric.rank
    if is_free and (along_directions := _along_directions(gradients)) and Heuristic.DIRECTIONS_START.is_on:
        starts.append(along_directions)
    elif is_free and metric.structure == "full":
        # A full A from the values alone may have overfitted them, so it must not be the only start.
        starts.append(_along_all_directions(gradients))
    if is_informed or not starts:
        starts.append(_as_learned(on_values))
    return starts


def roughened(gradients: Tensor) -> Tensor:
    """The gradients (rows, d) with a little noise, if they vary along fewer directions than they could.

    Exact zeros along the others would outvote the rest, and drive the likelihood's signal to nothing.
    """
    values = torch.linalg.svdvals(_centered(gradients))
    size = values.norm() / gradients.numel() ** 0.5
    is_flat = values[min(len(values) - 1, len(gradients) // 2)] <= _ROUGHNESS * size * len(gradients) ** 0.5
    if not (is_flat and Heuristic.ROUGHENING.is_on):
        return gradients
    noise = torch.randn(gradients.shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return gradients + _ROUGHNESS * size * noise.to(gradients)


def _along_inputs(gradients: Tensor, warp: Warp | None) -> Start:
    matrix = _row_sizes(_variances(gradients)).diag()
    return Start(matrix, "diagonal", _each_row(matrix), 0.5, warp, learns_warp=warp is not None)


def _evened(u: Tensor, gradients: Tensor, straight: Warp) -> Start:
    """With each input stretched where its derivative is large. No search is needed, so it suits many."""
    count = straight.knots.shape[1]
    places = torch.searchsorted(straight.knots, u.T.contiguous()).to(u.dtype) - 0.5
    gaps = (places[:, None] - torch.arange(count, device=u.device)[:, None]) / (_WINDOW * count)
    weights, squares = (-gaps.square() / 2).exp() * ~gradients.T.isnan()[:, None], gradients.T.square()
    relative = (squares / (squares.nanmean(1, keepdim=True) + NEGLIGIBLE)).nan_to_num(0.0)
    local = ((weights @ relative[:, :, None])[:, :, 0] + _PRIOR_ROWS) / (weights.sum(2) + _PRIOR_ROWS)
    warp = straight.reshaped(local.log() / 2)
    return _along_inputs(gradients / warp.derivative(u), warp)._replace(learns_warp=False)


def _along_directions(gradients: Tensor) -> Start | None:
    """The leading directions, and then the inputs for what is left."""
    centered, variances = _centered(gradients), _variances(gradients)
    _, values, directions = torch.linalg.svd(centered, full_matrices=False)
    explained = values.square().cumsum(0)
    needed, useful = (int((explained < share * explained[-1]).sum()) + 1 for share in (_ENOUGH, _ALL))
    most = int(min(len(centered) / _ROWS_PER_DIRECTION, 0.6 * centered.shape[1]))
    if needed > most or gradients.isnan().all(0).any():
        return None
    rank, typical = min(useful, most, needed + 2), variances.mean() + NEGLIGIBLE
    leading = values[:rank, None] * directions[:rank] / len(centered) ** 0.5
    left = (variances - leading.square().sum(0)).clamp(min=0) + 1e-6 * typical
    matrix = torch.cat([leading, left.sqrt().diag()]) / typical.sqrt()
    return Start(matrix, "full", _each_row(matrix).clamp(max=rank), 2.0)


def _along_all_directions(gradients: Tensor) -> Start:
    centered = _centered(gradients)
    variances, directions = torch.linalg.eigh(centered.T @ centered)
    matrix = _row_sizes(variances)[:, None] * directions.T
    return Start(matrix, "full", _each_row(matrix), 0.5)


def _as_learned(learned: Hyperparameters) -> Start:
    matrix, structure = learned.embedding.matrix, learned.structure
    size = matrix.norm() / matrix.shape[1] ** 0.5 + NEGLIGIBLE
    labels = _each_row(matrix) * (structure not in ("scalar", "symmetric"))
    return Start(matrix / size, structure, labels, 0.5, learned.embedding.warp)


def _row_sizes(variances: Tensor) -> Tensor:
    """The size of each row of A, from the gradients' variance along it. None is zero."""
    return (variances / (variances.mean() + NEGLIGIBLE) + 1e-3).sqrt()


def _each_row(matrix: Tensor) -> Tensor:
    return torch.arange(len(matrix), device=matrix.device)


def _centered(gradients: Tensor) -> Tensor:
    """The trend takes the mean gradient."""
    return (gradients - gradients.nanmean(0)).nan_to_num(0.0)


def _variances(gradients: Tensor) -> Tensor:
    """An input without gradients counts as typical."""
    counts = (~gradients.isnan()).sum(0)
    variances = _centered(gradients).square().sum(0) / counts.clamp(min=1)
    return variances.where(counts > 0, variances.mean() + NEGLIGIBLE)
