"""Judging a network as the first layer on validation rows. It can memorize the rows that its loss sees."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from vkoga2l.fitting.paper.module import RippaModule
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION, NewtonBasis, NormalEquations
from vkoga2l.settings.fit import Settings

# The trial model of a review: its centers, the rows that they are picked from, and the rows that it fits.
_CENTERS, _CANDIDATES, _ROWS = 256, 2000, 4000
_NOISE_FACTORS = (1e-3, 0.03, 1.0, 30.0)
# The running average of the weights renews itself so many times in an epoch.
_RENEWALS = 6
# Few validation rows give a noisy error, so an earlier epoch must win by this factor for each epoch.
_DISCOUNT = 0.93
# After this epoch, the rest of the training may still gain the second factor. A review's small model may
# be behind by the third and draw level in the end.
_FIRST_VERDICT, _CATCHING_UP, _LEVEL = 2, 6.0, 1.1
# The share of its error that a layer keeps over two epochs if it has stalled, and the nmse of a noisy table.
_STALLED, _NOISY = 0.9, 0.1


class ReviewedModule(RippaModule):
    """After each epoch, it fits a small model on the averaged weights, and keeps those of the best epoch.

    A `rival` is the validation MSE of another model. Training stops once beating that is out of reach.
    """

    def __init__(self, options: Settings, A: Any = None, rival: float | None = None) -> None:
        super().__init__(options, A=A)
        self.rival = rival
        self.reviewed.update(errors=[], average=[], is_dropped=False)

    def on_train_start(self) -> None:
        self._weights = [values.detach() for values in self.parameters()]
        earlier = self.reviewed["average"] or self._weights
        self.reviewed["average"] = [values.to(self.device, copy=True) for values in earlier]

    def on_train_batch_end(self, *_: Any) -> None:
        share = min(1.0, _RENEWALS / self.trainer.num_training_batches)
        torch._foreach_lerp_(self.reviewed["average"], self._weights, share)

    def watched_loss(self, epoch_loss: Tensor) -> float:
        """The validation MSE of a small model."""
        with self._averaged():
            error = self._validation_mse()
            watched = error * _DISCOUNT**self.current_epoch
            self.remember_if_best(watched, self.current_epoch + 1)
        self.reviewed["errors"].append(error)
        self.log("deep/validation_mse", error)
        if self.rival is not None and self._is_out_of_reach(self.rival) and Heuristic.DEEP_DROP.is_on:
            self.reviewed["is_dropped"] = self.trainer.should_stop = True
        return watched

    def _is_out_of_reach(self, rival: float) -> bool:
        """Whether the layer is too far behind for the epochs that are left, or is behind and has stalled."""
        assert self.rows is not None
        errors, epochs = self.reviewed["errors"], self.trainer.max_epochs or 0
        if not _FIRST_VERDICT <= len(errors) < epochs or (best := min(errors)) < rival:
            return False
        # Most of so large an error is noise, which a deep layer can only memorize.
        if rival > _NOISY * self.rows.data.variance:
            return True
        if len(errors) > _FIRST_VERDICT + 1 and best > _STALLED * min(errors[:-2]):
            return best > _LEVEL * rival
        return best > _LEVEL * rival * _CATCHING_UP ** ((epochs - len(errors)) / (epochs - _FIRST_VERDICT))

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        """The steps scatter the weights around their average, which has about half the error."""
        latest = [values.clone() for values in self._weights]
        torch._foreach_copy_(self._weights, self.reviewed["average"])
        yield
        torch._foreach_copy_(self._weights, latest)

    @torch.no_grad()
    def _validation_mse(self) -> float:
        assert self.rows is not None
        data, learned = self.rows.data, self.hyperparameters()
        rows, validation = learned.embed(data.fitting.gathered(_ROWS)), learned.embed(data.scored)
        start = CenterSet.through(learned.kernel, learned.regularization, rows.x[:0], rows.y[:0])
        centers = select_exactly(start, rows.gathered(_CANDIDATES), Rule(beta=1), _CENTERS).centers
        basis = NewtonBasis(learned.kernel, centers)
        noises = [max(factor * learned.regularization, LEAST_REGULARIZATION) for factor in _NOISE_FACTORS]
        error = NormalEquations.over(basis, [rows]).best_regularization(
            basis, validation, noises, fitted=False
        )[1]
        return data.fitting.world.from_first(error)
