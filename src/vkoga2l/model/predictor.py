"""The fitted function on encoded inputs: a sum of parts, passed through each target's transform."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.local_scale import LocalScale
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.calibration import Z_SCORE, with_tails, without_tails
from vkoga2l.numerics.networks import UserNetwork
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.user_kernel import UserKernel

# Of its size without the bound, what a deviation keeps deep inside a plateau. Users divide by it.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Predictor:
    """Maps encoded inputs x (rows, d) to q targets. The submodels come in the order of their weight."""

    submodels: tuple[Submodel, ...]
    transform: TargetTransform
    variance_terms: tuple[VarianceTerm, ...]
    noise: Tensor  # (q,): the part of the standardized variance that no further run would lower.
    local_scales: tuple[LocalScale, ...] = ()
    tails: Tensor | None = None  # (q,): how much heavier than normal ones the errors' tails are.

    def leading(self, target: int | None = None) -> Submodel:
        """The first submodel, or else the one that serves `target` with the fewest other targets."""
        if target is None:
            return self.submodels[0]
        serving = (submodel for submodel in self.submodels if target in submodel.targets)
        return min(serving, key=lambda submodel: len(submodel.targets))

    @property
    def user_parts(self) -> dict[str, Any]:
        """The user's code that it has as its `layer` and its `kernel`. Only torch can evaluate those."""
        found: dict[str, Any] = {}
        for submodel in self.submodels:
            if isinstance(submodel.network, UserNetwork):
                found["layer"] = submodel.network.module
            if isinstance(submodel.leading.kernel, UserKernel):
                found["kernel"] = submodel.leading.kernel.function
        return found

    def flags(self, targets: Tensor | list[int]) -> Tensor:
        """(q,): the factors with which `weighted` keeps only these targets."""
        places = torch.as_tensor(targets, dtype=torch.long, device=self.noise.device)
        return torch.zeros_like(self.noise).index_fill_(0, places, 1)

    def only(self, targets: Tensor) -> "Predictor":
        """The predictor that computes these targets, which must ascend, and no others."""
        kept = self.flags(targets)

        def renumbered(holders: Iterable) -> tuple:
            return tuple(
                replace(one, targets=torch.searchsorted(targets, one.targets)) for one in holders if one
            )

        return Predictor(
            renumbered(submodel.weighted(kept) for submodel in self.submodels),
            self.transform.of(targets),
            renumbered(term.weighted(kept) for term in self.variance_terms),
            self.noise[targets],
            renumbered(scale.of(kept) for scale in self.local_scales),
            None if self.tails is None else self.tails[targets],
        )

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
        scaled = self.noise + self.variance_of(x, "fit", "base")
        return torch.addcmul(self.variance_of(x, "gaps"), scaled, self.local_factors(x, scaled))

    def variance_of(self, x: Tensor, *roles: str) -> Tensor:
        """(rows, q): the sum of the variance terms that have these roles."""
        total = x.new_zeros(len(x), len(self.noise))
        for term in self.variance_terms:
            if term.role in roles:
                total.index_add_(1, term.targets, term.unit_variance(x)[:, None] * term.signal)
        return total

    def local_factors(self, x: Tensor, variances: Tensor) -> Tensor:
        """(rows, q): what the local scales multiply these `variances` by, which hold all but the gaps."""
        factors = torch.ones_like(variances)
        if self.local_scales:
            features = self.standardized(x), self.variance_of(x, "layer")
            for scale in self.local_scales:
                factors[:, scale.targets] = scale(x, variances, *features)
        return factors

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
        """(rows, q): the deviation. For a transformed target, ±1.96 of it is as wide as the 95% interval.

        Near a bound it shrinks until ±1.96 of it just reaches the farther end of that interval.
        """
        transform, spread = self.transform, self.standardized_variance(x).sqrt()
        if transform.is_linear and transform.bounds is None:
            return spread * transform.scale
        middle = self.standardized(x)
        ends = torch.stack([middle - Z_SCORE * spread, middle + Z_SCORE * spread])
        std = transform.unclipped(ends).diff(dim=0)[0] / (2 * Z_SCORE)
        std = torch.where(transform.power == 1, spread * transform.scale, std)
        if transform.bounds is None:
            return std
        farther = (transform.from_standard(ends) - transform.from_standard(middle)).abs().amax(0)
        return (farther / Z_SCORE).clamp(_LEAST_SHARE * std, std)

    def interval(self, x: Tensor, level: float) -> Tensor:
        """(rows, 2, q): the lower and upper ends."""
        middle, z = self.standardized(x), x.new_tensor(NormalDist().inv_cdf((1 + level) / 2))
        reach = with_tails(z, self.tails) * self.standardized_variance(x).sqrt()
        return self.transform.from_standard(torch.stack([middle - reach, middle + reach], 1))

    def normal_scores(self, x: Tensor, y: Tensor) -> Tensor:
        """(rows, q): the normal quantile of the narrowest interval that holds each y, as in 1.96."""
        transform, middle = self.transform, self.standardized(x)
        misses = (transform.to_standard(y) - middle).abs()
        z = without_tails(misses / self.standardized_variance(x).sqrt().clamp(min=1e-300), self.tails)
        # A constant target has no spread, and a value on a bound needs none if the prediction is there too.
        is_hit = (y - transform.from_standard(middle)).abs() <= Z_SCORE * torch.finfo(y.dtype).eps * y.abs()
        lowest, highest = transform.reach
        return z.masked_fill((y < lowest) | (y > highest), torch.inf).masked_fill(is_hit, 0)

    def power(self, x: Tensor) -> Tensor:
        """(rows,): the power function, the largest among the targets' metrics."""
        return torch.stack([term.power(x) for term in self.variance_terms if term.role == "fit"]).amax(0)

    def jacobian(self, x: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `mean`."""
        transform = self.transform
        is_plain = transform.is_linear and transform.bounds is None
        slope = transform.scale if is_plain else transform.clipped_slope(self.standardized(x))
        return self.standardized_jacobian(x) * slope[..., None]
