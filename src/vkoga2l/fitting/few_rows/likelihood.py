"""The marginal likelihood of a shape, with its gradient and curvature in closed form.

With G = K⁻¹ and c = G y, the curvature is the average information: for parameters a and b it is
(K_a c)ᵀ G (K_b c) / 2σ². That needs only products with c, not a matrix for each parameter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.numerics.covariance import as_sum
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows

# The curvature is estimated from this many targets.
_PROBES = 4
_NUDGE = 1e-6

# For some parameters: ⟨M, K_a⟩, and K_a c for each probe as (rows, probes, parameters).
Change = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Likelihood:
    """`worth` is how many independent targets the columns of y amount to."""

    shape: Shape
    rows: Rows
    worth: float = 1.0

    @cached_property
    def _warped(self) -> Tensor:
        return self.shape.geometry.embedding.warped(self.rows.x)

    @cached_property
    def _terms(self) -> tuple[list[tuple[Tensor, Tensor, Tensor]], Tensor]:
        """Each scale's coordinates, matrix and slope; and the trend's coordinates."""
        geometry = self.shape.geometry
        kernel = as_sum(geometry.kernel, 0)
        *own, trend = kernel.split(self._warped @ geometry.embedding.projection)
        scales = []
        for scale, z in zip(kernel.scales, own, strict=True):
            matrix, slope = Translates(scale.kernel, z).matrix_with_slope(z)
            scales.append((z, matrix.mul_(scale.amplitude), slope.mul_(scale.amplitude).fill_diagonal_(0)))
        return scales, trend

    @cached_property
    def _noises(self) -> Tensor:
        """Of each row, relative to λ."""
        return torch.ones_like(self.rows.y[:, :1]) if self.rows.weights is None else 1 / self.rows.weights

    @cached_property
    def _lower(self) -> Tensor:
        (scales, trend), geometry = self._terms, self.shape.geometry
        matrix = torch.addmm(scales[0][1], trend, trend.T).add_(as_sum(geometry.kernel, 0).constant)
        for _, own, _ in scales[1:]:
            matrix += own
        return cholesky(matrix, geometry.regularization * self._noises[:, 0]).lower

    @cached_property
    def inverse(self) -> Tensor:
        return inverse_from(self._lower).mT

    @cached_property
    def coefficients(self) -> Tensor:
        return torch.cholesky_solve(self.rows.y, self._lower)

    @cached_property
    def signals(self) -> Tensor:
        """Each target's best σ²."""
        return (self.coefficients * self.rows.y).mean(0).clamp(min=0) + NEGLIGIBLE

    @cached_property
    def misfits(self) -> Tensor:
        """Each target's negative log likelihood, up to a constant."""
        return self.rows.total / 2 * self.signals.log() + self._lower.diagonal().log().sum()

    @property
    def misfit(self) -> float:
        return self.worth * float(self.misfits.mean())

    @cached_property
    def errors(self) -> Tensor:
        """Leave-one-out."""
        return self.coefficients / self.inverse.diagonal()[:, None]

    @property
    def unexplained(self) -> float:
        return float(self.errors.square().mean() / (self.rows.y.var(0).mean() + NEGLIGIBLE))

    @cached_property
    def probes(self) -> Tensor:
        """c / σ of some targets."""
        chosen = spaced_targets(self.rows.y, _PROBES)
        return (self.coefficients / self.signals.sqrt())[:, chosen]

    @cached_property
    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """The misfit's gradient and curvature, and G K_a c for each probe."""
        scaled = self.coefficients / self.signals.sqrt()
        by_matrix = torch.addmm(self.inverse, scaled, scaled.T, alpha=-1 / scaled.shape[1])
        traces, by_group = zip(*self._changes(by_matrix), strict=True)
        products = torch.cat(by_group, 2)
        # σ² is fitted along with them, which takes out the direction of y itself.
        along = (products * self.probes[:, :, None]).mean(0)
        products -= (self.rows.y / self.signals.sqrt())[:, spaced_targets(self.rows.y, _PROBES), None] * along
        pulls = (self.inverse @ products.flatten(1)).view_as(products)
        curvature = products.flatten(0, 1).T @ pulls.flatten(0, 1)
        return self.worth / 2 * torch.cat(traces), self.worth / (2 * len(along)) * curvature, pulls

    def _changes(self, by_matrix: Tensor) -> Iterator[Change]:
        shape, (scales, trend), c = self.shape, self._terms, self.probes
        for name, values in shape.free.items():
            if name in ("scales", "fine_scales"):
                z, _, slope = scales[name == "fine_scales"]
                yield _pooled(*_pair_changes(slope, z, z, by_matrix, c), values)
            elif name == "entries":
                (z, _, slope), w = scales[0], self._warped / self._warped.shape[1] ** 0.5
                pairs = z.repeat_interleave(w.shape[1], 1), w.repeat(1, z.shape[1])
                yield _pair_changes(slope, *pairs, by_matrix, c)
            elif name in ("fine_amplitude", "trend"):
                if name == "trend":
                    trace, product = _outer_changes(trend, trend, by_matrix, c)
                    growth = 2 * shape.amplitude * shape.slopes.square()
                else:
                    trace, product = (by_matrix * scales[1][1]).sum()[None], (scales[1][1] @ c)[:, :, None]
                    growth = shape.amplitude * values.exp()
                # The constant grows along with them.
                yield _pooled(trace + by_matrix.sum() * growth, product + c.sum(0)[:, None] * growth, values)
            elif name == "noise":
                noises = (shape.geometry.regularization - LEAST_REGULARIZATION) * self._noises
                yield by_matrix.diagonal() @ noises, (noises * c)[:, :, None]
            else:
                yield self._warp_changes(by_matrix, len(values) // self.rows.x.shape[1])

    def _warp_changes(self, by_matrix: Tensor, waves: int) -> Change:
        (scales, trend), geometry = self._terms, self.shape.geometry
        # A wave of one input's warp moves only that input, so one difference serves all inputs.
        nudged = [warp(self.rows.x) for wave in range(waves) if (warp := self.shape.warp(wave, _NUDGE))]
        moves = ((torch.stack(nudged, 2) - self._warped[:, :, None]) / _NUDGE).flatten(1)
        *projections, trend_projection = as_sum(geometry.kernel, 0).split(geometry.embedding.projection)
        pulled = (trend @ trend_projection.T).repeat_interleave(waves, 1)
        changes = [_outer_changes(pulled, moves, by_matrix, self.probes)]
        for (z, _, slope), projection in zip(scales, projections, strict=True):
            pulled = (z @ projection.T).repeat_interleave(waves, 1)
            changes.append(_pair_changes(slope, pulled, moves, by_matrix, self.probes))
        traces, products = zip(*changes, strict=True)
        return torch.stack(traces).sum(0), torch.stack(products).sum(0)


def _pooled(trace: Tensor, product: Tensor, values: Tensor) -> Change:
    """One value may stand for all inputs."""
    return (trace.sum(0, True), product.sum(2, True)) if len(values) == 1 else (trace, product)


def _pair_changes(slope: Tensor, a: Tensor, b: Tensor, by_matrix: Tensor, c: Tensor) -> Change:
    """For K_p = slope_ij (a_ip − a_jp) (b_ip − b_jp)."""
    weighted, both = slope * by_matrix, a * b
    trace = 2 * (weighted.sum(0) @ both - (a * (weighted @ b)).sum(0))

    def summed(columns: Tensor) -> Tensor:
        spread = c[:, :, None] * columns[:, None]
        return (slope @ spread.flatten(1)).view_as(spread)

    crossed = a[:, None] * summed(b)
    crossed += crossed if a is b else b[:, None] * summed(a)
    return trace, both[:, None] * (slope @ c)[:, :, None] - crossed + summed(both)


def _outer_changes(a: Tensor, b: Tensor, by_matrix: Tensor, c: Tensor) -> Change:
    """For K_p = a_p b_pᵀ + b_p a_pᵀ."""
    return 2 * (a * (by_matrix @ b)).sum(0), a[:, None] * (c.T @ b) + b[:, None] * (c.T @ a)


def spaced_targets(y: Tensor, most: int) -> Tensor:
    count = min(most, y.shape[1])
    return (2 * torch.arange(count, device=y.device) + 1) * y.shape[1] // (2 * count)
