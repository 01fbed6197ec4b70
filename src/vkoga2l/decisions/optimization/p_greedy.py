"""Choosing what to run next: P-greedy in the learned metric."""

from dataclasses import replace

import numpy as np
import torch

from vkoga2l.model.predictive import Metric, Predictive
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import CenterSet, Rule
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.rows import Rows
from vkoga2l.problem.space_filling import new_rows

# The pass is exact up to this many candidates; beyond, it works in blocks to bound its memory.
_EXACT_CANDIDATES = 20_000
_BLOCK = 32
# More known rows than this are represented by a well-spread subset.
_MOST_KNOWN = 2000


def p_greedy_picks(
    predictive: Predictive, candidates: np.ndarray, known: np.ndarray, count: int
) -> np.ndarray:
    """Indices of at most `count` encoded candidates: no repeats, and none that is known or a center.

    Where targets have metrics of their own, each picks its share in turn, knowing the earlier picks.
    """
    fresh = new_rows(candidates, known)
    metrics = predictive.metrics[:count]
    turns: list[np.ndarray] = []
    for number, metric in enumerate(metrics):
        share = -(-(count - sum(map(len, turns))) // (len(metrics) - number))
        turns.append(fresh[_picks(metric, candidates[fresh], known, share)])
        known, fresh = np.concatenate([known, candidates[turns[-1]]]), np.setdiff1d(fresh, turns[-1])
    ranks = np.concatenate([np.arange(len(turn)) for turn in turns])
    return np.concatenate(turns)[ranks.argsort(kind="stable")]


def _picks(metric: Metric, candidates: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    nothing = metric.centers.new_zeros(len(metric.centers), 1)
    center_set = CenterSet.through(metric.kernel, LEAST_REGULARIZATION, metric.centers, nothing)
    for x, more in ((known, _MOST_KNOWN), (candidates, count)):
        size = len(center_set)
        z = metric.embed(torch.from_numpy(x))
        center_set = replace(center_set, ids=[-1] * size)
        rows = Rows.whole(z, z.new_zeros(len(z), 1))
        select_in_blocks(center_set, rows, Rule(beta=0), size + more, _BLOCK, _EXACT_CANDIDATES)
    return center_set.ids[size:]
