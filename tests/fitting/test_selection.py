"""Selection on candidates whose residuals are given, and what it decides in whole fits."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import finite_differences, wave

from vkoga2l import TwoLayerRegressor
from vkoga2l.fitting.candidate import Candidate, PriorMean
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.posteriors.posterior import Residuals
from vkoga2l.fitting.preparation.plan import Plan
from vkoga2l.fitting.selection import score, select
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.loading import settings_for_arrays

ONES, NUMBERS = torch.ones(20, 1, dtype=torch.float64), torch.arange(20)[:, None]
ROWS = Rows.whole(ONES, ONES, None, None, NUMBERS)
TABLE = SimpleNamespace(levels={}, transforms=SimpleNamespace(target_variance=ONES[0]))
SMALL = TrainingData(ROWS, ROWS.gathered(0), torch.arange(1), Plan(True, False, 20, 20), TABLE)
LARGE = replace(SMALL, plan=Plan(True, True, 0, 20))
SMOOTH = SimpleNamespace(noise_slopes=None)


def candidate(mse, data=SMALL, size=20, **fields):
    residuals = {BY_ROW: Residuals(ONES * mse**0.5, ONES[:, 0], ONES[:, 0])}
    return Candidate(
        SimpleNamespace(centers=range(size), hyperparameters=SMOOTH), data, residuals, "rows", **fields
    )


def chosen(candidates, **options):
    ensemble = select(candidates, candidates[0].data, settings_for_arrays("auto", options)[0])
    places = {id(one): place for place, one in enumerate(candidates)}
    return {
        places[id(member)]: float(weight)
        for member, weight in zip(ensemble.members, ensemble.weights, strict=True)
    }


def test_the_score_is_the_geometric_mean_over_rows_and_groups_times_its_optimism():
    grouped = replace(SMALL, fitting=replace(ROWS, groups=NUMBERS // 2))
    residuals = {
        BY_ROW: Residuals(ONES, ONES[:, 0], ONES[:, 0]),
        BY_GROUP: Residuals(3 * ONES, ONES[:, 0], ONES[:, 0]),
    }
    one = replace(candidate(1, grouped), residuals=residuals)
    assert float(score(one)) == pytest.approx(3)
    assert float(score(replace(one, optimism={BY_GROUP: 2.0}))) == pytest.approx(6)


def test_a_small_table_averages_the_close_candidates_and_a_large_one_takes_the_best():
    assert chosen([candidate(mse) for mse in (2, 1, 5)]) == pytest.approx({1: 0.8, 0: 0.2})
    assert chosen([candidate(mse, LARGE) for mse in (2, 1, 5)]) == {1: 1}


def test_a_base_model_must_win_clearly():
    base = PriorMean(ONES[0], ONES[0])
    assert chosen([candidate(1), candidate(0.8, prior_mean=base)]) == {0: 1}
    assert chosen([candidate(1), candidate(0.3, prior_mean=base)]) == {1: 1}


def test_the_smallest_candidate_that_meets_a_target_error_wins():
    candidates = [candidate(mse, LARGE, size) for mse, size in ((0.001, 15), (0.008, 9), (0.02, 4))]
    assert chosen(candidates, **{"greedy.target_error": 0.01}) == {1: 1}
    assert chosen(candidates, **{"greedy.target_error": 1e-4}) == {0: 1}


@pytest.mark.slow
def test_gradients_meet_a_target_error_with_fewer_centers():
    def function(x):
        return np.sin(2 * x[:, 0] + x[:, 1]) + np.cos(2 * x[:, 2])

    x, new = wave(100)[0], wave(500, seed=1)[0]
    plain, model = (
        TwoLayerRegressor(target_error=1e-2).fit(x, function(x), jacobian=jacobian)
        for jacobian in (None, finite_differences(function, x, 1e-6))
    )
    assert model.n_centers_ < plain.n_centers_ and model.validation_nmse_ <= 1e-2 and not model.notices_
    assert np.mean((model.predict(new) - function(new)) ** 2) < 3e-2 * function(new).var()
