"""Learning A, the warps and both noise levels from the likelihood of values and gradients together."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.fitting.gradients.starts import Start
from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hermite import Hermite, Radial, listed
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import FactorizationError, cholesky, inverse_from
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp

# The likelihood sees this many values, and whole gradients up to this many numbers.
_MOST_VALUES, _MOST_DERIVATIVES = 100, 400
_ITERATIONS = 25
_LEAST_NOISE = 1e-9
# Standard deviations of each parameter's prior about its start. All but `bends` are logarithms.
_PRIORS = {
    "gain": 1.5,
    "trend": 2.0,
    "value_noise": 5.0,
    "gradient_noise": 5.0,
    "bends": 0.7,
    "broad_amplitude": 3.0,
    "broad_gain": 0.7,
}
_WAVES = 2


@dataclass(frozen=True)
class Observed:
    """One target's rows, and its scaled gradients (rows, d) with NaN where there is none."""

    rows: Rows
    gradients: Tensor

    def first(self, count: int) -> "Observed":
        return Observed(
            self.rows.take(torch.arange(min(count, self.rows.total), device=self.rows.x.device)),
            self.gradients[:count],
        )

    @property
    def known(self) -> Tensor:
        return ~self.table(None).isnan()

    def table(self, warp: Warp | None) -> Tensor:
        """(rows, 1 + d), by the warped inputs."""
        return torch.cat([self.rows.y, self.gradients / (warp.derivative(self.rows.x) if warp else 1)], 1)


@dataclass(frozen=True)
class GradientShape:
    kernel: Kernel
    embedding: Embedding
    trend: Tensor
    noise: Tensor  # (1 + d,)
    broad: Radial  # Far longer than the kernel. It carries curvature on beyond the rows.

    def covariance(self, rows: Rows) -> Hermite:
        noise = self.noise.expand(rows.total, -1) / (1 if rows.weights is None else rows.weights)
        scales, w = (Radial(self.kernel), self.broad), self.embedding.warped(rows.x)
        return Hermite(scales, w, self.embedding.projection, self.trend, noise)


def learned_shape(observed: Observed, kernel: Kernel, start: Start) -> tuple[float, GradientShape]:
    """With its negative log posterior, by which shapes of the same rows can be ranked."""
    warp, priors = start.warp, _PRIORS | {"scales": start.freedom}
    inputs, sizes = start.matrix.shape[1], observed.gradients.square().nanmean(0).nan_to_num(0.0)
    sizes = sizes / (sizes.mean() + NEGLIGIBLE) + 1e-3
    sample = observed.first(_MOST_VALUES)
    known = sample.known
    known[:, 1:] &= (known[:, 1:].sum(1).cumsum(0) <= max(_MOST_DERIVATIVES, 4 * inputs))[:, None]
    stretches = (int(start.labels.max()) + 1,)
    shapes: dict[str, tuple[int, ...]] = {name: () for name in _PRIORS if name != "bends"}
    shapes["scales"] = stretches
    if start.bends and warp:
        shapes["bends"] = (inputs, _WAVES)
    # In units of the priors, so that one step suits them all.
    free = {name: sizes.new_zeros(shape, requires_grad=True) for name, shape in shapes.items()}
    reach = math.log(0.35 if kernel.family == "gaussian" else 0.8)

    def current() -> GradientShape:
        own = {name: (value * priors[name]).clamp(-25, 25) for name, value in free.items()}
        bent = warp.with_cosines(own["bends"]) if warp and "bends" in own else warp
        trend = (own["trend"] - 2).exp() * sizes / inputs
        noise = torch.cat(
            [(own["value_noise"] - 9).exp()[None], (own["gradient_noise"] - 7).exp() * sizes / inputs]
        )
        matrix = start.matrix * (reach + own["gain"] + own["scales"][start.labels, None]).exp()
        broad = Radial(
            Kernel("gaussian"), (own["broad_amplitude"] + 1).exp(), (own["broad_gain"] - reach - 2.5).exp()
        )
        least = _LEAST_NOISE * (1 + trend.sum() + broad.amplitude)
        return GradientShape(kernel, Embedding(matrix, bent), trend, noise + least, broad)

    best = math.inf, [own.detach().clone() for own in free.values()]

    def objective() -> Tensor:
        nonlocal best
        optimizer.zero_grad()
        loss = _misfit(current(), sample, known) + sum(value.square().sum() for value in free.values()) / 2
        if (value := float(loss.detach())) < best[0]:
            best = value, [own.detach().clone() for own in free.values()]
        loss.backward()
        return loss.detach()

    optimizer = torch.optim.LBFGS(
        free.values(), max_iter=_ITERATIONS, tolerance_change=0.02, line_search_fn="strong_wolfe"
    )
    # A line search may step so far that the matrix overflows. The best point so far then stands.
    with torch.enable_grad(), suppress(FactorizationError):
        optimizer.step(objective)
    free = dict(zip(free, best[1], strict=True))
    shape = current()
    if len(matrix := shape.embedding.matrix) > inputs:
        # The same distances, from a square A.
        shape = replace(shape, embedding=replace(shape.embedding, matrix=torch.linalg.qr(matrix).R))
    return best[0], shape


def _misfit(shape: GradientShape, observed: Observed, known: Tensor) -> Tensor:
    warp = shape.embedding.warp
    safe = Observed(observed.rows, observed.gradients.nan_to_num(0.0))
    matrix, y = shape.covariance(observed.rows).matrix(known), listed(safe.table(warp), known)
    with torch.no_grad():
        lower = cholesky(matrix).lower
        c = torch.cholesky_solve(y[:, None], lower)[:, 0]
        signal = c @ y / len(y) + NEGLIGIBLE
        value = len(y) / 2 * signal.log() + lower.diagonal().log().sum()
        by_matrix = (inverse_from(lower) - torch.outer(c, c) / signal) / 2
    misfit = with_gradients(value, (matrix, by_matrix), (y, c / signal))
    # Dividing the gradients by the warp's slope changes their density.
    return misfit + warp.derivative(observed.rows.x)[known[:, 1:]].log().sum() if warp else misfit
