"""How much held-out errors flatter a shape that was fitted to the same rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.newton import Trial
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.losses import NEGLIGIBLE

# The step is only first-order, and overshoots for a row that stands out.
_MOST_GROWTH = 2.0


def fold_errors(inverse: Tensor, coefficients: Tensor, folds: Sequence[Tensor]) -> Tensor:
    """Rippa's formula, G[V, V] e_V = c[V], for each fold V in turn."""
    blocks = (cholesky(inverse[fold][:, fold]).lower for fold in folds)
    return torch.cat([torch.cholesky_solve(coefficients[f], b) for f, b in zip(folds, blocks, strict=True)])


def optimism(trial: Trial, folds: Sequence[Tensor] | None = None) -> float:
    """The factor by which errors grow when the parameters, too, are fitted without the fold.

    Leaving a fold out changes the likelihood's gradient, and one Newton step then moves the parameters.
    No `folds` means one row at a time. Errors count by their size, so that no single row decides.
    """
    likelihood = trial.likelihood
    if not len(trial.lower):
        return 1.0
    inverse, c, pulls = likelihood.inverse, likelihood.probes, likelihood.derivatives[2]
    share = likelihood.worth / c.shape[1]
    if folds is None:
        errors = c / inverse.diagonal()[:, None]
        steps = torch.cholesky_solve(share * (pulls * errors[:, :, None]).sum(1).T, trial.lower)
        changes = (pulls * steps.T[:, None]).sum(2) / inverse.diagonal()[:, None]
    else:
        errors, moves = fold_errors(inverse, c, folds), []
        for fold, own in zip(folds, errors.split([len(fold) for fold in folds]), strict=True):
            push = share * (pulls[fold] * own[:, :, None]).sum((0, 1))
            move = pulls[fold] @ torch.cholesky_solve(push[:, None], trial.lower)[:, 0]
            moves.append(torch.cholesky_solve(move, cholesky(inverse[fold][:, fold]).lower))
        changes = torch.cat(moves)
    grown = (errors + changes).abs().minimum(_MOST_GROWTH * errors.abs())
    return max(1.0, float(grown.sum() / (errors.abs().sum() + NEGLIGIBLE)))
