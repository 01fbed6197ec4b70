"""The two-layer VKOGA of Wenzel, Marchetti and Perracchione (2024), as a way of fitting.

1. Learn A from the Rippa loss of mini-batches.       paper/module.py
2. Select centers greedily when that training ends.   paper/callback.py
3. Refine the centers and A (method=auto only).       centers.py
4. Solve for the coefficients.                        centers.py
"""

import copy
from collections.abc import Sequence

import torch

from vkoga2l.compat.kernel_trials import kernel_by_trial
from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.side_runtime import for_next_targets
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.heuristics import Heuristic
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.paper.callback import GreedyCallback
from vkoga2l.fitting.paper.data_module import ScaledBatches
from vkoga2l.fitting.paper.module import RippaModule
from vkoga2l.fitting.selection import score_table
from vkoga2l.fitting.strategies.vkoga.centers import on_centers
from vkoga2l.fitting.strategies.vkoga.curves import RippaCurves
from vkoga2l.fitting.strategies.vkoga.extension import extendable, extended_scales, saved_centers
from vkoga2l.fitting.strategies.vkoga.greedy import select_centers
from vkoga2l.fitting.strategies.vkoga.pilot import pilot_directions
from vkoga2l.fitting.target_sets import correlated_sets
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.greedy import Selection
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

# Below this normalized score, an earlier candidate leaves refinement nothing worth its time.
_SETTLED = 1e-7


def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """One candidate for each set of targets that share A and the centers."""
    if not data.plan.vkoga:
        return []
    everyone, candidates = torch.arange(len(data.targets), device="cpu"), []
    best = score_table(earlier, data).amin(0) if earlier else everyone + torch.inf
    for columns in [everyone] if settings.targets.sharing == "all" else correlated_sets(data.fitting):
        part = data.of_columns(columns)
        if best[columns].max() > _SETTLED * part.variance or not Heuristic.SETTLED.is_on:
            candidates.append(two_layer_vkoga(part, settings, for_next_targets(runtime)))
    return candidates


def two_layer_vkoga(data: TrainingData, settings: Settings, runtime: Runtime) -> Candidate:
    """All four steps. A model from init_from gives A and the first centers instead of step 1."""
    if saved := extendable(data, settings):
        learned, given = Hyperparameters.of(saved).on(runtime.device), saved_centers(saved, settings, runtime)
        selection = select_centers(learned, data.fitting, settings, runtime.monitor, given)
    else:
        learned, selection = learn_metric(data, settings, runtime)
    return on_centers(learned, selection, data, settings, runtime, extended_scales(saved, selection))


def learn_metric(
    data: TrainingData, settings: Settings, runtime: Runtime
) -> tuple[Hyperparameters, Selection]:
    """Steps 1 and 2: train a RippaModule. Returns what it learned, and the centers that its hook selected."""
    # Each set of targets trains copies of a user's modules, and the user's own stay as they are.
    modules = {
        role: part for role, part in settings.parts._asdict().items() if isinstance(part, torch.nn.Module)
    }
    settings = settings.with_parts(**copy.deepcopy(modules))
    rippa, monitor = settings.rippa, runtime.monitor
    module = RippaModule(settings, A=pilot_directions(data.fitting, settings, monitor))
    hook = _MonitoredGreedy(data, settings, runtime)
    is_free = settings.metric.structure != "fixed" or settings.warps or settings.has_network
    epochs = rippa.epochs if is_free or rippa.learn_regularization else 0
    callbacks = [RippaCurves(monitor), StepProgress(monitor, "rippa"), hook]
    # A user's loss may be negative, so no value of it means that the fit is exact.
    tolerance = None if settings.parts.loss else rippa.tolerance
    runtime.train(
        "rippa", module, ScaledBatches(data, settings), epochs, rippa.patience, callbacks, tolerance
    )
    return hook.hyperparameters, hook.selection


class _MonitoredGreedy(GreedyCallback):
    """It reports to the run's monitor, which has the progress bar and the loggers."""

    def __init__(self, data: TrainingData, settings: Settings, runtime: Runtime) -> None:
        super().__init__(settings)
        self._data, self._monitor = data, runtime.monitor

    def select(self, learned: Hyperparameters, rows: Rows) -> Selection:
        self.hyperparameters = kernel_by_trial(learned, self._data, self.settings)
        return select_centers(self.hyperparameters, rows, self.settings, self._monitor)
