"""How much leave-one-out errors flatter a first layer that was fitted to the same few rows."""

from dataclasses import replace

import torch

from vkoga2l.fitting.few_rows.likelihood import Likelihood, Trial
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.numerics.greedy import Progress, Selection
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp

FOLDS = 5


def hidden_error(trial: Trial, rows: Rows, learn_regularization: bool, progress: Progress) -> float:
    """The MSE that new rows will show beyond the trial's own.

    Each fold is predicted twice: with the first layer as it is, and with one refitted without the fold.
    The ratio of those errors carries over to leaving out one row.
    """
    if rows.total < 2 * FOLDS:
        return 0.0
    start = trial.geometry
    if warp := start.embedding.warp:
        # Or else the refit would start from what the fold has taught it.
        unbent = Warp(warp.knots, torch.ones_like(warp.slopes))
        start = replace(start, embedding=replace(start.embedding, warp=unbent))
    seen = unseen = NEGLIGIBLE
    for fold in range(FOLDS):
        out = torch.arange(rows.total, device=rows.x.device) % FOLDS == fold
        kept, held = (Rows.whole(rows.x[part], rows.y[part]) for part in (~out, out))
        seen += _absolute_error(trial.geometry, kept, held)
        unseen += _absolute_error(Likelihood(kept, learn_regularization).fit(start).geometry, kept, held)
        progress(fold + 1)
    return trial.error * max(0, (unseen / seen) ** 2 - 1)


@torch.no_grad()
def _absolute_error(geometry: Geometry, kept: Rows, held: Rows) -> float:
    """Not squared, so that no single row decides the ratio."""
    centers = geometry.embedding(kept.x)
    coefficients = Selection.through(geometry.radial, geometry.regularization, centers, kept.y).coefficients()
    predicted = Translates(geometry.radial, centers).combine(geometry.embedding(held.x), coefficients)
    return float((predicted - held.y).abs().sum())
