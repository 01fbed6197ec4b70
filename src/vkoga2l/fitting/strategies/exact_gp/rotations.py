"""A free A for few rows, and whether it has found real directions."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.strategies.exact_gp.map_estimate import MapEstimate, map_estimate
from vkoga2l.fitting.strategies.exact_gp.marginal_likelihood import MarginalLikelihood
from vkoga2l.heuristics import Heuristic
from vkoga2l.model.parts import KernelPart
from vkoga2l.numerics.spectrum import Spectrum

MOST_ENTRIES, ROWS_PER_ENTRY = 400, 3
_HIGHEST_RANK = 8
_STEPS = 12
# A rotation that leaves less than this share of the variance unexplained cannot be luck.
_BEYOND_LUCK = 0.005
_FOLDS = 5


def rotation(diagonal: MarginalLikelihood, within_reach: float = torch.inf) -> MapEstimate:
    """A free A, started along the gradients of the diagonal fit, and cut to fewer rows while that pays.

    Cutting stops once the loss cannot come `within_reach` any more.
    """
    start = diagonal.parameters.with_free_matrix(_along_gradients(diagonal))
    best = map_estimate(replace(diagonal, parameters=start), _STEPS)
    while (
        len(matrix := best.parameters.matrix) > 1
        and best.loss < within_reach + matrix.numel() / 2
        and Heuristic.ROTATION_RANK.is_on
    ):
        spectrum = Spectrum.of(matrix)
        needed = int((spectrum.singular_values > 0.25 * spectrum.singular_values[0]).sum())
        cut = best.refitted(
            best.parameters.with_free_matrix(spectrum.leading(min(needed, len(matrix) - 1))), _STEPS
        )
        if cut.loss >= best.loss:
            break
        best = cut
    return best


def holds_up(rotated: MarginalLikelihood, diagonal: MarginalLikelihood) -> bool:
    """Whether a free A beats the diagonal one in nested 5-fold cross-validation.

    It can line up a few spikes by luck, and its evidence does not show that.
    """
    if rotated.unexplained < _BEYOND_LUCK or not Heuristic.ROTATION_CHECK.is_on:
        return True
    rows, difference = diagonal.rows, 0.0
    numbers = torch.arange(rows.total, device=rows.x.device)
    for fold in range(_FOLDS):
        held, others = (rows.take(numbers[(numbers % _FOLDS == fold) == side]) for side in (True, False))
        without = replace(diagonal, rows=others)
        for sign, estimate in ((1, rotation(without)), (-1, map_estimate(without, 4))):
            errors = held.y - estimate.likelihood.posterior.mean(held.x)
            difference += sign * float(held.weighted(errors).square().sum())
    return difference < 0


def _along_gradients(likelihood: MarginalLikelihood) -> Tensor:
    """The directions in which the fit's gradient varies most, scaled to the same distances."""
    diagonal, w = likelihood.parameters.matrix, likelihood.rows.x
    centers = likelihood.posterior.centers[:, : len(diagonal)]
    gradients = KernelPart(
        diagonal, likelihood.parameters.start.radial, centers, likelihood.probes
    ).gradients(w)
    spectrum = Spectrum.of((gradients - gradients.mean(0)).flatten(0, 1))
    shares = spectrum.singular_values.square().cumsum(0)
    wanted = int((shares < 0.95 * shares[-1]).sum()) + 2
    affordable = min(MOST_ENTRIES, len(w) // ROWS_PER_ENTRY) // w.shape[1]
    matrix = spectrum.leading(max(1, min(wanted, _HIGHEST_RANK, affordable)))
    return matrix * (diagonal.norm().clamp(max=w.shape[1] ** 0.5) / matrix.norm().clamp(min=1e-300))
