"""Choosing the shape of the first layer from few rows.

A free A has more entries than few rows can determine, and leave-one-out errors do not notice. So shapes
of growing freedom are fitted by marginal likelihood, and each must pay for its parameters.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.few_rows.likelihood import Likelihood, Trial
from vkoga2l.fitting.few_rows.optimism import FOLDS, hidden_error
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.rippa.curves import log_geometry
from vkoga2l.fitting.smoothness import REACH, with_kernel
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.greedy import Progress
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.spectrum import Spectrum
from vkoga2l.settings.fit import Settings

_MOST_FITS = 10
# Rotations are sought with this many rows of A, then cut to fewer, at most twice.
_SEARCHED_RANK = 16
_HIGHEST_CUT_RANK = 6
_CUTS = 2
# A cut that scores this much worse is not cut further.
_HOPELESS = 20


def choose_shape(
    start: Geometry, rows: Rows, settings: Settings, monitor: Monitor, saved: Geometry | None
) -> tuple[Geometry, float]:
    """The best of the shapes that the settings leave open, and the MSE that validation will not see.

    A `saved` geometry competes with them.
    """
    with monitor.stage("few_rows", _MOST_FITS + FOLDS) as progress:
        search = _Search(Likelihood(rows, settings.rippa.learn_regularization), monitor, progress)
        plain = _shaped(start, start.embedding.matrix, start.structure)
        is_open = settings.metric.structure == "auto" and not settings.metric.rank
        best = search.structures(plain, settings.metric.epsilon) if is_open else search.fit(plain)
        if settings.kernel.family == "auto":
            best = search.kernels(best)
        if start.embedding.warp:
            embedding = replace(best.geometry.embedding, warp=start.embedding.warp)
            best = _best(best, search.fit(replace(best.geometry, embedding=embedding)))
        if saved:
            best = _best(best, search.fit(saved))
        learns = settings.rippa.learn_regularization
        return best.geometry, hidden_error(best, rows, learns, lambda folds: progress(search.fits + folds))


@dataclass
class _Search:
    likelihood: Likelihood
    monitor: Monitor
    progress: Progress
    fits: int = 0

    def fit(self, start: Geometry) -> Trial:
        trial = self.likelihood.fit(start)
        self.fits += 1
        self.monitor.scalars({"few_rows/score": trial.score}, self.fits)
        log_geometry(self.monitor, trial.geometry, self.fits)
        self.progress(self.fits)
        return trial

    def structures(self, start: Geometry, epsilon: float) -> Trial:
        isotropic = torch.diag(torch.full_like(start.embedding.matrix[0], epsilon))
        scalar = self.fit(_shaped(start, isotropic, "scalar"))
        if len(isotropic) == 1:
            return scalar
        diagonal = self.fit(replace(scalar.geometry, structure="diagonal"))
        # Length scales that explain nothing are no start for a rotation.
        base = (
            diagonal.geometry
            if diagonal.geometry.regularization < 1
            else _shaped(start, 2 * isotropic, "diagonal")
        )
        matrix = base.embedding.matrix
        matrix = matrix[matrix.diagonal().argsort(descending=True, stable=True)[:_SEARCHED_RANK]]
        trials = [
            scalar,
            diagonal,
            self.fit(_shaped(base, matrix, "full" if len(matrix) == len(isotropic) else "rectangular")),
        ]
        for _ in range(_CUTS):
            if len(trials[-1].geometry.embedding.matrix) == 1:
                break
            trials.append(self.fit(self._most_promising_cut(trials[-1].geometry)))
            if trials[-1].score > _best(*trials).score + _HOPELESS:
                break
        return _best(*trials)

    def kernels(self, start: Trial) -> Trial:
        """Walk to smoother kernels while that helps, or else to rougher ones."""
        ladder, best = list(REACH), start
        middle = ladder.index(start.geometry.radial)
        for direction in (ladder[middle + 1 :], ladder[:middle][::-1]):
            for kernel in direction:
                trial = self.fit(with_kernel(best.geometry, kernel))
                if trial.score >= best.score:
                    break
                best = trial
            if best is not start:
                break
        return best

    def _most_promising_cut(self, geometry: Geometry) -> Geometry:
        """Judged before any refitting. What a cut drops turns into noise, so each gets a larger λ too."""
        spectrum = Spectrum.of(geometry.embedding.matrix)
        noises = (1e-2, 1e-5) if self.likelihood.learn_regularization else (geometry.regularization,)
        cuts = (
            replace(_shaped(geometry, spectrum.leading(rank), "rectangular"), regularization=noise)
            for rank in range(1, min(len(spectrum.directions) - 1, _HIGHEST_CUT_RANK) + 1)
            for noise in noises
        )
        return _best(*map(self.likelihood.judge, cuts)).geometry


def _best(*trials: Trial) -> Trial:
    return min(trials, key=lambda trial: trial.score)


def _shaped(geometry: Geometry, matrix: Tensor, structure: str) -> Geometry:
    return replace(geometry, embedding=Embedding(matrix), structure=structure)
