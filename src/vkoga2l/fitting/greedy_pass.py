"""The greedy pass: choosing centers, exactly or in blocks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import BETA_OF_RULE, Progress, Rule, Selection, select_exactly
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import BlockSettings, GreedySettings

Given = tuple[Tensor, Tensor]  # Embedded centers to start from, and the values to take there.


@dataclass(frozen=True)
class GreedyPass:
    greedy: GreedySettings
    blocks: BlockSettings
    given: Given | None = None

    def select(
        self, geometry: Geometry, embedded: Rows, budget: int, progress: Progress = lambda size: None
    ) -> Selection:
        greedy, blocks = self.greedy, self.blocks
        centers, values = self.given or (embedded.x[:0], embedded.y[:0])
        start = Selection.through(geometry.kernel, greedy.penalty(geometry.regularization), centers, values)
        beta = BETA_OF_RULE[greedy.rule] if greedy.beta is None else greedy.beta
        rule = Rule(beta, greedy.stabilization, greedy.residual_tolerance, greedy.power_tolerance)
        if blocks.enabled:
            return select_in_blocks(start, embedded, rule, budget, blocks.size, blocks.candidates, progress)
        return select_exactly(start, embedded, rule, budget, progress)

    @torch.no_grad()
    def run(self, geometry: Geometry, rows: Rows, monitor: Monitor) -> Selection:
        budget = self.greedy.max_centers
        with monitor.stage("greedy", min(budget, rows.total)) as progress:
            selection = self.select(geometry, geometry.embed(rows), budget, progress)
        curves = {"greedy/max_residual": selection.max_residual, "greedy/power": selection.max_power}
        for tag, curve in curves.items():
            for size, value in curve.items():
                monitor.scalars({tag: value}, size)
        return selection
