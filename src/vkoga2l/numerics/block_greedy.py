"""Greedy selection in blocks, without the N × n basis.

Exact steps run on a short list of candidates. One chunked product then brings all rows up to date.
"""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.greedy import Progress, Rule, Selection, largest, select_exactly
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows

_FIRST_BLOCK = 8


def select_in_blocks(
    selection: Selection,
    rows: Rows,
    rule: Rule,
    budget: int,
    block_size: int,
    candidates: int,
    progress: Progress = lambda size: None,
) -> Selection:
    if rows.total <= candidates:
        return select_exactly(selection, rows, rule, budget, progress)
    world = rows.world
    taken = selection.taken(rows)
    residual = rows.y.clone()
    power = translates_of(selection.kernel, selection.centers).diagonal(rows.x) + selection.regularization
    applied, stalled = 0, False
    while True:
        size = len(selection)
        _apply_new_centers_(selection, applied, rows.x, residual, power if rule.needs_power else None)
        applied = size
        squared_residual = rows.weighted(residual).square().sum(1).masked_fill_(taken, 0)
        power.clamp_(min=0).masked_fill_(taken, 0)
        worst = world.stack(torch.stack([largest(squared_residual), largest(power)])).amax(0)
        max_residual, max_power = worst.sqrt().tolist()
        selection.max_residual[size] = max_residual
        if rule.needs_power:
            selection.max_power[size] = max_power

        ids = _short_list(rule.scores(squared_residual, power, max_power), rows, candidates, size)
        free = int(world.sum_((~taken).sum()))
        if selection.finished(rule, budget, max_residual, -1 if stalled or not len(ids) else 0, free):
            return selection

        # Early centers change every residual, so the first blocks are short.
        target = min(budget, size + min(block_size, max(_FIRST_BLOCK, size // 2)))
        block = replace(selection, ids=list(selection.ids), max_residual={}, max_power={})
        none_taken = torch.zeros_like(ids, dtype=torch.bool)
        select_exactly(block, rows.fetch(ids), rule, target, taken=none_taken)
        picked = ids[block.ids[size:]]
        taken[picked[rows.owns(picked)] - rows.start] = True
        selection.centers, selection.lower, selection.weights = block.centers, block.lower, block.weights
        selection.ids += picked.tolist()
        if not rule.needs_power:
            selection.max_power[len(block)] = block.max_power[len(block)]  # Among the candidates.
        stalled = len(block) == size
        progress(len(selection))


def _apply_new_centers_(
    selection: Selection, applied: int, z: Tensor, residual: Tensor, power: Tensor | None
) -> None:
    size = len(selection)
    if size == applied:
        return
    # Column j of L⁻ᵀ holds the coefficients of the j-th Newton basis function.
    unit = torch.eye(size, dtype=z.dtype, device=z.device)[:, applied:]
    newton = torch.linalg.solve_triangular(selection.lower.T, unit, upper=True)
    translates = translates_of(selection.kernel, selection.centers)
    if power is None:
        residual -= translates.combine(z, newton @ selection.weights[applied:])
        return
    for chunk in row_chunks(z, size - applied):
        basis = translates.combine(z[chunk], newton)
        residual[chunk] -= basis @ selection.weights[applied:]
        power[chunk] -= basis.square().sum(1)


def _short_list(scores: Tensor, rows: Rows, count: int, turn: int) -> Tensor:
    """Row numbers: half with the highest scores, which crowd at a few peaks, and half from all over."""
    best = max(count // 2, 1)
    bids = scores.new_full((2, best), -1.0)
    top = _highest(scores, best)
    bids[0, : len(top)], bids[1, : len(top)] = scores[top], top + rows.start
    values, ids = rows.world.stack(bids).transpose(0, 1).flatten(1)
    top = _highest(values, best)
    leaders = ids[top[values[top] >= 0]].long()

    spread = (rows.spaced_ids(count - best) + turn) % rows.total
    admitted, owned = scores.new_zeros(len(spread)), rows.owns(spread)
    admitted[owned] = (scores[spread[owned] - rows.start] >= 0).to(scores.dtype)
    return torch.cat([leaders, spread[rows.world.sum_(admitted) > 0]]).unique()


def _highest(values: Tensor, count: int) -> Tensor:
    """Ascending indices. Unlike with topk, ties go to the first, whatever the number of ranks."""
    if len(values) <= count:
        return torch.arange(len(values), device=values.device)
    threshold = values.topk(count).values[-1]
    above = (values > threshold).nonzero()[:, 0]
    return torch.cat([above, (values == threshold).nonzero()[: count - len(above), 0]]).sort().values
