"""The rows that A is learned from, in mini-batches."""

from typing import Any

import torch

from vkoga2l.data.dataset import from_arrays
from vkoga2l.engine.batches import Batches, stacked
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.preparation import prepare
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.loading import Options, paper_settings
from vkoga2l.surrogate import as_array_if_tensor


class TensorDataModule(Batches):
    """Scales X (rows, inputs) and y (rows,) or (rows, targets), and shuffles them into batches.

    `options` are configuration keys that differ from method=paper, as in {"rippa.batch_size": 128}.
    """

    def __init__(self, X: Any, y: Any, options: Options = None, *, _monitor: Monitor | None = None) -> None:
        self.settings, self.monitor = paper_settings(options), _monitor or Monitor()
        # The pipeline has prepared its rows already.
        if isinstance(X, Rows):
            self.rows = X
        else:
            dataset = from_arrays(as_array_if_tensor(X), as_array_if_tensor(y))
            runtime = Runtime(torch.device("cpu"), monitor=self.monitor)
            self.data = prepare(dataset, self.settings, runtime)
            self.rows = self.data.fitting
        rippa = self.settings.rippa
        super().__init__(
            *stacked(self.rows, rippa.batch_size, rippa.stack, rippa.steps_per_epoch, self.settings.seed)
        )
