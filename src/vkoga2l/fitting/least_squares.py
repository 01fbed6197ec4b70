"""Fitting the coefficients of given centers, and judging the result."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.fitting.geometry import Geometry
from vkoga2l.numerics.expansion import Expansion
from vkoga2l.numerics.greedy import Progress
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION, LocalScaleBasis, NewtonBasis, NormalEquations
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import GreedySettings, Settings

# Multiples of the learned λ to try as μ.
_PENALTY_FACTORS = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
# λ goes with the penalty αᵀ K_nn α. With widths it is ‖α‖², which may need far more.
_WIDTH_FACTORS = (*_PENALTY_FACTORS, 30.0, 300.0, 1e3, 1e4)
# Trial fits only rank alternatives, for which this many rows per center are plenty.
_TRIAL_ROWS_PER_CENTER = 16
_LEAST_TRIAL_ROWS = 4096


@dataclass(frozen=True)
class Split:
    """Scaled training rows. Only the last step, least squares, fits `validation` as well."""

    fitting: Rows
    validation: Rows

    @property
    def parts(self) -> list[Rows]:
        return [rows for rows in (self.fitting, self.validation) if rows.total]

    @property
    def total(self) -> int:
        return self.fitting.total + self.validation.total

    def judged(self, most: int) -> Rows:
        """The rows on which models are compared and calibrated, held whole."""
        return self.parts[-1].gathered(most)

    def for_trials(self, centers: int) -> "Split":
        most = max(_LEAST_TRIAL_ROWS, _TRIAL_ROWS_PER_CENTER * centers)
        return Split(self.fitting.sample(most), self.validation)


@dataclass(frozen=True)
class Candidate:
    """A whole model, with its MSE on the validation rows, each left out alone or with its design."""

    geometry: Geometry
    expansion: Expansion
    error: float
    widths: Tensor | None = None

    @property
    def size(self) -> int:
        return len(self.expansion.centers)


@dataclass(frozen=True)
class LeastSquares:
    greedy: GreedySettings
    tune: bool
    judged_rows: int

    @classmethod
    def of(cls, settings: Settings) -> "LeastSquares":
        return cls(settings.greedy, settings.least_squares.tune_regularization, settings.validation.max_rows)

    @torch.no_grad()
    def fit(
        self,
        geometry: Geometry,
        centers: Tensor,
        split: Split,
        progress: Progress = lambda rows: None,
        widths: Tensor | None = None,
    ) -> Candidate:
        """On all of `split`. Without validation rows, a sample of the others stands in for them."""
        basis = (
            NewtonBasis(geometry.kernel, centers)
            if widths is None
            else LocalScaleBasis(geometry.radial, centers, widths)
        )
        parts = [geometry.embed(rows) for rows in split.parts]
        tried = _PENALTY_FACTORS if widths is None else _WIDTH_FACTORS
        factors = tried if self.tune and self.greedy.regularization is None else [1]
        penalty = self.greedy.penalty(geometry.regularization)
        choices = [max(penalty * factor, LEAST_REGULARIZATION) for factor in factors]
        # A row that is left out is pinned by the others of its design, so designs are judged unseen.
        unseen = len(parts) > 1 and split.validation.groups is not None
        equations = NormalEquations.over(basis, parts[:1] if unseen else parts, progress)
        judged = parts[-1].sample(self.judged_rows)
        best, error = equations.best_regularization(basis, judged, choices, fitted=not unseen)
        if unseen:
            equations += NormalEquations.over(basis, parts[1:])
        ridge = equations.solve(best)
        return Candidate(geometry, Expansion(basis, ridge.scores, ridge), error, widths)
