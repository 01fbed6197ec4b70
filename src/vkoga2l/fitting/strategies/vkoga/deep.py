"""The deep first layer as a rival of the linear one."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.selection import score_table
from vkoga2l.fitting.sizing import meets_target
from vkoga2l.fitting.strategies.vkoga.centers import on_centers
from vkoga2l.fitting.strategies.vkoga.review import ReviewedModule
from vkoga2l.fitting.strategies.vkoga.training import trained
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.settings.fit import Settings

# The linear model that the deep layer has to beat gets at most these centers and steps of refinement.
_RIVAL_CENTERS, _RIVAL_STEPS = 500, 45
# A deep layer that has fitted its rows needs only a quarter of the centers, but at least this many.
_FEWEST_CENTERS = 128
# A larger budget gains the linear model less than this factor.
_GAIN_OF_A_BUDGET = 3.0
# The validation rows have chosen the deep layer's epoch, so its errors there are a little too small.
_OPTIMISM = 1.03
# The search for kernels has left next to no error below this normalized score.
_EXACT = 1e-6


def competes(data: TrainingData, settings: Settings) -> bool:
    """Whether the first layer is left to the fit, and there are rows to train and judge a deep one."""
    least = settings.deep.min_rows
    is_open = settings.layer.kind == "auto" and settings.has_open_structure and not settings.chosen_parts
    can_be_judged = data.validation.total > 0 and settings.least_squares.enabled
    return is_open and can_be_judged and least is not None and data.total >= least and Heuristic.DEEP.is_on


def linear_and_deep(
    learned: Hyperparameters,
    center_set: CenterSet,
    data: TrainingData,
    settings: Settings,
    runtime: Runtime,
    earlier: Tensor,
    start: Tensor | None,
) -> list[Candidate]:
    """The candidate of the `learned` linear layer, and that of the deep one unless it falls behind.

    `earlier` holds the best scores so far. A large budget goes to the linear model only if it can still win.
    """
    is_large = len(center_set) > _RIVAL_CENTERS and not settings.greedy.target_error
    if is_large:
        steps = min(settings.refine.steps_per_epoch, _RIVAL_STEPS)
        modest = settings.model_copy(
            update={"refine": settings.refine.model_copy(update={"steps_per_epoch": steps})}
        )
        linear = on_centers(learned, center_set.first(_RIVAL_CENTERS), data, modest, runtime)
    else:
        linear = on_centers(learned, center_set, data, settings, runtime)
    rival, deep = float(torch.minimum(score_table([linear], data)[0], earlier).mean()), []
    if rival > _EXACT * data.variance and not meets_target(linear, settings):
        deep = _deep_candidates(
            data, settings.for_deep_layer(data.fitting.total), runtime, start, _rival_mae(linear, rival)
        )
    if is_large and not (deep and _GAIN_OF_A_BUDGET * score_table(deep, data).mean() < rival):
        linear = on_centers(learned, center_set, data, settings, runtime)
    return [linear, *deep]


def _rival_mae(linear: Candidate, best_score: float) -> float:
    """The linear model's mean absolute error at unseen designs, scaled down to the `best_score` of all."""
    data = linear.data
    folds = BY_GROUP if BY_GROUP in linear.residuals else BY_ROW
    error = float(data.scored_errors(linear.errors(folds), folds).abs().mean())
    share = best_score / float(score_table([linear], data).mean())
    return data.fitting.world.from_first(error) * share**0.5


def _deep_candidates(
    data: TrainingData, settings: Settings, runtime: Runtime, start: Tensor | None, rival: float
) -> list[Candidate]:
    will_be_refined = settings.refines_deep_layer(data.fitting.total)
    if not will_be_refined and not settings.greedy.target_error:
        centers = min(settings.greedy.max_centers, max(_FEWEST_CENTERS, settings.greedy.max_centers // 4))
        settings = settings.model_copy(
            update={"greedy": settings.greedy.model_copy(update={"max_centers": centers})}
        )
    module = ReviewedModule(settings, start, rival, will_be_refined)
    # A run that diverges proposes nothing. The curves of the greedy pass stay those of the linear layer.
    with suppress(FactorizationError, torch.linalg.LinAlgError):
        hook = trained("deep", module, data, runtime, Monitor())
        if not module.reviewed["is_dropped"]:
            candidate = on_centers(hook.hyperparameters, hook.center_set, data, settings, runtime)
            return [replace(candidate, optimism=dict.fromkeys(candidate.residuals, _OPTIMISM))]
    return []
