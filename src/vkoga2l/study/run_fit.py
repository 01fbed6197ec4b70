"""Fitting a model to the runs of a study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from vkoga2l.data.dataset import Dataset
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.pipeline import fit
from vkoga2l.fitting.preparation.prepare import prepare
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import encoded_rows, schema_of
from vkoga2l.settings.loading import settings_for_arrays
from vkoga2l.wording import shown

# A study states its limits, so none are guessed. A run that stands out may be the best, so it stays.
OPTIONS = {"rows.rules": "none", "rows.glitches": "keep"}
# A model is fitted anew once the runs have grown by this share.
GROWTH_FOR_A_REFIT = 0.05
_LEAST_RESULTS = 2


class RunFit(NamedTuple):
    saved: SavedModel
    errors: dict[str, float]  # The held-out nmse, by target.


@torch.inference_mode(False)
def fit_runs(
    problem: Problem,
    rows: np.ndarray,
    options: Mapping[str, Any],
    seed: int,
    last: SavedModel | None = None,
    groups: np.ndarray | None = None,
) -> RunFit:
    """Fit the `rows` (rows, inputs + targets), starting from the `last` model. `groups` numbers curves."""
    dataset = _dataset(problem, rows, groups)
    settings, trainer = settings_for_arrays("auto", OPTIONS | dict(options), seed)
    if last and last.schema.targets != dataset.schema.targets:
        last = None
    with Runtime.of(trainer, rows=len(rows)) as runtime:
        result = fit(prepare(dataset, settings, runtime, last=last), settings, runtime)
    errors = dict(zip(dataset.schema.targets, result.errors.nmse.nan_to_num(0.0).tolist(), strict=True))
    return RunFit(replace(result.model, ranges=problem.ranges), errors)


def result_counts(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """(targets,): how many rows have each."""
    return (~np.isnan(rows[:, len(problem.ranges) :])).sum(0)


def is_modelled(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """(targets,). One that the aims do not need is left out while it has too few results for a fit."""
    is_kept = problem.is_needed | (result_counts(problem, rows) >= _LEAST_RESULTS)
    return is_kept if is_kept.any() else ~is_kept


def _dataset(problem: Problem, rows: np.ndarray, groups: np.ndarray | None) -> Dataset:
    ranges, is_kept = problem.ranges, is_modelled(problem, rows)
    names, counts = np.array(problem.schema.targets)[is_kept], result_counts(problem, rows)[is_kept]
    if counts.min() < _LEAST_RESULTS:
        raise InputError(
            f"a model needs at least {_LEAST_RESULTS} results for each target, "
            f"and {shown(names[counts.argmin()])} has {counts.min()}"
        )
    x, y = encoded_rows(ranges, rows[:, : len(ranges)]), rows[:, len(ranges) :][:, is_kept]
    is_empty = np.isnan(y).all(1)
    scales = np.concatenate([[bound.knee] * (len(bound.labels) or 1) for bound in ranges])
    if groups is not None:
        groups = np.unique(groups[~is_empty], return_inverse=True)[1]
    return Dataset(
        schema_of(ranges, names.tolist()),
        *(x[~is_empty], y[~is_empty], x[:0], y[:0], []),
        groups=groups if groups is not None and groups.any() else None,
        x_failed=x[is_empty],
        asinh_scales=scales if scales.any() else None,
    )
