"""The greedy pass on a table's rows, and the interpolant on its centers. numerics/greedy.py has the steps."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.posteriors.gradient_enhanced import GradientEnhancedPosterior
from vkoga2l.fitting.posteriors.posterior import Posterior
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import BETA_OF_RULE, Rule, Selection, select_exactly
from vkoga2l.numerics.kernels import COINCIDENT, Kernel
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows, concatenated
from vkoga2l.settings.fit import Settings

# Centers that are going to move need not be picked from more rows than this, or than this many for each.
_ROWS_BEFORE_REFINING, _ROWS_PER_CENTER = 50_000, 16


@torch.no_grad()
def select_centers(
    learned: Hyperparameters,
    rows: Rows,
    settings: Settings,
    monitor: Monitor,
    given: tuple[Tensor, Tensor] | None = None,
) -> Selection:
    """Run VKOGA on scaled `rows`. It goes on from `given` embedded centers (n, b) and their values (n, q)."""
    greedy, blocks, budget = settings.greedy, settings.blocks, settings.greedy.max_centers
    if settings.refines and settings.refine.widths and isinstance(learned.kernel, Kernel):
        rows = rows.sample(max(_ROWS_BEFORE_REFINING, _ROWS_PER_CENTER * budget))
    beta = BETA_OF_RULE[greedy.rule] if greedy.beta is None else greedy.beta
    rule = Rule(beta, greedy.stabilization, greedy.residual_tolerance, greedy.power_tolerance)
    with monitor.stage("greedy", min(budget, rows.total)) as progress:
        rows = learned.embed(rows)
        centers, values = given or (rows.x[:0], rows.y[:0])
        start = Selection.through(learned.kernel, greedy.penalty(learned.regularization), centers, values)
        if blocks.enabled:
            selection = select_in_blocks(start, rows, rule, budget, blocks.size, blocks.candidates, progress)
        else:
            selection = select_exactly(start, rows, rule, budget, progress)
    for tag, curve in (
        ("greedy/max_residual", selection.max_residual),
        ("greedy/power", selection.max_power),
    ):
        for size, value in curve.items():
            monitor.scalars({tag: value}, size)
    return selection


def interpolant(learned: Hyperparameters, selection: Selection, data: TrainingData) -> ExactPosterior:
    """The exact posterior given only the centers, which were selected from all of `data.fitting`."""
    ids = torch.tensor(selection.ids, device=selection.centers.device)
    rows = data.fitting.fetch(ids[ids >= 0])
    if (ids < 0).any():
        rows = concatenated([_rows_at(selection.centers[ids < 0], learned, data.scored), rows])
    values = selection.lower @ selection.weights
    return ExactPosterior(learned, replace(rows, y=values), selection.regularization, selection.centers)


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
