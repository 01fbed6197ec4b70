"""The fitted function on encoded inputs: a sum of parts, passed through each target's transform."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.calibration import Z_SCORE
from vkoga2l.numerics.target_transform import TargetTransform


@dataclass(frozen=True)
class Predictor:
    """Maps encoded inputs x (rows, d) to q targets. The submodels come in the order of their weight."""

    submodels: tuple[Submodel, ...]
    transform: TargetTransform
    variance_terms: tuple[VarianceTerm, ...]
    noise: Tensor  # (q,): the part of the standardized variance that is the same everywhere.

    def leading(self, target: int | None = None) -> Submodel:
        """The first submodel, or else the one that serves `target` with the fewest other targets."""
        if target is None:
            return self.submodels[0]
        serving = (submodel for submodel in self.submodels if target in submodel.targets)
        return min(serving, key=lambda submodel: len(submodel.targets))

    def flags(self, targets: Tensor | list[int]) -> Tensor:
        """(q,): the factors with which `weighted` keeps only these targets."""
        places = torch.as_tensor(targets, dtype=torch.long, device=self.noise.device)
        return torch.zeros_like(self.noise).index_fill_(0, places, 1)

    def standardized(self, x: Tensor) -> Tensor:
        """(rows, q): the sum of the parts."""
        if len(self.submodels) == 1:
            return self.submodels[0].values_at(self.submodels[0].warped(x))
        total = x.new_zeros(len(x), len(self.noise))
        for submodel in self.submodels:
            total.index_add_(1, submodel.targets, submodel.values_at(submodel.warped(x)))
        return total

    def standardized_variance(self, x: Tensor) -> Tensor:
        """(rows, q): the variance of the sum of the parts, noise included."""
        total = self.noise.repeat(len(x), 1)
        for term in self.variance_terms:
            total.index_add_(1, term.targets, term.unit_variance(x)[:, None] * term.signal)
        return total

    def standardized_jacobian(self, x: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of the sum of the parts."""
        total = x.new_zeros(len(x), len(self.noise), x.shape[1])
        for submodel in self.submodels:
            total.index_add_(1, submodel.targets, submodel.gradients(x))
        return total

    def mean(self, x: Tensor) -> Tensor:
        """(rows, q): the prediction. For a transformed target this is the median."""
        return self.transform.from_standard(self.standardized(x))

    def std(self, x: Tensor) -> Tensor:
        """(rows, q): the deviation. For a transformed target, ±1.96 of it is as wide as the 95% interval."""
        if self.transform.is_linear:
            return self.standardized_variance(x).sqrt() * self.transform.scale
        middle, spread = self.standardized(x), self.standardized_variance(x).sqrt()
        low, high = (self.transform.from_standard(middle + z * spread) for z in (-Z_SCORE, Z_SCORE))
        return torch.where(
            self.transform.power == 1, spread * self.transform.scale, (high - low) / (2 * Z_SCORE)
        )

    def interval(self, x: Tensor, level: float) -> Tensor:
        """(rows, 2, q): the lower and upper ends."""
        middle = self.standardized(x)
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.standardized_variance(x).sqrt()
        return self.transform.from_standard(torch.stack([middle - reach, middle + reach], 1))

    def power(self, x: Tensor) -> Tensor:
        """(rows,): the power function, the largest among the targets' metrics."""
        return torch.stack([term.power(x) for term in self.variance_terms if term.role == "fit"]).amax(0)

    def jacobian(self, x: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `mean`."""
        transform = self.transform
        slope = transform.scale if transform.is_linear else transform.slope(self.standardized(x))
        return self.standardized_jacobian(x) * slope[..., None]
