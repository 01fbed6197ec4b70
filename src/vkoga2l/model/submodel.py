"""Parts that see the inputs alike and serve the same targets."""

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from vkoga2l.model.parts import KernelPart, NonlinearPart, Part
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.networks import Network
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.warp import Warp


@dataclass(frozen=True)
class Submodel:
    """Scales encoded inputs x to u, maps those to features w, and adds up its parts at w, for t targets."""

    scaling: Scaling
    warp: Warp | None
    targets: Tensor  # Ascending; the parts have one output for each.
    parts: tuple[Part, ...]  # The first is a kernel expansion, with or without hidden units.
    structure: str  # Of the first part's A.
    regularization: float  # The noise level λ that goes with it.
    network: Network | None = None
    linearization: Tensor | None = None  # With a network: the A (d, d) that is most like the whole layer.

    @property
    def leading(self) -> KernelPart:
        """The first part, whose A and kernel stand for the submodel."""
        if isinstance(first := self.parts[0], NonlinearPart):
            return first.without_units
        assert isinstance(first, KernelPart)
        return first

    @property
    def is_nonlinear(self) -> bool:
        """Whether its first layer has hidden units."""
        return isinstance(self.parts[0], NonlinearPart)

    @property
    def embedding(self) -> Embedding:
        """From u to the coordinates of the leading part."""
        return Embedding(self.leading.matrix, self.warp, network=self.network)

    @property
    def metric(self) -> Tensor:
        """(b, d): the A that describes the first layer, with a column for each input."""
        return self.leading.matrix if self.linearization is None else self.linearization

    @property
    def expansions(self) -> list[KernelPart]:
        """Its kernel expansions, with those of its nonlinear parts."""
        parts = (part.expansion if isinstance(part, NonlinearPart) else part for part in self.parts)
        return [part for part in parts if isinstance(part, KernelPart)]

    def warped(self, x: Tensor) -> Tensor:
        """w from x (rows, d)."""
        return self.features(self.scaling(x))

    def features(self, u: Tensor) -> Tensor:
        """w from u."""
        transform = self.network or self.warp
        return transform(u) if transform else u

    def values_at(self, w: Tensor) -> Tensor:
        """(rows, t): the sum of the parts."""
        return reduce(torch.add, (part.values(w) for part in self.parts))

    def gradients(self, x: Tensor) -> Tensor:
        """(rows, t, d): the derivatives of that sum by x."""
        return self.scaled_gradients(self.scaling(x)) * self.scaling.derivative(x)[:, None]

    def scaled_gradients(self, u: Tensor) -> Tensor:
        """(rows, t, d): the derivatives of that sum by u."""
        w = self.features(u)
        by_w = reduce(torch.add, (part.gradients(w) for part in self.parts))
        if self.network:
            return self.network.pull_back(u, by_w)
        return by_w * self.warp.derivative(u)[:, None] if self.warp else by_w

    def weighted(self, factors: Tensor) -> "Submodel | None":
        """A copy times `factors` (q,), one for each of the model's targets. A zero removes that target."""
        factors = factors[self.targets]
        outputs = factors.nonzero()[:, 0]
        parts = tuple(part.weighted(outputs, factors[outputs]) for part in self.parts)
        return replace(self, targets=self.targets[outputs], parts=parts) if len(outputs) else None
