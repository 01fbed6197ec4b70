"""Candidates for a target that piles up on a bound: a smooth response, of which the bound cuts off a part."""

from collections.abc import Sequence

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.posteriors.censored import CensoredPosterior
from vkoga2l.fitting.strategies.exact_gp.fit import agreed_estimates, with_optimism
from vkoga2l.fitting.strategies.exact_gp.search import search
from vkoga2l.fitting.target_sets import MOST_ALONE
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.settings.fit import Settings

_LEAST_ON_BOUND, _LEAST_INSIDE = 3, 10


@torch.no_grad()
def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """For each such target of a small table, the likeliest kernel of the rows inside the bounds."""
    if data.bounds is None or not data.is_small or len(data.targets) > MOST_ALONE:
        return []
    candidates = []
    for column in torch.arange(len(data.targets), device="cpu"):
        part = data.of_columns(column[None])
        inside = part.scored.where(part.sides(part.scored.y)[:, 0] == 0)
        if _LEAST_INSIDE <= inside.total <= part.total - _LEAST_ON_BOUND and Heuristic.CENSORING.is_on:
            estimate = min(agreed_estimates(search(inside, settings), runtime), key=lambda one: one.loss)
            posterior = CensoredPosterior(
                estimate.parameters.hyperparameters, part.scored, part.sides(part.scored.y)
            )
            candidates.append(with_optimism(Candidate.of(posterior, part), estimate))
    return candidates
