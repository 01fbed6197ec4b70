"""How many centers a candidate gets: the whole budget, or the fewest that meet greedy.target_error."""

from collections.abc import Callable

import torch

from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.settings.fit import Settings

# Bisection ends within this share of the size.
_RESOLUTION = 0.05

Build = Callable[[int], Candidate]  # The candidate on that many of the first centers.


def meets_target(candidate: Candidate, settings: Settings) -> bool:
    """Whether the held-out nmse is within greedy.target_error, also at left-out groups."""
    return _nmse(candidate) <= (settings.greedy.target_error or 0)


def sized(build: Build, most: int, settings: Settings, nested: Build | None = None) -> Candidate:
    """The smallest candidate that meets greedy.target_error, or else the one with the `most` centers.

    `nested` builds models whose errors are known for all sizes at once. It may be `build` itself, or a
    quicker and worse one that bounds the bisection.
    """
    if not settings.greedy.target_error:
        return build(most)
    best = _smallest_nested(nested, most, settings) if nested else build(most)
    if nested is build:
        return best
    if nested and not meets_target(best, settings):
        best = min(best, build(most), key=_nmse)
    too_few = 0
    while meets_target(best, settings) and best.size - too_few > max(1, _RESOLUTION * best.size):
        candidate = build((too_few + best.size) // 2)
        if meets_target(candidate, settings):
            best = candidate
        else:
            too_few = candidate.size
    return best


def _nmse(candidate: Candidate) -> float:
    mse = max(float(candidate.mse(folds).mean()) for folds in candidate.residuals.keys() & {BY_ROW, BY_GROUP})
    return candidate.data.fitting.world.from_first(mse / candidate.data.variance)


def _smallest_nested(nested: Build, most: int, settings: Settings) -> Candidate:
    full = nested(most)
    rows, optimism = full.data.scored, full.optimism.get(BY_ROW, 1.0)
    curves = full.posterior.errors_by_size(rows, left_out=True)
    squared = torch.stack([(errors * optimism).square().mean(2).sum(0) for errors in curves]).sum(0)
    meeting = squared / (rows.total * full.data.variance) <= (settings.greedy.target_error or 0)
    sizes = full.data.fitting.world.from_first((meeting.nonzero()[:, 0] + 1).tolist())
    # The curve leaves out single rows. Unseen groups may need far more centers, so the tries spread out.
    tried = (nested(sizes[2**power - 1]) for power in range(len(sizes).bit_length()))
    return next((candidate for candidate in tried if meets_target(candidate, settings)), full)
