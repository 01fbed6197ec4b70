"""A posterior with its cross-validation: what a way of fitting proposes, and selection chooses from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.folds import Folds
from vkoga2l.fitting.posteriors.posterior import Posterior, Residuals
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.model.parts import Trend
from vkoga2l.model.submodel import Submodel


class PriorMean(NamedTuple):
    """ρ · base(x) + intercept, to which a discrepancy's posterior is added. Both are (q,), on the CPU."""

    factors: Tensor
    intercepts: Tensor


@dataclass(frozen=True)
class Candidate:
    posterior: Posterior
    data: TrainingData  # What it was fitted to.
    residuals: Mapping[Folds, Residuals]  # Never changed. A known bias goes into `optimism`.
    stop: str  # Why there are no more centers: centers, rows, residual or power.
    # Factors by which the residuals understate the errors at new rows.
    optimism: Mapping[Folds, float] = field(default_factory=dict)
    prior_mean: PriorMean | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, posterior: Posterior, data: TrainingData, stop: str = "rows") -> "Candidate":
        """Cross-validate a posterior on the folds of `data`."""
        residuals = {folds: posterior.cross_validate(rows, folds) for folds, rows in data.folds.items()}
        return cls(posterior, data, residuals, stop)

    @property
    def size(self) -> int:
        """The number of centers."""
        return len(self.posterior.centers)

    @property
    def is_nonlinear(self) -> bool:
        """Whether it has hidden units that also vary its amplitude and its noise."""
        return self.posterior.hyperparameters.noise_slopes is not None

    @property
    def has_network(self) -> bool:
        return self.posterior.hyperparameters.embedding.network is not None

    def errors(self, folds: Folds) -> Tensor:
        """(left-out rows, q): the residuals times their optimism."""
        return self.residuals[folds].errors * self.optimism.get(folds, 1.0)

    def mse(self, *folds: Folds) -> Tensor:
        """(q,): the weighted mean square of the `errors` within the bounds, pooled over the `folds`."""
        return torch.cat([self.data.scored_errors(self.errors(one), one) for one in folds]).square().mean(0)

    def submodel(self) -> Submodel:
        """The mean as a saved model holds it, apart from a base model's share."""
        submodel = self.posterior.submodel(self.data.table.transforms.inputs, self.data.targets)
        if self.prior_mean is None:
            return submodel
        intercepts = self.prior_mean.intercepts
        level = Trend(intercepts, intercepts.new_zeros(len(self.data.table.low), len(intercepts)))
        return replace(submodel, parts=(*submodel.parts, level))
