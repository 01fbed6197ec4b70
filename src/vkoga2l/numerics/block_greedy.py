"""Greedy selection in blocks, without the N × n basis.

Exact steps run on a short list of candidates. One chunked product then brings all rows up to date.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.greedy import CenterSet, Progress, Rule, grow_, select_exactly
from vkoga2l.numerics.newton_steps import largest
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows

_FIRST_BLOCK = 8


def select_in_blocks(
    center_set: CenterSet,
    rows: Rows,
    rule: Rule,
    budget: int,
    block_size: int,
    candidates: int,
    progress: Progress = lambda size: None,
) -> CenterSet:
    """Grow `center_set` up to `budget`, by at most `block_size` centers from each list of `candidates`."""
    if rows.total <= candidates:
        return select_exactly(center_set, rows, rule, budget, progress)
    world = rows.world
    taken, free = center_set.taken(rows)
    residual = rows.y.clone()
    power = translates_of(center_set.kernel, center_set.centers).diagonal(rows.x) + center_set.regularization
    applied, worst = 0, {}
    while True:
        size = len(center_set)
        _apply_new_centers_(center_set, applied, rows.x, residual, power if rule.needs_power else None)
        applied = size
        squared_residual = rows.weighted(residual).square().sum(1).masked_fill_(taken, 0)
        power.clamp_(min=0).masked_fill_(taken, 0)
        worst[size] = world.stack(torch.cat([largest(squared_residual), largest(power)])).amax(0).sqrt()
        if size >= budget or not free:
            break

        ids, barred = _short_list(
            rule.scores(squared_residual, power, worst[size][1]), rows, candidates, size
        )
        # Early centers change every residual, so the first blocks are short.
        target = min(budget, size + min(block_size, max(_FIRST_BLOCK, size // 2)))
        block = replace(center_set, ids=list(center_set.ids), max_residual={}, max_power={})
        picked = ids[grow_(block, rows.fetch(ids), ids, barred, len(ids), rule, target)]
        # A tolerance that all rows meet stops the candidates too, so it needs no test of its own.
        if not len(picked):
            break
        taken.index_fill_(0, picked if world.size == 1 else picked[rows.owns(picked)] - rows.start, True)
        center_set.centers, center_set.lower, center_set.weights = block.centers, block.lower, block.weights
        center_set.ids, free = block.ids, free - len(picked)
        center_set.max_power[len(block)] = block.max_power[len(block)]  # Among the candidates.
        progress(len(center_set))

    for at, (max_residual, max_power) in zip(worst, torch.stack([*worst.values()]).tolist(), strict=True):
        center_set.max_residual[at] = max_residual
        if rule.needs_power:
            center_set.max_power[at] = max_power
    center_set.max_power = dict(sorted(center_set.max_power.items()))
    center_set.finished(rule, budget, center_set.max_residual[size], -math.inf, free)
    return center_set


def _apply_new_centers_(
    center_set: CenterSet, applied: int, z: Tensor, residual: Tensor, power: Tensor | None
) -> None:
    size = len(center_set)
    if size == applied:
        return
    # Column j of L⁻ᵀ holds the coefficients of the j-th Newton basis function.
    unit = torch.eye(size, dtype=z.dtype, device=z.device)[:, applied:]
    newton = torch.linalg.solve_triangular(center_set.lower.T, unit, upper=True)
    translates = translates_of(center_set.kernel, center_set.centers)
    if power is None:
        residual -= translates.combine(z, newton @ center_set.weights[applied:])
        return
    for chunk in row_chunks(z, size - applied):
        basis = translates.combine(z[chunk], newton)
        residual[chunk] -= basis @ center_set.weights[applied:]
        power[chunk] -= basis.square().sum(1)


def _short_list(scores: Tensor, rows: Rows, count: int, turn: int) -> tuple[Tensor, Tensor]:
    """Row numbers: half with the highest scores, which crowd at a few peaks, and half from all over.

    Those that repeat or may not be picked are marked, as a list of unknown length would wait for a GPU.
    """
    best = max(count // 2, 1)
    bids = scores.new_full((2, best), -math.inf)
    top = _highest(scores, best)
    bids[0, : len(top)], bids[1, : len(top)] = scores[top], top + rows.start
    values, ids = rows.world.stack(bids).transpose(0, 1).flatten(1)
    leaders = ids[_highest(values, best)].clamp_(min=0).long()

    spread = (rows.spaced_ids(count - best) + turn) % rows.total
    ids = torch.cat([leaders, spread]).sort().values
    barred = (
        Rows(scores[:, None], scores[:, None], rows.start, rows.total, rows.world)
        .fetch(ids)
        .x[:, 0]
        .isneginf()
    )
    barred[1:] |= ids[1:] == ids[:-1]
    return ids, barred


def _highest(values: Tensor, count: int) -> Tensor:
    """Ascending indices. Unlike with topk, ties go to the first, whatever the number of ranks."""
    if len(values) <= count:
        return torch.arange(len(values), device=values.device)
    top, indices = values.topk(count)
    # The first rows with the lowest of these values take its places.
    tied, first = top == top[-1], torch.nonzero_static(values == top[-1], size=count)[:, 0]
    return torch.where(tied, first[tied.cumsum(0) - 1], indices).sort().values
