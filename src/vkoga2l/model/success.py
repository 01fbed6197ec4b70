"""The chance that a run succeeds: that it gives results, gives certain targets, or passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor

# Below this, a chance underflows.
_LEAST_LOG = -700.0


@dataclass(frozen=True)
class SuccessModel:
    """A run succeeds where a latent Gaussian process is positive, unless it fails at random."""

    latent: Predictor  # Of one target. Its noise is one.
    rate: float  # The share of runs that succeed where nothing is wrong.
    # The odds of success in the whole table, over those among the rows that the latent process was fitted to.
    odds_factor: float = 1.0

    def margin(self, x: Tensor) -> Tensor:
        """(rows,): by how many deviations the latent process is positive at encoded rows."""
        mean, *_, total = Predictive(self.latent).moments(x)
        return (mean / total.sqrt())[:, 0]

    def chance_at(self, margins: Tensor) -> Tensor:
        """The chance of success that goes with each margin."""
        sampled = self.rate * torch.special.ndtr(margins)
        return self.odds_factor * sampled / (1 + (self.odds_factor - 1) * sampled)

    def margin_for(self, chance: float) -> float:
        """The inverse of `chance_at`. It is infinite for a chance that random failures rule out."""
        sampled = chance / (self.odds_factor - (self.odds_factor - 1) * chance)
        return float(torch.special.ndtri(self.latent.noise.new_tensor(min(sampled / self.rate, 1.0))))

    def chance(self, x: Tensor) -> Tensor:
        """(rows,), at encoded rows."""
        return self.chance_at(self.margin(x))

    @property
    def best_chance(self) -> float:
        """The chance at an infinite margin."""
        return self.odds_factor * self.rate / (1 + (self.odds_factor - 1) * self.rate)

    def without_random_failures(self) -> "SuccessModel":
        """The model whose chance is this one's over `best_chance`."""
        return replace(self, rate=1.0, odds_factor=1 + (self.odds_factor - 1) * self.rate)


@dataclass(frozen=True)
class JointSuccess:
    """Success by each of several independent models. Its methods are those of a SuccessModel."""

    models: tuple[SuccessModel, ...]

    def margin(self, x: Tensor) -> Tensor:
        """(rows,): the normal quantile of the chance at encoded rows, leaving random failures aside."""
        logs = x.new_zeros(len(x))
        for model in self.models:
            margin, odds = model.margin(x), model.without_random_failures().odds_factor
            log_odds = torch.special.log_ndtr(margin) - torch.special.log_ndtr(-margin) + math.log(odds)
            logs += torch.nn.functional.logsigmoid(log_odds)
        logs = logs.clamp(_LEAST_LOG, -math.exp(_LEAST_LOG))
        return torch.where(logs < -1, torch.special.ndtri(logs.exp()), -torch.special.ndtri(-logs.expm1()))

    def margin_for(self, chance: float) -> float:
        """The margin that goes with a chance. It is infinite for one that random failures rule out."""
        share = chance / math.prod(model.best_chance for model in self.models)
        return float(torch.special.ndtri(self.models[0].latent.noise.new_tensor(min(share, 1.0))))

    def chance(self, x: Tensor) -> Tensor:
        """(rows,), at encoded rows."""
        return torch.stack([model.chance(x) for model in self.models]).prod(0)


class Success(Protocol):
    """What decisions ask of a SuccessModel, or of several together."""

    def margin(self, x: Tensor) -> Tensor: ...

    def margin_for(self, chance: float) -> float: ...

    def chance(self, x: Tensor) -> Tensor: ...


def jointly(models: Sequence[SuccessModel]) -> Success | None:
    """Success by all of the `models`, if there are any."""
    if len(models) > 1:
        return JointSuccess(tuple(models))
    return models[0] if models else None


def chance_of(success: Success | None, x: Tensor) -> Tensor:
    """(rows,): the chance of `success` at encoded rows. None stands for certain success."""
    return x.new_ones(len(x)) if success is None else success.chance(x)


@dataclass(frozen=True)
class TargetClassifier:
    """The chance that a run with results gives these `targets`, or that its one target has this `value`."""

    targets: tuple[int, ...]
    value: int | None  # 0 or 1. None stands for any value.
    model: SuccessModel
