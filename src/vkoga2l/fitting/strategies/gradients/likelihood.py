"""Learning A, the warps and both noise levels from the marginal likelihood of values and gradients."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.posteriors.gradient_enhanced import GradientHyperparameters, Observations
from vkoga2l.fitting.strategies.gradients.starts import Start
from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hermite import Radial, listed
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import FactorizationError, cholesky, inverse_from
from vkoga2l.numerics.losses import NEGLIGIBLE

# The likelihood sees this many values, and whole gradients up to this many numbers.
_MOST_VALUES, _MOST_DERIVATIVES = 100, 400
_ITERATIONS = 25
_LEAST_NOISE = 1e-9
# Standard deviations of each parameter's prior about its start. All but `warp` are logarithms.
_PRIORS = {
    "gain": 1.5,
    "trend": 2.0,
    "value_noise": 5.0,
    "gradient_noise": 5.0,
    "warp": 0.7,
    "broad_amplitude": 3.0,
    "broad_gain": 0.7,
}
_WARP_TERMS = 2


def learn_hyperparameters(
    observed: Observations, kernel: Kernel, start: Start
) -> tuple[float, GradientHyperparameters]:
    """The negative log posterior density, by which fits to the same rows can be ranked, and its minimizer."""
    warp, priors = start.warp, _PRIORS | {"scales": start.deviation}
    inputs, sizes = start.matrix.shape[1], observed.gradients.square().nanmean(0).nan_to_num(0.0)
    sizes = sizes / (sizes.mean() + NEGLIGIBLE) + 1e-3
    sample = observed.first(_MOST_VALUES)
    known = sample.known
    known[:, 1:] &= (known[:, 1:].sum(1).cumsum(0) <= max(_MOST_DERIVATIVES, 4 * inputs))[:, None]
    shapes: dict[str, tuple[int, ...]] = {name: () for name in _PRIORS if name != "warp"}
    shapes["scales"] = (int(start.labels.max()) + 1,)
    if start.learns_warp and warp:
        shapes["warp"] = (inputs, _WARP_TERMS)
    # In units of the priors, so that one step suits them all.
    free = {name: sizes.new_zeros(shape, requires_grad=True) for name, shape in shapes.items()}
    reach = math.log(0.35 if kernel.family == "gaussian" else 0.8)

    def current() -> GradientHyperparameters:
        log = {name: (value * priors[name]).clamp(-25, 25) for name, value in free.items()}
        stretch = (reach + log["gain"] + log["scales"][start.labels, None]).exp()
        matrix = start.matrix if start.structure == "fixed" else start.matrix * stretch
        embedding = Embedding(matrix, warp.with_cosines(log["warp"]) if warp and "warp" in log else warp)
        trend = (log["trend"] - 2).exp() * sizes / inputs
        broad = Radial(
            Kernel("gaussian"), (log["broad_amplitude"] + 1).exp(), (log["broad_gain"] - reach - 2.5).exp()
        )
        noises = [(log["value_noise"] - 9).exp()[None], (log["gradient_noise"] - 7).exp() * sizes / inputs]
        noise = torch.cat(noises) + _LEAST_NOISE * (1 + trend.sum() + broad.amplitude)
        return GradientHyperparameters(
            embedding, kernel, float(noise[0].detach()), start.structure, trend, noise, broad
        )

    best = math.inf, [values.detach().clone() for values in free.values()]

    def objective() -> Tensor:
        nonlocal best
        optimizer.zero_grad()
        loss = _loss(current(), sample, known) + sum(values.square().sum() for values in free.values()) / 2
        if (value := float(loss.detach())) < best[0]:
            best = value, [values.detach().clone() for values in free.values()]
        loss.backward()
        return loss.detach()

    optimizer = torch.optim.LBFGS(
        free.values(), max_iter=_ITERATIONS, tolerance_change=0.02, line_search_fn="strong_wolfe"
    )
    # A line search may step so far that the matrix overflows. The best point so far then stands.
    with torch.enable_grad(), suppress(FactorizationError):
        optimizer.step(objective)
    free = dict(zip(free, best[1], strict=True))
    learned = current()
    if len(matrix := learned.embedding.matrix) > inputs:
        # The same distances, from a square A.
        learned = replace(learned, embedding=replace(learned.embedding, matrix=torch.linalg.qr(matrix).R))
    return best[0], learned


def _loss(learned: GradientHyperparameters, observed: Observations, known: Tensor) -> Tensor:
    """The negative log marginal likelihood of the `known` entries, up to a constant."""
    warp = learned.embedding.warp
    safe = Observations(observed.rows, observed.gradients.nan_to_num(0.0))
    matrix, y = learned.covariance(observed.rows).matrix(known), listed(safe.table(warp), known)
    with torch.no_grad():
        lower = cholesky(matrix).lower
        c = torch.cholesky_solve(y[:, None], lower)[:, 0]
        signal = c @ y / len(y) + NEGLIGIBLE
        value = len(y) / 2 * signal.log() + lower.diagonal().log().sum()
        by_matrix = (inverse_from(lower) - torch.outer(c, c) / signal) / 2
    loss = with_gradients(value, (matrix, by_matrix), (y, c / signal))
    # Dividing the gradients by the warp's slope changes their density.
    return loss + warp.derivative(observed.rows.x)[known[:, 1:]].log().sum() if warp else loss
