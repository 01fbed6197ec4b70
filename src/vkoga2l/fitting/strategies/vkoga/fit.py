"""The two-layer VKOGA of Wenzel, Marchetti and Perracchione (2024), as a way of fitting.

1. Learn A from the Rippa loss of mini-batches.       paper/module.py
2. Select centers greedily when that training ends.   paper/callback.py
3. Refine the centers and A (method=auto only).       centers.py
4. Solve for the coefficients.                        centers.py

training.py runs the first two as a stage, and deep.py repeats all four with the deep first layer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.side_runtime import for_next_targets
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.selection import score_table
from vkoga2l.fitting.strategies.vkoga.centers import on_centers
from vkoga2l.fitting.strategies.vkoga.deep import competes, linear_and_deep
from vkoga2l.fitting.strategies.vkoga.extension import extendable, extended_scales, saved_centers
from vkoga2l.fitting.strategies.vkoga.greedy import select_centers
from vkoga2l.fitting.strategies.vkoga.pilot import pilot_directions
from vkoga2l.fitting.strategies.vkoga.training import learn_metric
from vkoga2l.fitting.target_sets import correlated_sets
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.settings.fit import Settings

# Below this normalized score, an earlier candidate leaves a later stage nothing worth its time.
_SETTLED = 1e-7


def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """Candidates for each set of targets that share the first layer and the centers."""
    if not data.plan.vkoga:
        return []
    everyone, candidates = torch.arange(len(data.targets), device="cpu"), []
    best = score_table(earlier, data).amin(0) if earlier else everyone + torch.inf
    for columns in [everyone] if settings.targets.sharing == "all" else correlated_sets(data.fitting):
        part = data.of_columns(columns)
        if best[columns].max() > _SETTLED * part.variance or not Heuristic.SETTLED.is_on:
            candidates += _candidates(part, settings, for_next_targets(runtime), best[columns])
    return candidates


def _candidates(data: TrainingData, settings: Settings, runtime: Runtime, earlier: Tensor) -> list[Candidate]:
    """All four steps. A model from init_from gives A and the first centers instead of step 1."""
    if saved := extendable(data, settings):
        learned, given = Hyperparameters.of(saved).on(runtime.device), saved_centers(saved, settings, runtime)
        center_set = select_centers(learned, data.fitting, settings, runtime.monitor, given)
        return [on_centers(learned, center_set, data, settings, runtime, extended_scales(saved, center_set))]
    if settings.method == "auto" and settings.layer.kind == "deep":
        settings = settings.for_deep_layer(data.fitting.total)
    start = pilot_directions(data.fitting, settings, runtime.monitor)
    learned, center_set = learn_metric(data, settings, runtime, start)
    if not competes(data, settings):
        return [on_centers(learned, center_set, data, settings, runtime)]
    return linear_and_deep(learned, center_set, data, settings, runtime, earlier, start)
