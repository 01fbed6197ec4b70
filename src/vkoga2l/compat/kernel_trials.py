"""Resuming a run of the first release, which chose its kernel by trial and stored no word of the choice."""

from dataclasses import replace

import torch

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.strategies.vkoga.greedy import select_centers
from vkoga2l.fitting.training_data import TrainingData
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
def kernel_by_trial(learned: Hyperparameters, data: TrainingData, settings: Settings) -> Hyperparameters:
    """Repeat that run's trials, which are deterministic, if this is such a run. No number here may change."""
    if not (settings.kernel.by_trial and settings.kernel.family == "auto"):
        return learned
    greedy = settings.greedy.model_copy(
        update={"max_centers": min(settings.greedy.max_centers, _MOST_CENTERS)}
    )
    data = data.for_trials(greedy.max_centers)
    ids = select_centers(learned, data.fitting, settings.model_copy(update={"greedy": greedy}), Monitor()).ids
    anchors = data.fitting.fetch(torch.tensor(ids, device=data.fitting.x.device)).x
    variants = [
        replace(
            learned,
            embedding=replace(learned.embedding, matrix=learned.embedding.matrix * factor),
            kernel=kernel,
        )
        for kernel, reach in _REACH.items()
        if not (kernel.has_cusp and settings.refines)
        for factor in (
            [1] if learned.structure == "fixed" else [k * reach / _REACH[learned.radial] for k in (1, 2)]
        )
    ]
    trials = (InducingPoints(variant, variant.embedding(anchors)) for variant in variants)
    return min(
        trials, key=lambda points: SparsePosterior(points, data, settings).validation_mse
    ).hyperparameters
