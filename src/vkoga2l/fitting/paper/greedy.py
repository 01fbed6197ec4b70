"""The greedy pass on a table's rows. numerics/greedy.py has its steps."""

from collections import defaultdict

import torch
from torch import Tensor

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import BETA_OF_RULE, CenterSet, Progress, Rule, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

# Centers that are going to move need not be picked from more rows than this, or than this many for each.
_ROWS_BEFORE_REFINING, _ROWS_PER_CENTER = 50_000, 16


@torch.no_grad()
def greedy_pass(
    learned: Hyperparameters,
    rows: Rows,
    settings: Settings,
    progress: Progress = lambda size: None,
    given: tuple[Tensor, Tensor] | None = None,
) -> CenterSet:
    """Run VKOGA on scaled `rows`. It goes on from `given` embedded centers (n, b) and their values (n, q)."""
    greedy, blocks, budget = settings.greedy, settings.blocks, settings.greedy.max_centers
    if settings.refines and settings.refine.widths and isinstance(learned.kernel, Kernel):
        rows = rows.sample(max(_ROWS_BEFORE_REFINING, _ROWS_PER_CENTER * budget))
    beta = BETA_OF_RULE[greedy.rule] if greedy.beta is None else greedy.beta
    rule = Rule(
        beta, greedy.stabilization, greedy.residual_tolerance, greedy.power_tolerance, settings.parts.score
    )
    rows = learned.embed(rows)
    centers, values = given or (rows.x[:0], rows.y[:0])
    start = CenterSet.through(learned.kernel, greedy.penalty(learned.regularization), centers, values)
    if blocks.enabled:
        return select_in_blocks(start, rows, rule, budget, blocks.size, blocks.candidates, progress)
    return select_exactly(start, rows, rule, budget, progress)


def curves_of(center_set: CenterSet) -> dict[int, dict[str, float]]:
    """What is logged of the pass, by the number of centers."""
    curves: dict[int, dict[str, float]] = defaultdict(dict)
    for tag, curve in (
        ("greedy/max_residual", center_set.max_residual),
        ("greedy/power", center_set.max_power),
    ):
        for size, value in curve.items():
            curves[size][tag] = value
    return dict(sorted(curves.items()))
