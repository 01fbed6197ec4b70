"""Choosing the kernel's smoothness, and the length scale that goes with it."""

from dataclasses import replace

import torch

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.greedy_pass import GreedyPass
from vkoga2l.fitting.least_squares import Candidate, LeastSquares, Split
from vkoga2l.numerics.kernels import Kernel

# From rough to smooth, each with the distance at which it falls to 0.8.
REACH = {
    Kernel("matern", 0): 0.223,
    Kernel("matern", 1): 0.824,
    Kernel("matern", 2): 1.238,
    Kernel("matern", 4): 1.82,
    Kernel("gaussian"): 0.472,
}
_STRETCHES = (1.0, 2.0)
# Enough to rank the kernels; more would only take longer.
_MOST_CENTERS = 300


def with_kernel(geometry: Geometry, kernel: Kernel) -> Geometry:
    """The other kernel, with A stretched so that neighbours stay as correlated as they were."""
    factor = 1.0 if geometry.structure == "fixed" else REACH[kernel] / REACH[geometry.radial]
    return replace(geometry.stretched(factor), kernel=kernel)


@torch.no_grad()
def choose_smoothness(
    geometry: Geometry,
    split: Split,
    greedy_pass: GreedyPass,
    solver: LeastSquares,
    refines: bool,
    monitor: Monitor,
) -> Geometry:
    """Try each kernel by least squares on one set of centers, and keep the best on validation."""
    # Refinement needs smooth gradients: after it Matérn 3/2 beats 1/2, even where it was behind before.
    kernels = [kernel for kernel in REACH if not (kernel.has_cusp and refines)]
    stretches = _STRETCHES[:1] if geometry.structure == "fixed" else _STRETCHES
    size = min(greedy_pass.greedy.max_centers, _MOST_CENTERS)
    trials: list[Candidate] = []
    with monitor.stage("smoothness", len(kernels)) as progress:
        split = split.for_trials(size)
        ids = greedy_pass.select(geometry, geometry.embed(split.fitting), size).ids
        anchors = split.fitting.fetch(torch.tensor(ids, device=split.fitting.x.device)).x
        for number, kernel in enumerate(kernels, 1):
            variants = [with_kernel(geometry, kernel).stretched(factor) for factor in stretches]
            fits = (solver.fit(own, own.embedding(anchors), split) for own in variants)
            trials.append(min(fits, key=lambda trial: trial.error))
            monitor.scalars({"smoothness/validation_mse": trials[-1].error}, number)
            progress(number)
    return min(trials, key=lambda trial: trial.error).geometry
