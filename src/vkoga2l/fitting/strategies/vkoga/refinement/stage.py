"""Running refinement, and keeping its result only if validation prefers it."""

from contextlib import suppress

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.strategies.vkoga.refinement.local_scales import LocalScalesModule
from vkoga2l.fitting.strategies.vkoga.refinement.projection import ProjectionModule
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.settings.fit import Settings

# A start whose relative MSE is below this lives on huge coefficients that cancel. Local length scales and
# damping upset them, and only solving afresh in each step keeps them.
_NEARLY_EXACT = 1e-6


def refine(start: InducingPoints, data: TrainingData, settings: Settings, runtime: Runtime) -> InducingPoints:
    """Step 3: move the inducing points by gradient descent. Returns the best ones on validation."""
    trials, is_local = data.for_trials(len(start.centers)), start.inverse_scales is not None
    if not (settings.refine.widths or is_local):
        return _trained(ProjectionModule(start, data, settings, runtime.monitor), runtime) or start
    before = SparsePosterior(start, trials, settings).validation_mse
    if (
        not is_local
        and before < _NEARLY_EXACT * float(data.scored.y.square().mean())
        and Heuristic.PROJECTION.is_on
    ):
        plain = settings.refine.model_copy(update={"widths": False})
        steps = plain.steps_within_passes(plain.sample_rows(len(start.centers)), data.fitting.total)
        # Half as many, as each costs several times as much.
        plain = plain.model_copy(update={"steps_per_epoch": (steps + 1) // 2})
        return refine(start, data, settings.model_copy(update={"refine": plain}), runtime)
    module = LocalScalesModule(start, before, data, settings, runtime.monitor)
    best = _trained(module, runtime)
    # Carried coefficients are a little worse than those of least squares, so a loss needs a second look.
    with suppress(FactorizationError, torch.linalg.LinAlgError):
        if best and (
            module.reviewed["best_error"] < before
            or SparsePosterior(best, trials, settings).validation_mse < before
        ):
            return best
    return start


def _trained(module: ProjectionModule | LocalScalesModule, runtime: Runtime) -> InducingPoints | None:
    """The result of the best epoch, or None if none did better than what the module began with."""
    name, schedule = f"refine-{len(module.moves)}", module.settings
    if module.start.embedding.network:
        name += "-network"
    callbacks = [StepProgress(runtime.monitor, "refine")]
    # A run that diverges keeps the best epoch before that.
    with suppress(FactorizationError):
        runtime.train(name, module, module.batches, schedule.epochs, schedule.patience, callbacks)
    if module.reviewed["best_epoch"] == 0:
        return None
    module.to(runtime.device).restore_best()
    with torch.no_grad():
        points = module()
    return points._replace(hyperparameters=points.hyperparameters.on(runtime.device))
