"""Resuming a run of the first release, which chose its kernel by trial and stored no word of the choice."""

from dataclasses import replace

import torch

from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.greedy_pass import GreedyPass
from vkoga2l.fitting.least_squares import LeastSquares, Split
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.settings.fit import Settings

# Each with the distance at which it falls to 0.8.
_REACH = {
    Kernel("matern", 0): 0.223,
    Kernel("matern", 1): 0.824,
    Kernel("matern", 2): 1.238,
    Kernel("matern", 4): 1.82,
    Kernel("gaussian"): 0.472,
}
_MOST_CENTERS = 300


@torch.no_grad()
def kernel_by_trial(geometry: Geometry, split: Split, settings: Settings) -> Geometry:
    """Repeats the trials, which are deterministic. No number here may change."""
    size = min(settings.greedy.max_centers, _MOST_CENTERS)
    split, solver = split.for_trials(size), LeastSquares.of(settings)
    ids = (
        GreedyPass(settings.greedy, settings.blocks).select(geometry, geometry.embed(split.fitting), size).ids
    )
    anchors = split.fitting.fetch(torch.tensor(ids, device=split.fitting.x.device)).x
    variants = [
        replace(geometry.stretched(factor), kernel=kernel)
        for kernel, reach in _REACH.items()
        if not (kernel.has_cusp and settings.refines)
        for factor in (
            [1] if geometry.structure == "fixed" else [k * reach / _REACH[geometry.radial] for k in (1, 2)]
        )
    ]
    return min(variants, key=lambda own: solver.fit(own, own.embedding(anchors), split).error)
