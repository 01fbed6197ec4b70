"""The marginal likelihood of a kernel's parameters, with its gradient and curvature in closed form.

With G = K⁻¹ and c = G y, the curvature is the average information: for parameters a and b it is
(K_a c)ᵀ G (K_b c) / 2σ². That needs only products with c, not a matrix for each parameter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.strategies.exact_gp.parameters import KernelParameters
from vkoga2l.fitting.target_sets import spaced_columns
from vkoga2l.numerics.additive import Bumps
from vkoga2l.numerics.covariance import as_sum
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows

# The curvature is estimated from this many targets.
_PROBES = 4
_NUDGE = 1e-6

# For some parameters: ⟨M, K_a⟩, and K_a c for each probe as (rows, probes, parameters).
Change = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class MarginalLikelihood:
    parameters: KernelParameters
    rows: Rows

    @cached_property
    def _warped(self) -> Tensor:
        return self.parameters.hyperparameters.embedding.warped(self.rows.x)

    @cached_property
    def _embedded(self) -> Tensor:
        return self._warped @ self.parameters.hyperparameters.embedding.projection

    @cached_property
    def _terms(self) -> tuple[list[tuple[Tensor, Tensor, Tensor]], Tensor]:
        """Each joint scale's coordinates, matrix and slope; and the trend's coordinates."""
        kernel = as_sum(self.parameters.hyperparameters.kernel, 0)
        *coordinates, trend = kernel.split(self._embedded)
        scales = []
        for scale, z in zip(kernel.joint_scales, coordinates, strict=False):
            matrix, slope = Translates(scale.kernel, z).matrix_with_slope(z)
            scales.append((z, matrix.mul_(scale.amplitude), slope.mul_(scale.amplitude).fill_diagonal_(0)))
        return scales, trend

    @cached_property
    def bumps(self) -> Bumps | None:
        """The additive term at the rows, if there is one."""
        return as_sum(self.parameters.hyperparameters.kernel, 0).bumps(self._embedded)

    @property
    def _quadratic(self) -> Tensor:
        return as_sum(self.parameters.hyperparameters.kernel, 0).quadratic_coordinates(self._embedded)

    @cached_property
    def posterior(self) -> ExactPosterior:
        """The Gaussian process with these parameters, given the rows."""
        (scales, trend), learned = self._terms, self.parameters.hyperparameters
        matrix = torch.addmm(scales[0][1], trend, trend.T).add_(as_sum(learned.kernel, 0).constant)
        for _, fine, _ in scales[1:]:
            matrix += fine
        if self.bumps:
            matrix.addmm_(self.bumps.features, self.bumps.features.T)
        if "curvature" in self.parameters.free:
            matrix += (self._quadratic @ self._quadratic.T).square_()
        return ExactPosterior(learned, self.rows, centers=self._embedded, matrix=matrix)

    @cached_property
    def signals(self) -> Tensor:
        """(q,): each target's best σ²."""
        return (self.posterior.coefficients * self.rows.y).mean(0).clamp(min=0) + NEGLIGIBLE

    @cached_property
    def losses(self) -> Tensor:
        """(q,): each target's negative log marginal likelihood, up to a constant."""
        return self.rows.total / 2 * self.signals.log() + self.posterior.lower.diagonal().log().sum()

    @property
    def loss(self) -> float:
        """The negative log marginal likelihood of all targets, up to a constant."""
        return float(self.losses.sum())

    @property
    def noise_variance(self) -> float:
        """That of a row of average weight, in the mean over the targets."""
        return float(self.signals.mean()) * self.posterior.noise

    @property
    def unexplained(self) -> float:
        """The leave-one-out MSE over the variance."""
        variance = self.rows.y.var(0, correction=min(1, self.rows.total - 1)).mean()
        return float(self.posterior.errors().square().mean() / (variance + NEGLIGIBLE))

    @cached_property
    def probes(self) -> Tensor:
        """(rows, probes): c / σ of some targets."""
        return (self.posterior.coefficients / self.signals.sqrt())[:, spaced_columns(self.rows.y, _PROBES)]

    @cached_property
    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """The loss's gradient and curvature, and G K_a c as (rows, probes, parameters)."""
        inverse, scaled = self.posterior.inverse, self.posterior.coefficients / self.signals.sqrt()
        by_matrix = torch.addmm(inverse, scaled, scaled.T, alpha=-1 / scaled.shape[1])
        traces, by_group = zip(*self._changes(by_matrix), strict=True)
        products = torch.cat(by_group, 2)
        # σ² is fitted along with them, which takes out the direction of y itself.
        along = (products * self.probes[:, :, None]).mean(0)
        products -= (self.rows.y / self.signals.sqrt())[:, spaced_columns(self.rows.y, _PROBES), None] * along
        solved = (inverse @ products.flatten(1)).view_as(products)
        curvature, half = products.flatten(0, 1).T @ solved.flatten(0, 1), scaled.shape[1] / 2
        return half * torch.cat(traces), half / len(along) * curvature, solved

    def _changes(self, by_matrix: Tensor) -> Iterator[Change]:
        parameters, (scales, trend), c = self.parameters, self._terms, self.probes
        additive = self._additive_changes(by_matrix)
        for name, values in parameters.free.items():
            if name in ("scales", "fine_scales"):
                z, _, slope = scales[name == "fine_scales"]
                yield _pooled(*_pair_changes(slope, z, z, by_matrix, c), values)
            elif name == "additive_scales":
                yield additive[name]
            elif name == "entries":
                yield self._entry_changes(by_matrix)
            elif name in ("fine_amplitude", "additive_amplitudes", "trend", "curvature"):
                if name == "trend":
                    trace, product = _outer_changes(trend, trend, by_matrix, c)
                    growth = 2 * parameters.amplitude * parameters.slopes.square()
                elif name == "curvature":
                    trace, product = _quadratic_changes(self._quadratic, by_matrix, c)
                    growth = (
                        4 * parameters.amplitude * (squares := parameters.curvatures.square()) * squares.sum()
                    )
                elif name == "additive_amplitudes":
                    trace, product = additive[name]
                    growth = parameters.amplitude * values.exp()
                else:
                    trace, product = (by_matrix * scales[1][1]).sum()[None], (scales[1][1] @ c)[:, :, None]
                    growth = parameters.amplitude * values.exp()
                # The constant grows along with them.
                yield _pooled(trace + by_matrix.sum() * growth, product + c.sum(0)[:, None] * growth, values)
            elif name == "noise":
                noises = torch.full_like(c[:, :1], self.posterior.noise - LEAST_REGULARIZATION)
                noises /= 1 if self.rows.weights is None else self.rows.weights
                yield by_matrix.diagonal() @ noises, (noises * c)[:, :, None]
            else:
                yield self._warp_changes(by_matrix, len(values) // self.rows.x.shape[1])

    def _additive_changes(self, by_matrix: Tensor) -> dict[str, Change]:
        """For K_i = F_i F_iᵀ, where F_i are the bumps along input i."""
        if (bumps := self.bumps) is None:
            return {}
        z = as_sum(self.parameters.hyperparameters.kernel, 0).additive_coordinates(self._embedded)
        features, stretched, c = bumps.features, bumps.stretched(z), self.probes
        pulled = by_matrix @ features
        by_scale = bumps.products(features, stretched, c) + bumps.products(stretched, features, c)
        by_amplitude = bumps.products(features, features, c)
        return {
            "additive_amplitudes": ((pulled * features).sum(0) @ bumps.members, by_amplitude),
            "additive_scales": (2 * (pulled * stretched).sum(0) @ bumps.members, by_scale),
        }

    def _entry_changes(self, by_matrix: Tensor) -> Change:
        (z, _, slope), w = self._terms[0][0], self._warped / self._warped.shape[1] ** 0.5
        pairs = z.repeat_interleave(w.shape[1], 1), w.repeat(1, z.shape[1])
        trace, product = _pair_changes(slope, *pairs, by_matrix, self.probes)
        if self.parameters.start.structure != "symmetric":
            return trace, product
        mirrored = torch.arange(len(trace), device=w.device).view(w.shape[1], -1).T.flatten()
        return (trace + trace[mirrored]) / 2, (product + product[:, :, mirrored]) / 2

    def _warp_changes(self, by_matrix: Tensor, terms: int) -> Change:
        (scales, trend), learned = self._terms, self.parameters.hyperparameters
        # A term of one input's warp moves only that input, so one difference serves all inputs.
        nudged = [warp(self.rows.x) for term in range(terms) if (warp := self.parameters.warp(term, _NUDGE))]
        moves = ((torch.stack(nudged, 2) - self._warped[:, :, None]) / _NUDGE).flatten(1)
        *projections, trend_projection = as_sum(learned.kernel, 0).split(learned.embedding.projection)
        pulled = (trend @ trend_projection.T).repeat_interleave(terms, 1)
        changes = [_outer_changes(pulled, moves, by_matrix, self.probes)]
        for (z, _, slope), projection in zip(scales, projections, strict=True):
            pulled = (z @ projection.T).repeat_interleave(terms, 1)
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


def _quadratic_changes(p: Tensor, by_matrix: Tensor, c: Tensor) -> Change:
    """For K_k = 4 (p pᵀ) ⊙ p_k p_kᵀ."""
    gram, spread = 4 * p @ p.T, c[:, :, None] * p[:, None]
    return (p * ((gram * by_matrix) @ p)).sum(0), p[:, None] * (gram @ spread.flatten(1)).view_as(spread)
