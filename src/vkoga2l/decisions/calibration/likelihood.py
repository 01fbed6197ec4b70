"""How likely the measurements are for given inputs θ.

They are normal, with the model's prediction m(θ) as their mean and the covariance σ² I + s² C(θ). Here σ is
the measurements' noise, and C is the covariance of the model's errors among the measured rows. The factor s
is unknown too, because the errors of one design are often all larger or all smaller than the bars say.

A place has a coordinate for each unknown input, then one for s, and then those of an estimated noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from scipy.optimize import least_squares
from torch import Tensor

from vkoga2l.decisions.calibration.measurements import Measurements
from vkoga2l.decisions.calibration.model_error import ModelError
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.input_limits import spread_places

# The prior deviation of log s.
_ERROR_SPREAD = 0.7
# An estimated noise is log-uniform between this share of its target's spread and all of that spread.
_LEAST_NOISE = 1e-5
# With more targets than this, or fewer rows, the estimated noise is one share of each target's spread.
_MOST_NOISES, _LEAST_ROWS = 4, 5
_TRIED, _TYPICAL, _STARTS, _EDGE = 256, 8, 2, 1e-6
_CHUNK_ROWS, _CHUNK_ENTRIES = 2048, 2**20


class Misfit(NamedTuple):
    """Each is (samples, targets, rows), and zero where nothing was measured."""

    whitened: Tensor  # Residuals that are independent and standard normal if the inputs are right.
    log_deviations: Tensor  # Their sum is half the log determinant of the covariance.


@dataclass(frozen=True)
class Likelihood:
    saved: SavedModel
    measured: Measurements

    @cached_property
    def predictive(self) -> Predictive:
        """Of the measured targets."""
        return self.saved.predictive.only(torch.tensor(self.measured.targets, device="cpu"))

    @cached_property
    def spreads(self) -> np.ndarray:
        """(targets,): about the standard deviation of each over the training rows."""
        transform = self.predictive.transform
        return transform.slope(torch.zeros_like(transform.scale)).numpy()

    @property
    def width(self) -> int:
        """The number of a place's coordinates."""
        estimated = int(np.isnan(self.measured.noise).sum())
        if estimated > _MOST_NOISES or len(self.measured.y) < _LEAST_ROWS:
            estimated = min(estimated, 1)
        return len(self.measured.priors) + 1 + estimated

    def error_scores(self, places: np.ndarray) -> np.ndarray:
        """(samples,): log s, in its prior deviations."""
        return special.ndtri(places[:, len(self.measured.priors)])

    def noise(self, places: np.ndarray) -> np.ndarray:
        """(samples, targets): σ, as it was given or as the `places` have it."""
        noise, is_estimated = np.tile(self.measured.noise, (len(places), 1)), np.isnan(self.measured.noise)
        shares = _LEAST_NOISE ** (1 - places[:, len(self.measured.priors) + 1 :])
        noise[:, is_estimated] = shares * self.spreads[is_estimated].clip(1e-100)
        return noise

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """(samples,): the log likelihood, up to a constant."""
        rows, targets = self.measured.y.shape
        step = max(1, min(_CHUNK_ROWS // rows, _CHUNK_ENTRIES // (targets * rows**2)))
        logs = []
        for chunk in np.split(places, range(step, len(places), step)):
            whitened, log_deviations = self.misfit(chunk)
            logs.append(-(whitened.square() / 2 + log_deviations).sum((1, 2)))
        return (torch.cat(logs) + self.log_chance_to_reach(places)).nan_to_num(-torch.inf).numpy()

    def misfit(self, places: np.ndarray) -> Misfit:
        """The errors of a transformed target are linearized at its prediction."""
        y, transform = torch.from_numpy(self.measured.y), self.predictive.transform
        x = self.measured.encoded(places)
        mean, covariance = self._mean(x), self._model_error.covariance(x)
        is_measured, noise = ~y.isnan().T, torch.from_numpy(self.noise(places))[:, :, None]
        factors = torch.from_numpy(np.exp(_ERROR_SPREAD * self.error_scores(places)))[:, None, None]
        # In units of the noise, a row without a value is one of the identity matrix.
        slopes = factors * transform.slope(mean).mT * is_measured / noise
        covariance = covariance * slopes[..., None] * slopes[..., None, :]
        covariance.diagonal(dim1=2, dim2=3).mul_(1 + 1e-10).add_(1)
        lower, failed = torch.linalg.cholesky_ex(covariance)
        residuals = (y - transform.from_standard(mean)).mT.where(is_measured, 0) / noise
        whitened = torch.linalg.solve_triangular(lower, residuals[..., None], upper=False)[..., 0]
        whitened[failed > 0] = torch.inf
        return Misfit(whitened, (lower.diagonal(dim1=2, dim2=3) * noise).log() * is_measured)

    def log_chance_to_reach(self, places: np.ndarray) -> Tensor:
        """(samples,): that the curve goes on as far as it was measured."""
        total = torch.from_numpy(np.zeros(len(places)))
        for end in self.saved.curve_ends:
            x = self.measured.encoded(places)
            # Rows that differ only along the curve have the same end, so the farthest one decides.
            if self.measured.along is not None and x[0, :, end.along].diff().any():
                x = x[:, [int((end.side * x[0, :, end.along]).argmax())]]
            total += torch.special.log_ndtr(end.margin(x.flatten(0, 1)).view(len(x), -1).amin(1))
        return total

    def near_least_squares(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Places around the least squares fit, spread by Laplace's approximation without model error."""
        fits = [
            least_squares(lambda p: self._misses(p[None])[0], start, bounds=(_EDGE, 1 - _EDGE), max_nfev=20)
            for start in self._typical[:_STARTS]
        ]
        fit, places = min(fits, key=lambda one: one.cost), generator.random((count, self.width))
        variance = np.square(fit.fun).mean() + 1e-12 if np.isnan(self.measured.noise).any() else 1
        # A uniform prior has the precision 12.
        _, slopes, axes = np.linalg.svd(
            np.vstack([fit.jac / variance**0.5, 12**0.5 * np.eye(len(fit.x))]), False
        )
        places[:, : len(fit.x)] = fit.x + generator.normal(size=(count, len(fit.x))) / slopes @ axes
        return places

    def _mean(self, x: Tensor) -> Tensor:
        return self.predictive.mean(x.flatten(0, 1)).unflatten(0, x.shape[:2])

    def _misses(self, places: np.ndarray) -> np.ndarray:
        """(samples, values): the predictions less the measurements, over the noise or else the spread."""
        fitted = self.predictive.transform.from_standard(self._mean(self.measured.encoded(places))).numpy()
        units = np.where(np.isnan(self.measured.noise), self.spreads.clip(1e-100), self.measured.noise)
        return ((fitted - self.measured.y) / units)[:, np.isfinite(self.measured.y)]

    @cached_property
    def _typical(self) -> np.ndarray:
        """(samples, unknowns): the places that fit best among some samples of the priors, best first."""
        places = spread_places(len(self.measured.priors), _TRIED, 0).clip(_EDGE, 1 - _EDGE)
        return places[np.square(self._misses(places)).sum(1).argsort()[:_TYPICAL]]

    @cached_property
    def _model_error(self) -> ModelError:
        return ModelError.around(self.predictive, self.measured.encoded(self._typical))
