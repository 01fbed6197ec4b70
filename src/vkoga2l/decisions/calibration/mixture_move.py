"""A move for emcee that proposes from a mixture of normal distributions, fitted to earlier samples.

It follows curved ridges and jumps between modes, where emcee's own moves need several times the steps.
"""

import warnings

import emcee
import numpy as np
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

_MOST_COMPONENTS, _SAMPLES_PER_COORDINATE, _MOST_SAMPLES = 6, 8, 1500
# The components become Student's t with these degrees of freedom, so that no walker is stuck in a tail.
_FREEDOM = 4


class MixtureMove(emcee.moves.MHMove):
    def __init__(self) -> None:
        super().__init__(self._proposed)

    def adapt(self, places: np.ndarray) -> None:
        """Fit the mixture to samples (rows, coordinates), which may repeat."""
        places, width = places[:: len(places) // _MOST_SAMPLES + 1], places.shape[1]
        count = np.clip(
            len(np.unique(places, axis=0)) // (_SAMPLES_PER_COORDINATE * width), 1, _MOST_COMPONENTS
        )
        middle, root = places.mean(0), np.linalg.cholesky(np.cov(places.T) + 1e-15 * np.eye(width))
        mixture = GaussianMixture(count, tol=0.01, reg_covar=1e-8, max_iter=30, random_state=0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            mixture.fit(np.linalg.solve(root, (places - middle).T).T)
        self._weights, self._means = mixture.weights_, middle + mixture.means_ @ root.T
        self._roots = root @ np.linalg.cholesky(mixture.covariances_)

    def _proposed(self, places: np.ndarray, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """New places, and the log of Hastings' ratio."""
        chosen = random.choice(len(self._weights), len(places), p=self._weights)
        scores = (
            random.normal(size=places.shape)
            / (random.chisquare(_FREEDOM, (len(places), 1)) / _FREEDOM) ** 0.5
        )
        proposed = self._means[chosen] + (self._roots[chosen] @ scores[:, :, None])[:, :, 0]
        return proposed, self._log_density(places) - self._log_density(proposed)

    def _log_density(self, places: np.ndarray) -> np.ndarray:
        squares = np.square(np.linalg.solve(self._roots, places.T - self._means[:, :, None])).sum(1)
        logs = np.log(self._weights) - np.linalg.slogdet(self._roots)[1]
        return logsumexp(logs[:, None] - (_FREEDOM + places.shape[1]) / 2 * np.log1p(squares / _FREEDOM), 0)
