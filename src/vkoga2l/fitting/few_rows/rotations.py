"""A free A for few rows, and whether it has found real directions."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.likelihood import Likelihood
from vkoga2l.fitting.few_rows.newton import Trial, fitted
from vkoga2l.fitting.few_rows.optimism import fold_errors
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.model.parts import KernelPart
from vkoga2l.numerics.spectrum import Spectrum

MOST_ENTRIES, ROWS_PER_ENTRY = 400, 3
_HIGHEST_RANK = 8
_STEPS = 12
# A rotation that leaves less than this share of the variance unexplained needs no second opinion.
_BEYOND_LUCK = 0.005
_FOLDS = 5


def rotation(plain: Likelihood, within_reach: float = torch.inf) -> Trial:
    """Started along the gradients of the plain fit, then cut to fewer rows while that pays."""
    best = fitted(replace(plain, shape=rotated(plain.shape, _along_gradients(plain))), _STEPS)
    while len(best.shape.frame) > 1 and best.score < within_reach + best.shape.frame.numel() / 2:
        spectrum = Spectrum.of(best.shape.matrix)
        needed = int((spectrum.singular_values > 0.25 * spectrum.singular_values[0]).sum())
        shape = rotated(best.shape, spectrum.leading(min(needed, len(best.shape.frame) - 1)))
        cut = fitted(replace(plain, shape=shape), _STEPS)
        if cut.score >= best.score:
            break
        best = cut
    return best


def holds_up(found: Likelihood, plain: Likelihood) -> bool:
    """A free A can line up a few spikes by luck, and its evidence does not show that.

    So it is learned afresh without each fold, and must beat the plain shape there.
    """
    if found.unexplained < _BEYOND_LUCK:
        return True
    rows, loss = plain.rows, 0.0
    numbers = torch.arange(rows.total, device=rows.x.device)
    for fold in range(_FOLDS):
        held = numbers % _FOLDS == fold
        without = replace(plain, rows=rows.take(numbers[~held]))
        for sign, trial in ((1, rotation(without)), (-1, fitted(without, 4))):
            whole = replace(plain, shape=trial.shape)
            errors = fold_errors(whole.inverse, whole.coefficients, [numbers[held]])
            loss += sign * float(rows.take(numbers[held]).weighted(errors).square().sum())
    return loss < 0


def rotated(shape: Shape, matrix: Tensor) -> Shape:
    structure = "full" if len(matrix) == matrix.shape[1] else "rectangular"
    return replace(shape, structure=structure, frame=matrix).having(scales=None, entries=matrix.flatten())


def _along_gradients(likelihood: Likelihood) -> Tensor:
    """The directions in which the fit's gradient varies most, scaled to the same distances."""
    shape, w = likelihood.shape, likelihood.rows.x
    part = KernelPart(shape.matrix, shape.kernel, shape.leading.embedding(w), likelihood.probes)
    gradients = part.gradients(w)
    spectrum = Spectrum.of((gradients - gradients.mean(0)).flatten(0, 1))
    shares = spectrum.singular_values.square().cumsum(0)
    wanted = int((shares < 0.95 * shares[-1]).sum()) + 2
    matrix = spectrum.leading(
        max(1, min(wanted, _HIGHEST_RANK, min(MOST_ENTRIES, len(w) // ROWS_PER_ENTRY) // w.shape[1]))
    )
    return matrix * (shape.matrix.norm().clamp(max=w.shape[1] ** 0.5) / matrix.norm().clamp(min=1e-300))
