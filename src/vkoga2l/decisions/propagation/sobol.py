"""Sobol's indices of a model, for independent inputs that are uniform within their ranges."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.propagation.scenarios import scenarios, target_blocks
from vkoga2l.decisions.space import Space
from vkoga2l.model.input_rules import relation_text
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.input_limits import spread_places
from vkoga2l.problem.ranges import Bounds, values_at
from vkoga2l.problem.space_filling import check_whole
from vkoga2l.wording import listed, shown

# Independent scrambles give the sampling error, which the formula for random points would overstate.
_REPEATS = 8
# A point takes a row for each input, so the points fall to their least as the inputs pass a hundred.
_POINTS, _CELLS = (128, 2048), 2**25
_T_SCORE = 2.36
# The draws take fewer points, and fewer still where there are many inputs and targets.
_DRAWS, _DRAWN_POINTS, _DRAWN_CELLS = 200, (64, 1024), 2**17
_MUCH_UNEXPLAINED = 0.2
_MOST_NAMED = 5
# The largest value over the smallest, from which an input is often meant to be spread in the logarithm.
_DECADES = 30


@dataclass(frozen=True)
class SobolIndices:
    """The shares of each target's variance that each input causes. Every array is (targets, inputs).

    Attributes
    ----------
    first, total : the model's first-order indices, and its total indices, which include interactions.
    first_error, total_error : their standard errors of sampling, which leave out the model's error.
    first_interval, total_interval : the lower and upper ends of 95% intervals that include the model's error.
    ranges : the range that was used for each input, as it is written on the command line.
    notices : sentences on what makes the indices doubtful.
    """

    first: np.ndarray
    total: np.ndarray
    first_error: np.ndarray
    total_error: np.ndarray
    first_interval: tuple[np.ndarray, np.ndarray]
    total_interval: tuple[np.ndarray, np.ndarray]
    ranges: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict) -> None:
        # A pickle from the release with model format 2 knows nothing of the model's error.
        unknown = np.zeros_like(state["first"]), np.ones_like(state["first"])
        vars(self).update(
            {"first_interval": unknown, "total_interval": unknown, "ranges": {}, "notices": []} | state
        )


def sobol(saved: SavedModel, bounds: Bounds, seed: int, target: int | None = None) -> SobolIndices:
    """The indices of every target, or of `target` alone."""
    check_whole("the seed", seed, 0)
    space, numbers = Space.of(saved, bounds), range(len(saved.schema.targets)) if target is None else [target]
    predictive = saved.predictive.only(torch.tensor(numbers, device="cpu"))
    inputs = len(space.ranges)
    points = int(np.clip(2 ** ((_CELLS // (inputs + 2) ** 2).bit_length() - 1), *_POINTS))
    samples = [_SaltelliSample.of(space, points, [seed, number]) for number in range(_REPEATS)]
    points = int(np.clip(_DRAWN_CELLS // ((inputs + 2) * len(saved.schema.targets)), *_DRAWN_POINTS))
    drawn, blocks = _SaltelliSample.of(space, points, [seed, _REPEATS]), []
    for part, its_numbers in target_blocks(predictive, numbers):
        spread, mean = torch.std_mean(torch.stack([_estimate(part, sample) for sample in samples]), 0)
        changes = _model_error(
            part, scenarios(part, saved.rows, drawn, _DRAWS, seed, its_numbers, False), drawn
        )
        blocks.append(np.stack([mean.numpy(), spread.numpy(), *np.quantile(changes, [0.025, 0.975], axis=0)]))
    indices, spreads, below, above = np.concatenate(blocks, 2)
    errors, unexplained = spreads / _REPEATS**0.5, _unexplained(predictive, drawn.part(0))
    low = (indices - np.hypot(below.clip(max=0), _T_SCORE * errors)).clip(0, 1)
    high = (indices + np.hypot(above.clip(min=0), _T_SCORE * errors)).clip(0, 1)
    return SobolIndices(
        indices[0].clip(0, 1),
        indices[1].clip(0, 1),
        errors[0],
        errors[1],
        (low[0], high[0]),
        (low[1], high[1]),
        {bound.name: str(bound) for bound in space.ranges},
        _about_inputs(saved, space) + _about_the_fit([saved.schema.targets[n] for n in numbers], unexplained),
    )


@dataclass(frozen=True)
class _SaltelliSample:
    """Saltelli's sample. Its parts are the points a and b, and then a with one input at a time from b.

    Its encoded rows are made on demand, since all of them take memory in the square of the inputs.
    """

    space: Space
    a: np.ndarray  # Values (points, inputs).
    b: np.ndarray

    @classmethod
    def of(cls, space: Space, points: int, seed: Sequence[int]) -> "_SaltelliSample":
        a, b = np.hsplit(spread_places(2 * len(space.ranges), points, seed), 2)
        return cls(space, values_at(space.ranges, a), values_at(space.ranges, b))

    def __len__(self) -> int:
        return len(self.a) * (len(self.space.ranges) + 2)

    def __getitem__(self, rows: Tensor) -> Tensor:
        parts, points = np.divmod(rows.numpy(), len(self.a))
        is_from_b = (parts[:, None] == 1) | (parts[:, None] == 2 + np.arange(len(self.space.ranges)))
        return self.space.encoded(np.where(is_from_b, self.b[points], self.a[points]))

    def part(self, number: int) -> Tensor:
        """The encoded rows of one part."""
        return self[number * len(self.a) + torch.arange(len(self.a), device="cpu")]


def _indices(at_a: Tensor, at_b: Tensor, mixed: Iterable[Tensor]) -> Tensor:
    """(…, 2, targets, inputs), by Saltelli's and Jansen's formulas, from values (…, points, targets)."""
    variance, mean = torch.var_mean(torch.cat([at_a, at_b], -2), -2, correction=0)
    changes, centered = (values - at_a for values in mixed), at_b - mean[..., None, :]
    parts = [torch.stack([(centered * one).mean(-2), one.square().mean(-2) / 2], -2) for one in changes]
    # A target that varies only by rounding has no shares.
    varies, variance = (one[..., None, :, None] for one in (variance > (1e-14 * mean).square(), variance))
    return torch.where(varies, torch.stack(parts, -1) / variance, 0)


def _estimate(predictive: Predictive, sample: _SaltelliSample) -> Tensor:
    """(2, targets, inputs): the indices of the predictions, from one scramble."""
    values = (
        predictive.predictor.mean(sample.part(number)) for number in range(len(sample.space.ranges) + 2)
    )
    return _indices(next(values), next(values), values)


def _model_error(predictive: Predictive, draws: Iterable[Tensor], sample: _SaltelliSample) -> np.ndarray:
    """(draws, 2, targets, inputs): each draw's indices minus those of the predictions."""
    indices = np.empty((_DRAWS, 2, predictive.target_count, len(sample.space.ranges)))
    done = 0
    for chunk in draws:
        at_a, at_b, *mixed = predictive.transform.from_standard(chunk).split(len(sample.a), 1)
        indices[done : done + len(chunk)] = _indices(at_a, at_b, mixed).nan_to_num(0.0).numpy()
        done += len(chunk)
    return indices[1:] - indices[0]


