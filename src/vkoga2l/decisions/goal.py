"""What is wanted of the targets: one to make small or large, and limits on any."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.decisions.space import position_of
from vkoga2l.errors import InputError
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.calibration import without_tails
from vkoga2l.wording import listed, shown

Target = str | int | None
Limits = str | Sequence[str] | None

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SIGN = "<=?|>=?|≤|≥"
_LIMIT = re.compile(rf"(?:({_NUMBER})\s*({_SIGN}))?(.+?)(?:({_SIGN})\s*({_NUMBER}))?")
# So many spreads away, a limit is met or missed for sure.
_CERTAIN = 1e3


class Limit(NamedTuple):
    """sign · (target − value) ≤ 0"""

    target: int
    sign: int
    value: float


@dataclass(frozen=True)
class Goal:
    """Its columns are the cost, which is to be small, and each limit's excess, which is to be at most zero.

    All are linear in the standardized targets, where errors are symmetric, and have a spread near one.
    """

    predictor: Predictor  # Of the targets that are involved, and no others.
    target: int
    limits: tuple[Limit, ...]
    columns: Tensor  # For each column, its target in `predictor`.
    factors: Tensor
    offsets: Tensor

    @classmethod
    def of(
        cls, saved: SavedModel, minimize: Target, maximize: Target, subject_to: Limits, sample: Tensor
    ) -> "Goal":
        """The goal that a user has stated. The encoded rows in `sample` set the units of its columns."""
        if (minimize is None) == (maximize is None):
            raise InputError("name one target, either to minimize or to maximize")
        target = target_index(saved.schema, maximize if minimize is None else minimize)
        texts = [subject_to] if isinstance(subject_to, str) or callable(subject_to) else subject_to or ()
        limits = tuple(limit for text in texts for limit in _parse(saved.schema, str(text)))
        targets, signs, values = (
            torch.tensor(column, device="cpu", dtype=dtype)
            for column, dtype in zip(
                zip(Limit(target, -1 if minimize is None else 1, 1.0), *limits, strict=True),
                (torch.long, torch.float64, torch.float64),
                strict=True,
            )
        )
        involved, columns = targets.unique(return_inverse=True)
        predictor, transform = saved.predictor.only(involved), saved.predictor.transform.of(targets)
        spread, middle = torch.std_mean(predictor.standardized(sample)[:, columns], 0)
        # Where the bounds leave a target no room to vary, any unit does.
        factors = signs / torch.where(spread > 1e-12 * middle.abs(), spread, 1)
        offsets = factors * transform.to_standard(values)
        # A limit that every possible prediction meets, or that none does, has no standardized form.
        is_met = (signs * (transform.reach - values) <= 0).all(0)
        is_missed = (signs * (transform.reach - values) > 0).all(0)
        settled = is_met | is_missed | (transform.scale == 0)
        offsets = torch.where(settled, factors * middle + torch.where(is_met, _CERTAIN, -_CERTAIN), offsets)
        offsets[0] = factors[0] * middle[0]
        return cls(predictor, target, limits, columns, factors, offsets)

    def values(self, x: Tensor) -> Tensor:
        """(rows, columns): the cost and the excesses at encoded rows."""
        return self.predictor.standardized(x)[:, self.columns] * self.factors - self.offsets

    def gradients(self, x: Tensor) -> Tensor:
        """(rows, columns, d): the derivatives of `values`."""
        return self.predictor.standardized_jacobian(x)[:, self.columns] * self.factors[:, None]

    def deviations(self, variance: Tensor) -> Tensor:
        """(rows, columns): the deviations of `values`, from the targets' standardized `variance`."""
        return (variance[:, self.columns].sqrt() * self.factors.abs()).clamp(min=1e-9)

    def log_chance(self, values: Tensor, deviations: Tensor) -> Tensor:
        """(rows,): the log probability of meeting every limit, if the targets' errors are independent."""
        tails, total = self.predictor.tails, values.new_zeros(len(values))
        room = without_tails(
            -values[:, 1:] / deviations[:, 1:], None if tails is None else tails[self.columns[1:]]
        )
        for target in {limit.target for limit in self.limits}:
            by_sign = [
                [n for n, at in enumerate(self.limits) if at[:2] == (target, sign)] for sign in (1, -1)
            ]
            sides = torch.stack([room[:, side].amin(1) for side in by_sign if side])
            chance = torch.special.log_ndtr(sides.amin(0))
            if len(sides) == 2:
                # Two limits on one target are not independent: Φ(a) − Φ(−b).
                beyond = torch.special.log_ndtr(-sides.amax(0)) - chance
                chance += torch.log1p(-beyond.exp().clamp(max=1 - 1e-12))
            total += chance
        return total


def excess(values: Tensor) -> Tensor:
    """(rows,): by how much the limits are missed, in all."""
    return values[:, 1:].relu().sum(1)


def target_index(schema: Schema, target: Target) -> int:
    """The number of a target that is given by name or index. An unknown one is an InputError."""
    if (found := position_of(target, schema.targets)) is None:
        raise InputError(f"the model has no target {target!r}; it predicts {listed(schema.targets)}")
    return found


def _parse(schema: Schema, text: str) -> Iterator[Limit]:
    match = _LIMIT.fullmatch(text.strip().replace("−", "-"))
    if not match or not (match[1] or match[5]):
        raise InputError(
            f"cannot read the limit {shown(text)}; write it in quotes, as 'lift>=1.2' or '1.2<=lift<=1.3'"
        )
    left, left_sign, name, right_sign, right = match.groups()
    inputs = [column.name for column in schema.inputs]
    if position_of(name, schema.targets) is None and position_of(name, inputs) is not None:
        raise InputError(f"{shown(name.strip())} is an input, so give it a bound instead of a limit")
    target = target_index(schema, name.strip())
    for number, sign, side in ((left, left_sign, -1), (right, right_sign, 1)):
        if number and not math.isfinite(float(number)):
            raise InputError(f"the limit {shown(text)} is not finite")
        if number:
            yield Limit(target, side if sign[0] in "<≤" else -side, float(number))
