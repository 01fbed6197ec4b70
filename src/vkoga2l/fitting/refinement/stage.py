"""Running refinement, and keeping its result only if validation prefers it."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import LeastSquares, Split
from vkoga2l.fitting.refinement.projected import ProjectedModule
from vkoga2l.fitting.refinement.widths import WidthsModule
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.settings.fit import Settings

# A start whose relative MSE is below this lives on huge coefficients that cancel. Widths and damping
# upset them, and only solving afresh in each step keeps them.
_NEARLY_EXACT = 1e-6


class Layout(NamedTuple):
    """A model without its coefficients."""

    geometry: Geometry
    centers: Tensor
    widths: Tensor | None = None


def refine(start: Layout, split: Split, settings: Settings, runtime: Runtime) -> Layout:
    """The best layout on validation, which may be the `start`."""
    if not settings.refine.widths and start.widths is None:
        return _projected(start, split, settings, runtime)

    solver, trials = LeastSquares.of(settings), split.for_trials(len(start.centers))

    def trial_error(layout: Layout) -> float:
        return solver.fit(layout.geometry, layout.centers, trials, widths=layout.widths).error

    before = trial_error(start)
    if start.widths is None and before < _NEARLY_EXACT * float(split.judged(4096).y.square().mean()):
        plain = settings.refine.model_copy(update={"widths": False})
        steps = plain.steps_within_passes(plain.sample_rows(len(start.centers)), split.fitting.total)
        # Half as many, as each costs several times as much.
        plain = plain.model_copy(update={"steps_per_epoch": (steps + 1) // 2})
        return _projected(start, split, settings.model_copy(update={"refine": plain}), runtime)
    widened = WidthsModule(*start, before, split, settings, runtime.monitor)
    best = _trained(widened, runtime)
    # Carried coefficients are a little worse than those of least squares, so a loss needs a second look.
    with suppress(FactorizationError, torch.linalg.LinAlgError):
        if best and (widened.reviewed["best_error"] < before or trial_error(best) < before):
            return best
    return start


def _projected(start: Layout, split: Split, settings: Settings, runtime: Runtime) -> Layout:
    module = ProjectedModule(start.geometry, start.centers, split, settings, runtime.monitor)
    return _trained(module, runtime) or start


def _trained(module: ProjectedModule | WidthsModule, runtime: Runtime) -> Layout | None:
    """None if no epoch did better than what the module began with."""
    name, schedule = f"refine-{len(module.moves)}", module.settings
    callbacks = [StepProgress(runtime.monitor, "refine")]
    # A run that diverges keeps the best epoch before that.
    with suppress(FactorizationError):
        runtime.train(name, module, module.batches, schedule.epochs, schedule.patience, callbacks)
    if module.reviewed["best_epoch"] == 0:
        return None
    module.to(runtime.device).restore_best()
    with torch.no_grad():
        geometry, centers = module()
        return Layout(geometry.on(runtime.device), centers, module.widths())
