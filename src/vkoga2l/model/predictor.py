"""The fitted function on encoded inputs: a sum of parts, passed through each target's transform."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.local_scale import LocalScale
from vkoga2l.model.parts import KernelPart
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.networks import UserNetwork
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.user_kernel import UserKernel


@dataclass(frozen=True)
class Predictor:
    """Maps encoded inputs x (rows, d) to q targets. The submodels come in the order of their weight.

    It also holds the terms of the variance, which `Predictive` composes.
    """

    submodels: tuple[Submodel, ...]
    transform: TargetTransform
    variance_terms: tuple[VarianceTerm, ...]
    noise: Tensor  # (q,): its standardized variance as the error bars have it, with their margin.
    local_scales: tuple[LocalScale, ...] = ()
    tails: Tensor | None = None  # (q,): how much heavier than normal ones the errors' tails are.
    noise_estimate: Tensor | None = None  # (q,): without that margin. Formats 1 to 3 lack it.
    noise_error: Tensor | None = None  # (q,): the standard error of the logarithm of the noise's deviation.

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

    @property
    def expansions(self) -> list[KernelPart]:
        """The kernel expansions of all submodels."""
        return [part for submodel in self.submodels for part in submodel.expansions]

    def flags(self, targets: Tensor | list[int]) -> Tensor:
        """(q,): the factors with which `weighted` keeps only these targets."""
        numbers = torch.as_tensor(targets, dtype=torch.long, device=self.noise.device)
        return torch.zeros_like(self.noise).index_fill_(0, numbers, 1)

    def only(self, targets: Tensor) -> "Predictor":
        """The predictor that computes these targets, which must ascend, and no others."""
        kept, optional = self.flags(targets), (self.tails, self.noise_estimate, self.noise_error)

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
            *(None if one is None else one[targets] for one in optional),
        )

    def standardized(self, x: Tensor) -> Tensor:
        """(rows, q): the sum of the parts."""
        if len(self.submodels) == 1:
            return self.submodels[0].values_at(self.submodels[0].warped(x))
        total = x.new_zeros(len(x), len(self.noise))
        for submodel in self.submodels:
            total.index_add_(1, submodel.targets, submodel.values_at(submodel.warped(x)))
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

    def jacobian(self, x: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `mean`."""
        transform = self.transform
        is_plain = transform.is_linear and transform.bounds is None
        slope = transform.scale if is_plain else transform.clipped_slope(self.standardized(x))
        return self.standardized_jacobian(x) * slope[..., None]
