"""One score for all candidates, and what it decides: their vetoes, and their weights in the ensemble."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW, Folds
from vkoga2l.fitting.sizing import meets_target
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.linalg import beyond_plane
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.settings.fit import Settings

# A row that its neighbours pin down can be off by next to nothing, which must not decide the ranking.
_PINNED = 0.01
# A candidate with less than this share of a target's largest weight is not worth its size.
_LEAST_WEIGHT = 0.2
# A base model must cut the score to this share, or an unrelated one would often win by luck.
_BASE_MARGIN = 0.7
# With fewer rows than this it still would, so it must also leave less than this share of the target.
_ROWS_TO_TRUST_BASE, _LEFT_BY_BASE = 16, 0.5
# Fewer rows than this cannot tell at all, and the user's word that the base is related stands.
LEAST_ROWS_TO_TEST_BASE = 4


def score(candidate: Candidate) -> Tensor:
    """(q,), lower is better: the leave-one-out MSE, or its geometric mean with that of groups or levels."""
    mse, folds = candidate.mse(BY_ROW), list(candidate.residuals)
    harder = [BY_GROUP] if BY_GROUP in folds else [one for one in folds if one != BY_ROW]
    if harder and Heuristic.FOLDS_IN_SCORE.is_on:
        unseen = candidate.mse(*harder)
        if Heuristic.PINNED_ROWS.is_on:
            mse = mse.maximum(_PINNED * unseen)
        mse = (mse * unseen).sqrt()
    return mse + NEGLIGIBLE


def score_table(candidates: Sequence[Candidate], data: TrainingData) -> Tensor:
    """(candidates, targets of `data`), on the CPU. It is infinite where a candidate lacks a target."""
    table = torch.full((len(candidates), len(data.targets)), torch.inf, dtype=torch.float64, device="cpu")
    for row, candidate in zip(table, candidates, strict=True):
        row[data.columns_of(candidate.data.targets)] = score(candidate).cpu().nan_to_num(1e300, 1e300)
    return data.fitting.world.from_first(table)


@dataclass(frozen=True)
class Ensemble:
    """A weighted mean of candidates for each target of `data`. The first member weighs most in all."""

    data: TrainingData
    members: list[Candidate]
    weights: Tensor  # (members, targets), on the CPU. Each column sums to one.
    # Each best smooth candidate, which need not be a member, and the columns for which it gives the variance.
    leaders: list[tuple[Candidate, Tensor]]

    def shares(self) -> Iterator[tuple[Candidate, Tensor, Tensor]]:
        """Each member, the columns of its targets, and its weights for them."""
        for member, weights in zip(self.members, self.weights, strict=True):
            columns = self.data.columns_of(member.data.targets)
            yield member, columns, weights[columns]

    def errors(self, folds: Folds) -> Tensor:
        """(left-out rows, targets): the errors of the weighted mean, before it is clipped to the bounds."""
        errors = torch.zeros_like(self.data.folds[folds].y)
        for member, columns, weights in self.shares():
            errors[:, columns.to(errors.device)] += weights.to(errors.device) * member.errors(folds)
        return errors

    def base_factors(self) -> Tensor:
        """(targets,): how much of the base model each one takes."""
        factors = torch.zeros_like(self.weights[0])
        for member, columns, weights in self.shares():
            factors[columns] += weights * member.prior_mean.factors if member.prior_mean else 0
        return factors


def select(candidates: Sequence[Candidate], data: TrainingData, settings: Settings) -> Ensemble:
    """Weigh the candidates of a small table by their inverse squared score. Otherwise take the best one."""
    scores = _after_vetoes(score_table(candidates, data), candidates, data)
    is_smooth = torch.tensor([not candidate.is_nonlinear for candidate in candidates], device="cpu")[:, None]
    smooth_scores = scores.where(is_smooth, torch.inf)
    if settings.metric.nonlinear is True:
        scores = scores.where(~is_smooth, torch.inf)
    if settings.greedy.target_error:
        smooth_scores = _of_smallest(smooth_scores, candidates, settings)
        scores = _of_smallest(scores, candidates, settings)
    if data.is_small and len(candidates) > 1 and Heuristic.AVERAGING.is_on:
        weights = (scores.amin(0) / scores).square()
        weights[weights < _LEAST_WEIGHT] = 0
    else:
        weights = torch.zeros_like(scores).scatter_(0, scores.argmin(0, keepdim=True), 1)
    weights /= weights.sum(0)
    order = [n for n in weights.sum(1).argsort(descending=True, stable=True).tolist() if weights[n].any()]
    best = smooth_scores.argmin(0)
    leaders = [(candidates[number], (best == number).nonzero()[:, 0]) for number in best.unique().tolist()]
    return Ensemble(data, [candidates[number] for number in order], weights[order], leaders)


def _after_vetoes(scores: Tensor, candidates: Sequence[Candidate], data: TrainingData) -> Tensor:
    """The scores, made infinite where a base model does not help clearly enough."""
    has_base = torch.tensor([candidate.prior_mean is not None for candidate in candidates], device="cpu")
    if not has_base.any() or data.total < LEAST_ROWS_TO_TEST_BASE:
        return scores
    to_beat = scores[~has_base].amin(0) * (_BASE_MARGIN if Heuristic.BASE_MARGIN.is_on else torch.inf)
    if data.total < _ROWS_TO_TRUST_BASE and Heuristic.BASE_EXPLAINS.is_on:
        to_beat = to_beat.where(_explained_by_base(candidates, data), 0)
    return scores.masked_fill(has_base[:, None] & (scores > to_beat), torch.inf)


def _explained_by_base(candidates: Sequence[Candidate], data: TrainingData) -> Tensor:
    """(targets,): whether taking off the base model halves what a plane leaves of each target."""
    rows, explained = data.gathered(data.total), torch.zeros_like(data.targets, dtype=torch.bool)
    before = beyond_plane(rows.y, rows.x).square().sum(0).cpu()
    for candidate in filter(lambda candidate: candidate.prior_mean, candidates):
        after = beyond_plane(candidate.data.gathered(data.total).y, rows.x).square().sum(0).cpu()
        columns = data.columns_of(candidate.data.targets)
        explained[columns] = after < _LEFT_BY_BASE * before[columns]
    return explained


def _of_smallest(scores: Tensor, candidates: Sequence[Candidate], settings: Settings) -> Tensor:
    """Where some candidates meet greedy.target_error, only the smallest of those keep their scores."""
    sizes = scores.new_tensor([c.size if meets_target(c, settings) else torch.inf for c in candidates])
    sizes = sizes[:, None].where(scores.isfinite(), torch.inf)
    return scores.masked_fill(sizes > sizes.amin(0), torch.inf)
