"""The chance that a run gives results at all."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.model.predictor import Predictor


@dataclass(frozen=True)
class SuccessModel:
    """A run succeeds where a latent Gaussian process is positive, unless it fails at random."""

    latent: Predictor  # Of one target. Its noise is one.
    rate: float  # The share of runs that succeed where nothing is wrong.
    # The odds of success in the whole table, over those among the rows that the latent process was fitted to.
    odds_factor: float = 1.0

    def margin(self, x: Tensor) -> Tensor:
        """(rows,): by how many deviations the latent process is positive at encoded rows."""
        return (self.latent.standardized(x) / self.latent.standardized_variance(x).sqrt())[:, 0]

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
