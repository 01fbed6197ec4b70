"""Choosing centers, exactly or in blocks."""

import torch
from torch import Tensor

from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import Progress, Selection, select_exactly
from vkoga2l.numerics.rows import Rows
from vkoga2l.training.geometry import Geometry
from vkoga2l.training.monitor import Monitor
from vkoga2l.training.settings import Settings

Given = tuple[Tensor, Tensor]  # Embedded centers to start from, and the values to take there.


def penalty(geometry: Geometry, settings: Settings) -> float:
    """μ: the configured one, or else the learned λ."""
    configured = settings.greedy.regularization
    return geometry.regularization if configured is None else configured


def select(
    geometry: Geometry,
    embedded: Rows,
    settings: Settings,
    budget: int,
    given: Given | None = None,
    progress: Progress = lambda size: None,
) -> Selection:
    centers, values = given or (embedded.x[:0], embedded.y[:0])
    selection = Selection.through(geometry.kernel, penalty(geometry, settings), centers, values)
    rule, blocks = settings.greedy.as_rule(), settings.blocks
    if blocks.enabled:
        return select_in_blocks(selection, embedded, rule, budget, blocks.size, blocks.candidates, progress)
    return select_exactly(selection, embedded, rule, budget, progress)


@torch.no_grad()
def choose_centers(
    geometry: Geometry, rows: Rows, settings: Settings, monitor: Monitor, given: Given | None
) -> Selection:
    with monitor.stage("greedy", min(settings.greedy.max_centers, rows.total)) as progress:
        selection = select(
            geometry, geometry.embed(rows), settings, settings.greedy.max_centers, given, progress
        )
    for tag, curve in (
        ("greedy/max_residual", selection.max_residual),
        ("greedy/power", selection.max_power),
    ):
        for size, value in curve.items():
            monitor.scalars({tag: value}, size)
    return selection
