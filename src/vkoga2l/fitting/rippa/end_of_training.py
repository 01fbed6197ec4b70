"""The end-of-training hook: once A is learned, the greedy pass picks the centers."""

from collections.abc import Callable

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.greedy_pass import Given, GreedyPass
from vkoga2l.fitting.packing import finish
from vkoga2l.fitting.rippa.module import RippaModule
from vkoga2l.fitting.sizing import ModelBuilder
from vkoga2l.settings.loading import Options, paper_settings
from vkoga2l.surrogate import Surrogate

# Centers that are going to move need not be picked from more rows than this.
_ROWS_BEFORE_REFINING = 50_000


class GreedyCallback(Callback):
    """Runs VKOGA with a RippaModule's A when its training ends. `model` is the result.

    `options` are configuration keys that differ from method=paper, as in {"greedy.max_centers": 200}.
    """

    def __init__(
        self,
        options: Options = None,
        *,
        _given: Given | None = None,
        _adjust: Callable[[Geometry], Geometry] | None = None,
    ) -> None:
        self.settings, self._adjust = paper_settings(options), _adjust
        self._pass = GreedyPass(self.settings.greedy, self.settings.blocks, _given)
        self._model: Surrogate | None = None

    # Unlike on_train_end, this also runs when there was no epoch to do.
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, RippaModule):
            raise InputError("GreedyCallback needs the A of a RippaModule")
        pl_module.restore_best()
        self.geometry = self._adjust(pl_module.geometry()) if self._adjust else pl_module.geometry()
        rows = pl_module.rows
        if self.settings.refines and self.settings.refine.widths:
            rows = rows.sample(max(_ROWS_BEFORE_REFINING, 16 * self.settings.greedy.max_centers))
        self.selection = self._pass.run(self.geometry, rows, pl_module.monitor)
        self._data, self._model = trainer.datamodule, None  # type: ignore[attr-defined]

    @property
    def model(self) -> Surrogate:
        """As from `vkoga2l.load`: it predicts in the units of y, saves and exports."""
        if not hasattr(self, "selection"):
            raise InputError("GreedyCallback has a model only after trainer.fit")
        if self._model is None:
            prepared = self._data.prepared
            runtime = Runtime(self.selection.centers.device, monitor=self._data.monitor)
            builder = ModelBuilder(self.geometry, self.selection, prepared.split, self.settings, runtime)
            variance = prepared.units.variance(torch.arange(len(prepared.schema.targets), device="cpu"))
            member = builder.member(builder.within_budget(variance), prepared.units.scaling)
            self._model = Surrogate(finish(member, prepared, self.settings.method))
        return self._model
