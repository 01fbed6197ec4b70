"""Fitting one shape of the first layer to all rows at once, by marginal likelihood, and scoring it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.fitting.first_layer import FirstLayer
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.losses import NEGLIGIBLE, fold_errors, likelihood_loss
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp

# More rows than this are cut into blocks that are taken as independent.
_BLOCK_ROWS = 1000
_ITERATIONS = 50
_ROWS_PER_WARP_PARAMETER = 10
# Standard deviations of weak priors: on the move of each parameter of A in one fit,
# and on a warp's change of log slope from end to end.
_MOVE_PRIORS = {"gain": 3.0, "scales": 3.0, "change": 10.0}
_WARP_PRIOR = 0.7
# The likelihood is flat in a λ outside this range, so no fit starts there.
_STARTING_REGULARIZATION = (1e-6, 0.3)


@dataclass(frozen=True)
class Trial:
    geometry: Geometry
    score: float  # Lower is better.
    error: float  # Leave-one-out MSE.


class Likelihood:
    def __init__(self, rows: Rows, learn_regularization: bool) -> None:
        blocks = math.ceil(rows.total / _BLOCK_ROWS)
        self.u = rows.x[: rows.total // blocks * blocks]
        self.y = rows.y[: len(self.u)].unflatten(0, (blocks, -1))
        self.learn_regularization = learn_regularization

    def fit(self, start: Geometry) -> Trial:
        rows, inputs = self.u.shape
        waves = max(1, rows // (_ROWS_PER_WARP_PARAMETER * inputs))
        layer = FirstLayer(start.embedding, start.structure, True, pace=0.3 / inputs**0.5, waves=waves)
        log_ratio = self.u.new_zeros((), requires_grad=True)
        best = (math.inf, start)

        def objective() -> Tensor:
            nonlocal best
            optimizer.zero_grad()
            regularization = self._regularization(start.regularization, log_ratio)
            geometry = replace(start, embedding=layer(), regularization=float(regularization.detach()))
            misfit = self._misfit(geometry, regularization)
            if (value := float(misfit.detach())) < best[0]:
                best = value, geometry.on(self.u.device)
            moves = [
                (own / _MOVE_PRIORS[name]).square().sum() / 2
                for name, own in layer.named_parameters()
                if name != "bends"
            ]
            loss = (misfit + sum(moves)) / self.y.numel()
            loss.backward()
            return loss.detach()

        optimizer = torch.optim.LBFGS(
            [log_ratio, *layer.parameters()],
            max_iter=_ITERATIONS,
            history_size=15,
            tolerance_change=1e-5,
            line_search_fn="strong_wolfe",
        )
        with suppress(_Diverged):
            optimizer.step(objective)
        return self.judge(best[1])

    @torch.no_grad()
    def judge(self, geometry: Geometry) -> Trial:
        """The misfit, plus for each parameter the log of how finely the rows pin it down.

        That is about √N for a length scale, as in Schwarz's criterion. A rotation or a warp shifts
        the predictions themselves, so small errors pin it down more finely still.
        """
        rank, inputs = geometry.embedding.matrix.shape
        scales = {"fixed": 0, "scalar": 1}.get(geometry.structure, rank)
        shifts = inputs if geometry.embedding.warp else 0
        if geometry.structure in ("full", "rectangular", "symmetric"):
            shifts += rank * inputs - math.comb(rank + 1, 2)
        z = self._embedded(geometry)
        lower = cholesky(Translates(geometry.radial, z).matrix(z), geometry.regularization).lower
        error = float(fold_errors(torch.cholesky_inverse(lower), self.y).square().mean())
        cost = (scales + shifts) * math.log(self.y.numel()) - shifts * math.log(min(1, error + NEGLIGIBLE))
        misfit = float(self._misfit(geometry, z.new_tensor(geometry.regularization)))
        return Trial(geometry, misfit + cost / 2, error)

    def _regularization(self, start: float, log_ratio: Tensor) -> Tensor:
        if not self.learn_regularization:
            return start + 0 * log_ratio
        low, high = _STARTING_REGULARIZATION
        return min(max(start, low), high) * (3 * log_ratio).clamp(max=30).exp() + LEAST_REGULARIZATION

    def _embedded(self, geometry: Geometry) -> Tensor:
        return geometry.embedding(self.u).unflatten(0, self.y.shape[:2])

    def _misfit(self, geometry: Geometry, regularization: Tensor) -> Tensor:
        z = self._embedded(geometry)
        if not (z.square().sum() + regularization).isfinite():
            raise _Diverged
        return likelihood_loss(geometry.radial, z, self.y, regularization).value + _warp_prior(
            geometry.embedding.warp
        )


class _Diverged(FloatingPointError):
    """The line search stepped so far that distances overflow. The best point so far stands."""


def _warp_prior(warp: Warp | None) -> Tensor | float:
    """Log slopes as a random walk from knot to knot."""
    if warp is None:
        return 0.0
    steps = warp.slopes.log().diff()
    return steps.square().sum() * steps.shape[1] / (2 * _WARP_PRIOR**2)
