"""Running the paper's two Lightning classes as a stage of a fit."""

import copy

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from vkoga2l.compat.kernel_trials import kernel_by_trial
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.paper.callback import GreedyCallback
from vkoga2l.fitting.paper.data_module import ScaledBatches
from vkoga2l.fitting.paper.module import RippaModule
from vkoga2l.fitting.strategies.vkoga.curves import RippaCurves
from vkoga2l.fitting.strategies.vkoga.greedy import select_centers
from vkoga2l.fitting.strategies.vkoga.review import ReviewedModule
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings


def learn_metric(
    data: TrainingData, settings: Settings, runtime: Runtime, start: Tensor | None
) -> tuple[Hyperparameters, CenterSet]:
    """Steps 1 and 2: train a RippaModule. Returns what it learned, and the centers that its hook selected."""
    # Each set of targets trains copies of a user's modules, and the user's own stay as they are.
    modules = {
        role: part for role, part in settings.parts._asdict().items() if isinstance(part, torch.nn.Module)
    }
    settings = settings.with_parts(**copy.deepcopy(modules))
    is_reviewed = settings.has_network and data.validation.total
    module = ReviewedModule(settings, start) if is_reviewed else RippaModule(settings, A=start)
    hook = trained("rippa", module, data, runtime, runtime.monitor)
    return hook.hyperparameters, hook.center_set


def trained(
    stage: str, module: RippaModule, data: TrainingData, runtime: Runtime, greedy_monitor: Monitor
) -> GreedyCallback:
    """Train the module as this `stage`, and return its end-of-training hook."""
    settings, rippa, monitor = module.settings, module.settings.rippa, runtime.monitor
    hook = _MonitoredGreedy(data, settings, greedy_monitor)
    is_free = settings.metric.structure != "fixed" or settings.warps or settings.has_network
    epochs = rippa.epochs if is_free or rippa.learn_regularization else 0
    callbacks = [RippaCurves(monitor, stage), StepProgress(monitor, stage), hook]
    # A user's loss may be negative, so no value of it means that the fit is exact.
    tolerance = None if settings.parts.loss else rippa.tolerance
    runtime.train(stage, module, ScaledBatches(data, settings), epochs, rippa.patience, callbacks, tolerance)
    return hook


class _MonitoredGreedy(GreedyCallback):
    """It reports to a monitor, which has the progress bar and the loggers."""

    def __init__(self, data: TrainingData, settings: Settings, monitor: Monitor) -> None:
        super().__init__(settings)
        self._data, self._monitor = data, monitor

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (isinstance(pl_module, ReviewedModule) and pl_module.reviewed["is_dropped"]):
            super().on_fit_end(trainer, pl_module)

    def select(self, learned: Hyperparameters, rows: Rows) -> CenterSet:
        self.hyperparameters = kernel_by_trial(learned, self._data, self.settings)
        return select_centers(self.hyperparameters, rows, self.settings, self._monitor)
