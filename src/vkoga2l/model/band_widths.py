"""How wide a model's 95% band is over the training range. Charts and sentences both use it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from vkoga2l.model.predictive import Predictive
from vkoga2l.model.saved_model import SavedModel

_POINTS, _BINS, _TELLING_INPUTS = 400, 8, 3
# Widths are shares of the predictions where those differ by this factor.
_DECADES = 100


@dataclass(frozen=True)
class BandWidths:
    """The widths of one target's band at random designs."""

    x: Tensor  # The encoded designs.
    values: np.ndarray  # (designs, inputs)
    widths: np.ndarray
    is_relative: bool  # Whether the widths are percentages of the predictions.
    is_category: list[bool]  # For each input.

    @classmethod
    def of(cls, saved: SavedModel, target: int) -> "BandWidths":
        x, predictor = random_rows(saved, _POINTS), saved.predictor.only(torch.tensor([target], device="cpu"))
        low, high = Predictive(predictor).interval(x, 0.95)[:, :, 0].numpy().T
        mean = predictor.mean(x)[:, 0].numpy()
        is_relative = bool(0 < _DECADES * mean.min() <= mean.max())
        widths = 100 * (high - low) / mean if is_relative else high - low
        is_category = [bool(column.levels) for column in saved.schema.inputs]
        return cls(x, by_input(saved, x.numpy()), widths, is_relative, is_category)

    @property
    def telling_inputs(self) -> list[int]:
        """The numbers of the inputs that the width follows most."""
        return most_telling(self.is_category, self.values, rankdata(self.widths))

    def along(self, number: int) -> tuple[list[np.ndarray], np.ndarray]:
        """The values of one input in each of its bins, and the median width in each."""
        members = _bins(self.is_category[number], self.values[:, number])
        medians = np.array([np.median(self.widths[rows]) for rows in members])
        return [self.values[rows, number] for rows in members], medians


def values_at(saved: SavedModel, places: Tensor) -> Tensor:
    """Encoded rows at `places` from 0 to 1 in the range, by the logarithm where the model takes one."""
    scales = saved.predictor.leading().scaling.asinh_scales
    values = torch.lerp(saved.low, saved.high, places)
    if scales is None:
        return values
    low, high = (torch.asinh(end / scales) for end in (saved.low, saved.high))
    return torch.where(scales > 0, scales * torch.lerp(low, high, places).sinh(), values)


def random_rows(saved: SavedModel, count: int) -> Tensor:
    """(count, d): the same encoded rows at each call, spread evenly over the training range."""
    places = torch.from_numpy(np.random.default_rng(0).random((count, saved.schema.width)))
    rows = values_at(saved, places)
    for column, span in zip(saved.schema.inputs, saved.schema.spans, strict=True):
        if column.levels:
            drawn = places[:, span] * saved.high[span]
            rows[:, span] = (drawn == drawn.amax(1, keepdim=True)).to(rows.dtype)
    return rows


def by_input(saved: SavedModel, x: np.ndarray) -> np.ndarray:
    """(rows, inputs), from encoded rows. A category gives the number of its level."""
    columns = zip(saved.schema.inputs, saved.schema.spans, strict=True)
    return np.column_stack(
        [x[:, span].argmax(1) if column.levels else x[:, span.start] for column, span in columns]
    )


def _bins(is_category: bool, values: np.ndarray) -> np.ndarray:
    """(bins, rows): which rows each bin of one input holds."""
    numbers = values if is_category else (rankdata(values, "min") - 1) * _BINS // len(values)
    return numbers == np.unique(numbers)[:, None]


def most_telling(is_category: list[bool], values: np.ndarray, outcome: np.ndarray) -> list[int]:
    """The numbers of the inputs whose bins explain most of the variance of the `outcome`."""
    bins, outcome = map(_bins, is_category, values.T), outcome - outcome.mean()
    explained = np.array([((members @ outcome) ** 2 / members.sum(1)).sum() for members in bins])
    return np.argsort(-explained, kind="stable")[:_TELLING_INPUTS].tolist()
