"""Judging a network as the first layer on validation rows. It can memorize the rows that its loss sees."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from vkoga2l.fitting.folds import BY_ROW
from vkoga2l.fitting.layers.deep import DeepLayer
from vkoga2l.fitting.paper.module import RippaModule
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION, NewtonBasis, NormalEquations
from vkoga2l.settings.fit import Settings

# The trial model of a review: its centers, the rows that they are picked from, and the rows that it fits.
_CENTERS, _CANDIDATES, _ROWS = 160, 1000, 4000
_NOISE_FACTORS = (1e-3, 0.03, 1.0, 30.0)
# The running average of the weights renews itself so many times in an epoch.
_RENEWALS = 6
# A deep layer decays by the learning rate times this over the rows, as a prior counts less with more rows.
_PRIOR_ROWS, _LARGEST_DECAY = 4000, 0.1
# Few validation rows give a noisy error, so an earlier epoch must win by this factor for each epoch.
_DISCOUNT = 0.965
# After this epoch, the rest of the training may still gain the second factor. A review's small model may
# be behind by the third and draw level in the end.
_FIRST_VERDICT, _CATCHING_UP, _LEVEL = 2, 2.5, 1.05
# The share of its error that a layer keeps over two epochs if it has stalled, and the error of a noisy table
# in deviations of the target.
_STALLED, _NOISY = 0.95, 0.25
# Refinement takes a layer about as far as this many times its epochs would.
_EPOCHS_OF_REFINEMENT = 4


class ReviewedModule(RippaModule):
    """After each epoch, it fits a small model on the averaged weights, and keeps those of the best epoch.

    Errors are mean absolute ones on the validation rows, where a single row can decide the MSE.
    A `rival` is the error of another model. Training stops once beating that is out of reach,
    even with the refinement that follows if the layer `will_be_refined`.
    """

    def __init__(
        self, options: Settings, A: Any = None, rival: float | None = None, will_be_refined: bool = False
    ) -> None:
        super().__init__(options, A=A)
        self.rival, self.will_be_refined = rival, will_be_refined
        self.reviewed.update(errors=[], average=[], is_dropped=False)

    def on_train_start(self) -> None:
        self._weights = [values.detach() for values in self.parameters()]
        earlier = self.reviewed["average"] or self._weights
        self.reviewed["average"] = [values.to(self.device, copy=True) for values in earlier]

    def on_train_batch_end(self, *_: Any) -> None:
        assert self.rows is not None
        if isinstance(self.layer, DeepLayer):
            rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            self.layer.network.decay_(min(rate * _PRIOR_ROWS / self.rows.data.fitting.total, _LARGEST_DECAY))
        share = min(1.0, _RENEWALS / self.trainer.num_training_batches)
        torch._foreach_lerp_(self.reviewed["average"], self._weights, share)

    def watched_loss(self, epoch_loss: Tensor) -> float:
        """The validation error of a small model."""
        with self._averaged():
            error = self._validation_mae()
            watched = error * _DISCOUNT**self.current_epoch
            self.remember_if_best(watched, self.current_epoch + 1)
        self.reviewed["errors"].append(error)
        self.log("deep/validation_mae", error)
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
        if rival > _NOISY * self.rows.data.variance**0.5:
            return True
        if self.will_be_refined:
            # The error falls like a power of the epochs, which so many validation rows can tell.
            power = math.log(errors[0] / best) / math.log(len(errors))
            return best * (len(errors) / (_EPOCHS_OF_REFINEMENT * epochs)) ** power > _LEVEL * rival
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
    def _validation_mae(self) -> float:
        assert self.rows is not None
        data, learned = self.rows.data, self.hyperparameters()
        rows, validation = learned.embed(data.fitting.gathered(_ROWS)), learned.embed(data.scored)
        start = CenterSet.through(learned.kernel, learned.regularization, rows.x[:0], rows.y[:0])
        centers = select_exactly(start, rows.gathered(_CANDIDATES), Rule(beta=1), _CENTERS).centers
        basis = NewtonBasis(learned.kernel, centers)
        noises = [max(factor * learned.regularization, LEAST_REGULARIZATION) for factor in _NOISE_FACTORS]
        equations = NormalEquations.over(basis, [rows])
        noise = equations.best_regularization(basis, validation, noises, fitted=False)[0]
        predicted = basis.translates.combine(validation.x, basis.whitener @ equations.solve(noise).weights)
        errors = data.scored_errors(validation.y - predicted, BY_ROW)
        return data.fitting.world.from_first(float(errors.abs().mean()))
