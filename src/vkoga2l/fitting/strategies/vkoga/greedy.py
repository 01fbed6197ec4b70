"""The greedy pass as a stage of a fit, and the interpolant on its centers."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.paper.greedy import curves_of, greedy_pass
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.posteriors.gradient_enhanced import GradientEnhancedPosterior
from vkoga2l.fitting.posteriors.posterior import Posterior
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.numerics.kernels import COINCIDENT
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows, concatenated
from vkoga2l.settings.fit import Settings


def select_centers(
    learned: Hyperparameters,
    rows: Rows,
    settings: Settings,
    monitor: Monitor,
    given: tuple[Tensor, Tensor] | None = None,
) -> CenterSet:
    """The `greedy_pass` as a stage of the monitor, with its curves."""
    with monitor.stage("greedy", min(settings.greedy.max_centers, rows.total)) as progress:
        center_set = greedy_pass(learned, rows, settings, progress, given)
    for size, values in curves_of(center_set).items():
        monitor.scalars(values, size)
    return center_set


def interpolant(learned: Hyperparameters, center_set: CenterSet, data: TrainingData) -> ExactPosterior:
    """The exact posterior given only the centers, which were selected from all of `data.fitting`."""
    ids = torch.tensor(center_set.ids, device=center_set.centers.device)
    rows = data.fitting.fetch(ids[ids >= 0])
    if (ids < 0).any():
        rows = concatenated([_rows_at(center_set.centers[ids < 0], learned, data.scored), rows])
    values = center_set.lower @ center_set.weights
    return ExactPosterior(learned, replace(rows, y=values), center_set.regularization, center_set.centers)


def _rows_at(centers: Tensor, learned: Hyperparameters, scored: Rows) -> Rows:
    """Rows for given centers. One that lies on a scored row takes its labels, and is left out with it."""
    distances, nearest = Translates.exact(learned.embedding(scored.x)).nearest(centers)
    rows, is_new = scored.take(nearest), distances[:, None] > COINCIDENT
    groups, ids = (
        None if labels is None else labels.masked_fill(is_new, -1) for labels in (rows.groups, rows.ids)
    )
    return replace(
        rows, weights=None if rows.weights is None else torch.ones_like(rows.weights), groups=groups, ids=ids
    )


def nested_posterior(candidate: Candidate, settings: Settings, monitor: Monitor) -> Posterior | None:
    """The candidate with its centers in greedy order, so that the first m of them are the m-center model.

    A fit with all rows as centers has no use for their order, so the greedy pass runs only here, for a run's
    curves. The first centers of a discrepancy, or without their gradients, are no model at all.
    """
    posterior, data = candidate.posterior, candidate.data
    if candidate.prior_mean or isinstance(posterior, GradientEnhancedPosterior):
        return None
    if not (data.is_small and isinstance(posterior, ExactPosterior)):
        return posterior
    learned = posterior.hyperparameters
    return interpolant(learned, select_centers(learned, data.fitting, settings, monitor), data)
