"""The family of kernels that the marginal likelihood chooses from, with a prior on each parameter.

    K = φ(‖A w‖) + a · Matérn 3/2(‖S w‖) + Σ s_i Gaussian(t_i w_i)
        + Σ v_i² w_i w'_i + (Σ p_i² w_i w'_i)² + c + λ I

w are the warped inputs, and S is diagonal. The constant c is as large as the terms before it
together. Were it fitted, the likelihood would reward the mere fact that the rows have been centered.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.numerics.additive import ADDITIVE_KERNEL
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.warp import Warp

_FINE_KERNEL = Kernel("matern", 1)
# Normal priors on each group of parameters: the mean and deviation of their common value, and the
# deviation of each from it. All but `entries` and `warp` are logarithms.
_PRIORS = {
    "scales": (-0.7, 1.5, 1.0),  # A's diagonal, the inverse length scales.
    "entries": (0.0, 1.0, 1.0),  # Of a free A.
    "fine_scales": (0.5, 1.5, 1.0),  # S
    "fine_amplitude": (-3.0, 4.0, 1.0),  # a
    "additive_amplitudes": (-3.0, 3.0, 2.0),  # s
    "additive_scales": (-0.9, 1.0, 0.7),  # t
    "trend": (-1.5, 2.0, 1.0),  # v
    "curvature": (-0.5, 1.5, 0.5),  # p
    "noise": (-7.0, 6.0, 1.0),  # λ
    "warp": (0.0, 1.0, 0.7),  # The cosine coefficients of each warp's log slope.
}
_INDEPENDENT = ("entries", "warp")


@dataclass(frozen=True)
class KernelParameters:
    start: Hyperparameters  # φ and the structure of A; and A, λ and the warps where no parameter sets them.
    free: dict[str, Tensor] = field(default_factory=dict)  # By the names in _PRIORS, each flat.
    warp_terms: tuple[int, ...] = ()  # How many of its coefficients each input's warp may use.
    additive_inputs: tuple[int, ...] = ()  # Those that have a kernel of their own.

    def having(self, **groups: Tensor | float | None) -> "KernelParameters":
        """With these parameters set, or taken away by None."""
        free = {
            name: value if isinstance(value, Tensor) else self.start.embedding.matrix.new_full((1,), value)
            for name, value in (self.free | groups).items()
            if value is not None
        }
        return replace(self, free=free)

    def with_kernel(self, kernel: Kernel) -> "KernelParameters":
        """With another φ."""
        return replace(self, start=replace(self.start, kernel=kernel))

    def with_free_matrix(self, matrix: Tensor, structure: str | None = None) -> "KernelParameters":
        """With all entries of A as parameters, starting from `matrix`."""
        structure = structure or ("full" if len(matrix) == matrix.shape[1] else "rectangular")
        start = replace(
            self.start, embedding=replace(self.start.embedding, matrix=matrix), structure=structure
        )
        return replace(self, start=start).having(scales=None, entries=matrix.flatten())

    @cached_property
    def vector(self) -> Tensor:
        """All free parameters, one group after another."""
        return torch.cat([self.start.embedding.matrix.new_zeros(0), *self.free.values()])

    def moved(self, step: Tensor) -> "KernelParameters":
        """With `step` added to `vector`."""
        groups = (self.vector + step).split([len(values) for values in self.free.values()])
        return replace(self, free=dict(zip(self.free, groups, strict=True)))

    def on(self, device: torch.device | str) -> "KernelParameters":
        """A copy on `device`."""
        free = {name: values.to(device) for name, values in self.free.items()}
        return replace(self, start=self.start.on(device), free=free)

    def prior(self) -> tuple[Tensor, Tensor]:
        """The mean and the precision matrix of `vector`."""
        means, blocks = [self.vector[:0]], [self.vector.new_zeros(0, 0)]
        for name, values in self.free.items():
            (mean, common, individual), size = _PRIORS[name], len(values)
            block = torch.eye(size, dtype=values.dtype, device=values.device) / individual**2
            if name not in _INDEPENDENT:
                block += (1 / (size * common**2) - 1 / individual**2) / size
            means.append(torch.full_like(values, mean))
            blocks.append(block)
        return torch.cat(means), torch.block_diag(*blocks)

    @cached_property
    def matrix(self) -> Tensor:
        """A"""
        matrix = self.start.embedding.matrix
        if "entries" in self.free:
            matrix = self.free["entries"].view_as(matrix)
            return (matrix + matrix.T) / 2 if self.start.structure == "symmetric" else matrix
        return matrix * self.free["scales"].exp() if "scales" in self.free else matrix

    def warp(self, nudged_term: int | None = None, nudge: float = 0.0) -> Warp | None:
        """The warps, if any are free. A `nudge` to one coefficient of each gives finite differences."""
        if (straight := self.start.embedding.warp) is None or "warp" not in self.free:
            return None
        coefficients = self.free["warp"].view(len(straight.knots), -1).clone()
        if nudged_term is not None:
            coefficients[:, nudged_term] += nudge
        terms = torch.arange(coefficients.shape[1], device=coefficients.device)
        return straight.with_cosines(
            coefficients * (coefficients.new_tensor(self.warp_terms)[:, None] > terms)
        )

    @cached_property
    def amplitude(self) -> float:
        """Of the first term, once all are scaled to sum to about one."""
        fine = float(self.free["fine_amplitude"].exp()) if "fine_amplitude" in self.free else 0.0
        trends = self.slopes.square().sum() + self.curvatures.square().sum() ** 2
        return 1 / (1 + fine + float(self.additive_amplitudes.sum() + trends))

    @cached_property
    def additive_amplitudes(self) -> Tensor:
        """s, one for each of the additive inputs."""
        return self.free["additive_amplitudes"].exp() if self.additive_inputs else self.slopes[:0]

    @cached_property
    def slopes(self) -> Tensor:
        """v, one for each input."""
        return self.free["trend"].exp().expand(self.matrix.shape[1])

    @cached_property
    def curvatures(self) -> Tensor:
        """p, one for each input. It is empty without a quadratic trend."""
        return self.free["curvature"].exp() if "curvature" in self.free else self.slopes[:0]

    @cached_property
    def hyperparameters(self) -> Hyperparameters:
        """Their A stacks the matrices of the kernel's terms."""
        free, amplitude, inputs = self.free, self.amplitude, self.matrix.shape[1]
        matrices, scales = [self.matrix], [Scale(self.start.radial, len(self.matrix), amplitude)]
        if "fine_scales" in free:
            matrices.append(free["fine_scales"].exp().diag())
            scales.append(Scale(_FINE_KERNEL, inputs, amplitude * float(free["fine_amplitude"].exp())))
        if self.additive_inputs:
            axes = torch.ones_like(self.slopes).diag()[list(self.additive_inputs)]
            matrices.append(axes * free["additive_scales"].exp()[:, None] * math.sqrt(inputs))
            scales += [Scale(ADDITIVE_KERNEL, 1, amplitude * s) for s in self.additive_amplitudes.tolist()]
        matrices.append(self.slopes.diag() * math.sqrt(amplitude * inputs))
        if quadratic := len(self.curvatures):
            matrices.append(self.curvatures.diag() * amplitude**0.25 * math.sqrt(inputs))
        noise = self.start.regularization
        if "noise" in free:
            noise = amplitude * float(free["noise"].exp()) + LEAST_REGULARIZATION
        embedding = Embedding(torch.cat(matrices), self.warp())
        return Hyperparameters(
            embedding, KernelSum(tuple(scales), 1.0, quadratic), noise, self.start.structure
        )