def _unexplained(predictive: Predictive, x: Tensor) -> Tensor:
    """(q,): the share of each target's variance at encoded rows that the model leaves unexplained."""
    # The median, as a few wide bars at the edges would otherwise decide.
    mean, *_, total = predictive.moments(x)
    errors = total.median(0).values
    return (errors / (errors + mean.var(0))).nan_to_num(0.0)


def _about_inputs(saved: SavedModel, space: Space) -> list[str]:
    names, ranges = saved.schema.feature_names, dict(zip(space.firsts, space.ranges, strict=True))
    notices = [
        f"{shown(names[first])} and {shown(names[second])} move together in the training rows (rank "
        f"correlation {correlation:.2f}), so the split between their shares is arbitrary. "
        "Add runs in which they differ."
        for first, second, correlation in saved.rules.correlated
        if ranges[first].count > 1 and ranges[second].count > 1
    ]
    if (more := len(notices) - _MOST_NAMED) > 0:
        notices[_MOST_NAMED:] = [f"{more} more pairs of inputs move together."]
    notices += [
        f"All training rows keep {relation_text(relation, names)}, but the indices vary these inputs "
        "independently, so the split between their shares is arbitrary."
        for relation in (
            [] if saved.rules.relations is None else saved.rules.relations.tolist()[:_MOST_NAMED]
        )
    ]
    wide = [
        bound.name
        for number, bound in enumerate(space.ranges)
        if not (saved.ranges or number in space.given)
        and bound.kind == "number"
        and 0 < _DECADES * bound.low < bound.high
    ]
    if wide and saved.predictor.leading().scaling.asinh_scales is not None:
        notices.append(
            f"The ranges of {listed(wide)} span decades, and were taken as linear. If you mean "
            "logarithmic ones, give them as NAME=LOW:HIGH:log, or use --study."
        )
    return notices


def _about_the_fit(targets: list[str], unexplained: Tensor) -> list[str]:
    poor = [n for n in unexplained.argsort(descending=True).tolist() if unexplained[n] > _MUCH_UNEXPLAINED]
    notices = [
        f"The model leaves about {unexplained[n]:.0%} of the variance of {shown(targets[n])} unexplained "
        "in these ranges, so a small index does not rule an input out. "
        "More runs would help, unless that share is noise."
        for n in poor[:_MOST_NAMED]
    ]
    if len(poor) > _MOST_NAMED:
        notices.append(f"The same holds for {len(poor) - _MOST_NAMED:,} more targets.")
    return notices
