"""Step 2 of the paper: select centers with VKOGA when the first layer's training ends."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from vkoga2l.errors import InputError
from vkoga2l.fitting.assembly.prediction_errors import PredictionErrors
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.paper.contracts import check_score, check_whole_model
from vkoga2l.fitting.paper.greedy import curves_of, greedy_pass
from vkoga2l.fitting.paper.model import model_on_centers
from vkoga2l.fitting.paper.module import RippaModule
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.loading import Options, paper_settings
from vkoga2l.surrogate import Surrogate


class GreedyCallback(Callback):
    """Runs VKOGA with a RippaModule's first layer when its training ends. `model` is the result.

    Parameters
    ----------
    options : configuration keys that differ from method=paper, as in {"greedy.max_centers": 200}.
    score : a function of the residuals' norms and the power function, each (rows,), to scores. The row with
        the largest becomes the next center. It takes the place of greedy.rule.
    """

    _errors: PredictionErrors | None = None

    def __init__(
        self, options: Options = None, *, score: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> None:
        self.settings = paper_settings(options).with_parts(score=score)
        check_score(self.settings)
        self._model: Surrogate | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, RippaModule):
            raise InputError("GreedyCallback needs the A of a RippaModule")
        check_whole_model(pl_module)

    # Unlike on_train_end, this also runs when there was no epoch to do.
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, RippaModule) and pl_module.rows
        pl_module.restore_best()
        self._rows, self._model = pl_module.rows, None
        self._may_memorize = pl_module.settings.has_network
        self.hyperparameters = pl_module.hyperparameters()
        self.center_set = self.select(self.hyperparameters, self._rows.data.fitting)
        for logger in trainer.loggers:
            for size, values in curves_of(self.center_set).items():
                logger.log_metrics(values, size)

    def select(self, learned: Hyperparameters, rows: Rows) -> CenterSet:
        return greedy_pass(learned, rows, self.settings)

    @property
    def indices(self) -> np.ndarray:
        """The centers' rows in the training set, in the order in which they were chosen."""
        self._check_fitted()
        return self._rows.indices_of(self.center_set.ids)

    @property
    def model(self) -> Surrogate:
        """As from `vkoga2l.load`: it predicts in the units of y, saves and exports."""
        self._check_fitted()
        if self._model is None:
            if self._may_memorize and not self._rows.has_unseen_rows:
                warnings.warn(
                    "The first layer has seen all rows, so the error bars may be too narrow. "
                    "Give trainer.fit a DataLoader of validation rows to fit them to.",
                    stacklevel=2,
                )
            self._model = model_on_centers(
                self.hyperparameters, self.center_set, self._rows.data, self.settings
            )
        return self._model

    def _check_fitted(self) -> None:
        if not hasattr(self, "center_set"):
            raise InputError("GreedyCallback has centers and a model only after trainer.fit")

    # After the fit, trainer.validate and trainer.test also report the errors of the model.
    def on_validation_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.state.fn != "fit" and hasattr(self, "center_set"):
            predictor = self.model._fitted().predictor
            if self._errors is None:
                self._errors = PredictionErrors(predictor, pl_module.device, trainer.world_size > 1)
            self._errors.update(*pl_module.unscaled_batch)  # type: ignore[misc]

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._errors is not None:
            prefix = "test" if trainer.testing else "val"
            pl_module.log_dict({f"{prefix}/{name}": value for name, value in self._errors.summary().items()})
            self._errors = None

    on_test_batch_start = on_validation_batch_start  # type: ignore[assignment]
    on_test_epoch_end = on_validation_epoch_end
