"""The part of a model's variance that a run could remove, given rows that are run or about to be."""

import torch
from torch import Tensor

from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.linalg import cholesky


class ConditionedVariance:
    """The variance once `rows` are run, without the noise, which no further run would lower."""

    def __init__(self, predictor: Predictor, rows: Tensor) -> None:
        self._predictor = predictor
        self._terms = [
            _ConditionedTerm(term, rows) for term in predictor.variance_terms if term.role != "layer"
        ]

    def add(self, rows: Tensor) -> None:
        """Condition on more encoded rows, (rows, d)."""
        for term in self._terms:
            term.add(rows)

    def variance(self, x: Tensor, local_factors: Tensor | None = None) -> Tensor:
        """(rows, q): the standardized variance that is left at encoded rows.

        The `local_factors` of a row nearby may stand in for theirs, which take most of the time.
        """
        scaled, gaps = self._parts(x)
        if local_factors is None:
            local_factors = self._predictor.local_factors(x, scaled + self._predictor.noise)
        return torch.addcmul(gaps, scaled, local_factors)

    def local_factors(self, x: Tensor) -> Tensor:
        """(rows, q): what the local scales multiply that variance by."""
        return self._predictor.local_factors(x, self._parts(x)[0] + self._predictor.noise)

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        scaled, gaps = x.new_zeros(2, len(x), len(self._predictor.noise))
        for conditioned in self._terms:
            term, unit = conditioned.term, conditioned.unit_variance(x)[:, None]
            (gaps if term.role == "gaps" else scaled).index_add_(1, term.targets, unit * term.signal)
        return scaled, gaps


class _ConditionedTerm:
    """A term is the diagonal of a covariance c. Rows R take c(x, R) c(R, R)⁻¹ c(R, x) from it."""

    def __init__(self, term: VarianceTerm, rows: Tensor) -> None:
        self.term, self._basis = term, term.basis
        self._points = term.centers[:0]
        self.add(rows)

    def add(self, rows: Tensor) -> None:
        if not len(rows):
            return
        self._points = torch.cat([self._points, self.term.embed(rows)])
        self._translates = translates_of(self.term.kernel, self._points)
        features, explained = self.term.covariance_factors(self._points)
        self._explained = explained.T
        gram = self._translates.matrix(self._points) - features @ self._explained
        self._lower = cholesky(gram, max(self.term.regularization, LEAST_REGULARIZATION)).lower

    def unit_variance(self, x: Tensor) -> Tensor:
        z = self.term.embed(x)
        features, explained = self.term.covariance_factors(z)
        variance = self._basis.translates.diagonal(z) - (features * explained).sum(1)
        if len(self._points):
            shared = self._translates.matrix(z) - features @ self._explained
            variance -= torch.linalg.solve_triangular(self._lower, shared.T, upper=False).square().sum(0)
        return variance.clamp(min=1e-14)
