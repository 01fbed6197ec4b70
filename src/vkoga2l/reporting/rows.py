"""The rows that a report shows, each predicted by a model that had not seen it."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch

from vkoga2l.data.dataset import Dataset
from vkoga2l.model.predictor import Predictor

# Up to this many training rows, the test rows alone are too few to judge by.
_FEW_ROWS = 1000
_KEPT_CELLS = 4_000_000
_GRADIENT_ROWS = 150
_BLOCK_ROWS = 4096


def some_of(count: int, most: int) -> np.ndarray:
    """Ascending indices of a seeded sample."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


@dataclass(frozen=True)
class HeldOutRows:
    x: np.ndarray
    y: np.ndarray
    predicted: np.ndarray
    numbers: np.ndarray  # In their file.
    is_test: np.ndarray  # The others are training rows, predicted while held out.
    counts: np.ndarray  # How many rows of the file each stands for.

    def __len__(self) -> int:
        return len(self.x)

    def at(self, indices: np.ndarray) -> "HeldOutRows":
        """The rows at `indices`."""
        return HeldOutRows(*(getattr(self, field.name)[indices] for field in fields(self)))

    @cached_property
    def errors(self) -> np.ndarray:
        """NaN where a target is missing or has no held-out prediction."""
        return self.predicted - self.y

    @cached_property
    def spread(self) -> np.ndarray:
        """Each target's standard deviation, or one if it has none."""
        std = np.ma.masked_invalid(self.y).std(0).filled(0)
        return np.where(std > 0, std, 1)

    def worst(self, count: int) -> list[tuple[int, int]]:
        """Indices of the rows with the largest errors for their target's spread, each with that target."""
        misses = np.nan_to_num(np.abs(self.errors) / self.spread, nan=-1)
        largest = misses.max(1)
        indices = np.argsort(-largest, kind="stable")[:count]
        return [(int(row), int(misses[row].argmax())) for row in indices if largest[row] >= 0]


@dataclass(frozen=True)
class GradientRows:
    x: np.ndarray
    jacobian: np.ndarray
    are_test: bool

    @classmethod
    def of(cls, dataset: Dataset) -> "GradientRows | None":
        """A sample of the rows with given gradients, if there are any. Test rows are preferred."""
        sources = (dataset.x_test, dataset.jacobian_test, True), (dataset.x, dataset.jacobian, False)
        for x, jacobian, are_test in sources:
            if jacobian is not None and len(rows := np.flatnonzero(np.isfinite(jacobian).any((1, 2)))):
                rows = rows[some_of(len(rows), _GRADIENT_ROWS)]
                return cls(x[rows], jacobian[rows], are_test)
        return None


@dataclass(frozen=True)
class FailedRuns:
    x: np.ndarray  # The inputs of a sample of them.
    count: int
    numbers: np.ndarray | None = None  # The number of each in its file.


class KeptRows:
    """What the report needs of a data set, so that the rest can be freed before the fit."""

    def __init__(self, dataset: Dataset) -> None:
        count, tested = len(dataset.x), len(dataset.x_test)
        numbers, test_numbers = dataset.row_numbers, dataset.test_row_numbers
        if numbers is None or test_numbers is None:
            numbers, test_numbers = np.arange(count) + 1, np.arange(tested) + 1 + count
        room = max(_FEW_ROWS, _KEPT_CELLS // (dataset.x.shape[1] + dataset.y.shape[1]))
        self._indices = indices = some_of(count, room if count <= _FEW_ROWS or not tested else 0)
        counts = np.ones(count) if dataset.counts is None else dataset.counts
        test_counts = np.ones(tested) if dataset.test_counts is None else dataset.test_counts
        self._training = dataset.x[indices], dataset.y[indices], numbers[indices], counts[indices]
        self._test = dataset.x_test, dataset.y_test, test_numbers, test_counts
        self.gradients = GradientRows.of(dataset)
        self.sample = dataset.x[some_of(count, _FEW_ROWS)]
        self.failed = None
        if (failed := dataset.x_failed) is not None:
            some = failed[some_of(len(failed), _FEW_ROWS)]
            self.failed = FailedRuns(some, len(failed), dataset.failed_row_numbers)
        self.has_groups = dataset.groups is not None

    def held_out(self, predictor: Predictor, indices: np.ndarray, predictions: np.ndarray) -> HeldOutRows:
        """The test rows, and the kept ones among the training rows at `indices`, which have `predictions`."""
        _, kept, known = np.intersect1d(self._indices, indices, return_indices=True)
        x, y, numbers, counts = (
            np.concatenate([test, training[kept]]) if len(kept) else test
            for test, training in zip(self._test, self._training, strict=True)
        )
        tested, predicted = len(self._test[0]), np.empty_like(y)
        for start in range(0, tested, _BLOCK_ROWS):
            block = slice(start, min(start + _BLOCK_ROWS, tested))
            predicted[block] = predictor.mean(torch.from_numpy(x[block])).numpy()
        predicted[tested:] = predictions[known]
        return HeldOutRows(x, y, predicted, numbers, np.arange(len(x)) < tested, counts)
