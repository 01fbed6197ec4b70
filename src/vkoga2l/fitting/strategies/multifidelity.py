"""Expensive runs as a model of cheap ones, rescaled, plus a discrepancy: y = ρ · base(x) + δ(x).

This is the autoregressive model of Kennedy and O'Hagan (2000), with the base fitted first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.candidate import Candidate, PriorMean
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.selection import LEAST_ROWS_TO_TEST_BASE
from vkoga2l.fitting.strategies.exact_gp import fit as exact_gp
from vkoga2l.fitting.strategies.exact_gp.search import trial_estimate
from vkoga2l.fitting.strategies.vkoga import fit as vkoga
from vkoga2l.fitting.target_sets import MOST_ALONE
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.linalg import beyond_plane
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

_SAMPLE_ROWS = 200


def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """Choose ρ, and fit δ like any other target. With very few rows, ρ is one and δ a constant."""
    if (base := data.table.base_values) is None:
        return []
    has_rows = data.total >= LEAST_ROWS_TO_TEST_BASE
    rho = _factors(base, data, settings) if has_rows else torch.ones_like(data.fitting.y[0])
    sample = data.fitting.gathered(10_000)
    intercepts = (sample.y - rho * data.at(base, sample)).mean(0)
    fitting, validation = (
        replace(rows, y=rows.y - rho * data.at(base, rows) - intercepts)
        for rows in (data.fitting, data.validation)
    )
    discrepancy = replace(data, fitting=fitting, validation=validation, bounds=None)
    if has_rows:
        candidates = exact_gp.fit(discrepancy, settings, runtime)
        candidates += vkoga.fit(discrepancy, settings, runtime, candidates)
    else:
        candidates = [_constant(discrepancy, settings)]
    columns = (data.columns_of(candidate.data.targets) for candidate in candidates)
    return [
        replace(candidate, prior_mean=PriorMean(rho.cpu()[served], intercepts.cpu()[served]))
        for candidate, served in zip(candidates, columns, strict=True)
    ]


@torch.no_grad()
def _factors(base: Tensor, data: TrainingData, settings: Settings) -> Tensor:
    """(q,): ρ for each target. A field shares one."""
    rows = data.gathered(_SAMPLE_ROWS)
    cheap, rho = data.at(base, rows), torch.ones_like(rows.y[0])
    every = torch.arange(len(rho), device=rho.device)
    for columns in every[:, None] if len(rho) <= MOST_ALONE else [every]:
        rho[columns] = _best_factor(rows.of_targets(columns), cheap[:, columns], settings)
    return data.fitting.world.from_first(rho.cpu()).to(rho.device)


def _best_factor(rows: Rows, cheap: Tensor, settings: Settings) -> float:
    """Choose by the evidence of δ between one, and the slopes of y on the base with and without a plane."""
    cheap, y = cheap - cheap.mean(0), rows.y - rows.y.mean(0)

    def loss(rho: float) -> float:
        evidence = trial_estimate(replace(rows, y=y - rho * cheap), settings, 15).loss / y.shape[1]
        return evidence + math.log1p((rho - 1) ** 2)  # A prior that ρ is near one.

    regressors = cheap, beyond_plane(cheap, rows.x)
    slopes = {float((column * y).sum() / (column.square().sum() + NEGLIGIBLE)) for column in regressors}
    return min((1.0, *slopes), key=loss)


def _constant(data: TrainingData, settings: Settings) -> Candidate:
    """The mean of the rows, as the posterior of a constant with a wide prior."""
    initial = Hyperparameters.initial(data.scored, settings)
    kernel = KernelSum((Scale(initial.radial, len(initial.embedding.matrix), 1e-6),), constant=1e6)
    return Candidate.of(ExactPosterior(replace(initial, kernel=kernel), data.scored, noise=1.0), data)
