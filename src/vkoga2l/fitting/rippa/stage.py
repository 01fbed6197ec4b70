"""The Lightning stage that learns A, with the greedy pass as its end-of-training hook."""

from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.rippa.curves import log_geometry
from vkoga2l.fitting.rippa.data_module import TensorDataModule
from vkoga2l.fitting.rippa.end_of_training import GreedyCallback
from vkoga2l.fitting.rippa.module import RippaModule
from vkoga2l.numerics.rows import Rows


def learn_first_layer(
    start: Geometry, learned: bool, rows: Rows, greedy: GreedyCallback, runtime: Runtime
) -> None:
    """A `learned` start goes straight to the hook."""
    settings, monitor = greedy.settings, runtime.monitor
    module = RippaModule(settings, _start=start)
    data = TensorDataModule(rows, None, settings, _monitor=monitor)
    # Epoch 0, unless a search has logged its trials: then its choice comes last.
    log_geometry(monitor, start, max(monitor.history["rippa/regularization"], default=-1) + 1)
    free = start.structure != "fixed" or start.embedding.warp or settings.rippa.learn_regularization
    epochs = settings.rippa.epochs if free and not learned else 0
    callbacks = [StepProgress(monitor, "rippa"), greedy]
    runtime.train("rippa", module, data, epochs, settings.rippa.patience, callbacks, settings.rippa.tolerance)
