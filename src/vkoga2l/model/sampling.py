"""Choosing what to run next: P-greedy in the learned metric."""

from dataclasses import replace

import numpy as np
import torch

from vkoga2l.model.network import Network
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import Rule, Selection
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.rows import Rows

# The pass is exact up to this many candidates; beyond, it works in blocks to bound its memory.
_EXACT_CANDIDATES = 20_000
_BLOCK = 32
# More known rows than this are represented by a well-spread subset.
_MOST_KNOWN = 2000


def next_samples(network: Network, candidates: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """Indices of at most `count` encoded candidates: no repeats, and none that is known or a center."""
    first = np.unique(np.concatenate([known, candidates]), axis=0, return_index=True)[1]
    fresh = np.sort(first[first >= len(known)]) - len(known)
    nothing = network.centers.new_zeros(len(network.centers), 1)
    selection = Selection.through(network.kernel, LEAST_REGULARIZATION, network.centers, nothing)
    for x, more in ((known, _MOST_KNOWN), (candidates[fresh], count)):
        size = len(selection)
        z = network.embed(torch.from_numpy(x))
        selection = replace(selection, ids=[-1] * size)
        rows = Rows.whole(z, z.new_zeros(len(z), 1))
        select_in_blocks(selection, rows, Rule(beta=0), size + more, _BLOCK, _EXACT_CANDIDATES)
    return fresh[selection.ids[size:]]
