import logging
import os
import pickle
import random
import signal
import warnings

import numpy as np
import polars as pl
import pytest
import torch
from helpers import nmse, quick, wave
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from vkoga2l import TwoLayerRegressor


def expected_failures(estimator):
    reason = "the paper keeps a row's copies, which changes the batches"
    return {"check_sample_weight_equivalence_on_dense_data": reason} if estimator.method == "paper" else {}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [TwoLayerRegressor(), TwoLayerRegressor(method="paper")], expected_failed_checks=expected_failures
)
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


def test_pipeline_grid_search_clone_and_pickle():
    x, y = wave(200)
    grid = {"twolayerregressor__max_centers": [2, 30]}
    search = GridSearchCV(make_pipeline(StandardScaler(), clone(quick())), grid, cv=2).fit(x, y)
    assert search.best_estimator_[-1].n_centers_ == 30
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(x), search.predict(x))


def test_arrays_tensors_and_frames_give_one_model():
    x, y = wave(200)
    expected = quick().fit(x, y).predict(x)
    tensor, frame = torch.tensor(x, requires_grad=True), pl.DataFrame(x, schema=["a", "b", "c"])
    with torch.inference_mode():
        np.testing.assert_array_equal(quick().fit(tensor, torch.tensor(y)).predict(tensor), expected)
    named = quick().fit(frame, pl.Series("drag", y))
    assert named.feature_names_in_.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(named.predict(frame.select("c", "a", "b")), expected)


def test_the_seed_decides_the_model():
    x, y = wave(300, noise=0.1)
    first, again, other = (quick(random_state=seed).fit(x, y).predict(x) for seed in (1, 1, 0))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_fit_leaves_no_trace(tmp_path, monkeypatch, capfd):
    def state():
        loggers = [
            logging.getLogger(name) for name in ("", "lightning", "lightning.pytorch", "lightning.fabric")
        ]
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            [(logger.level, list(logger.handlers), logger.propagate) for logger in loggers],
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            dict(os.environ),
        )

    monkeypatch.chdir(tmp_path)
    before = state()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        quick(options={"trainer.threads": 2}).fit(*wave(300))
    assert state() == before
    assert tuple(capfd.readouterr()) == ("", "")
    assert not list(tmp_path.iterdir())


def test_ctrl_c_reaches_the_caller(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("vkoga2l.fitting.paper.module.regularized_matrix", interrupt)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        quick().fit(*wave(300))
    assert signal.getsignal(signal.SIGINT) is handler


def test_incomplete_rows_are_skipped_with_a_warning():
    x, y = wave(300)
    x[0, 0] = y[1] = np.nan
    with pytest.warns(UserWarning, match="Skipped"):
        assert nmse(quick().fit(x, y), *wave(100, seed=1)) < 0.01


def test_an_array_with_identifiers_predicts_as_it_was_fitted():
    x, y = wave(200)
    table = np.column_stack([np.array([f"run {n}" for n in range(200)], object), x])
    with pytest.warns(UserWarning, match="identifiers"):
        np.testing.assert_array_equal(quick().fit(table, y).predict(table), quick().fit(x, y).predict(x))


def test_copies_and_rows_of_weight_zero_change_nothing():
    x, y = wave(60, noise=0.1)
    expected = quick().fit(x, y).predict(x)
    twice = quick().fit(np.tile(x, (2, 1)), np.tile(y, 2))
    np.testing.assert_array_equal(twice.predict(x), expected)
    assert "60 of 120 rows are exact copies" in twice.notices_[0]
    weighted = quick().fit(np.r_[x, x + 5], np.r_[y, -y], sample_weight=[1] * 60 + [0] * 60)
    np.testing.assert_allclose(weighted.predict(x), expected, atol=1e-6)


def test_markers_are_pointed_out_and_can_be_declared():
    x, y = wave(60)
    marked = np.r_[-999, y[1:]]
    with pytest.warns(UserWarning, match=r"row 1 .*data.missing_values=\[-999\]"):
        quick().fit(x, marked)
    with pytest.warns(UserWarning, match="Skipped 1 of 60"):
        model = quick(options={"data.missing_values": [-999]}).fit(x, marked)
    np.testing.assert_array_equal(model.predict(x), quick().fit(x[1:], y[1:]).predict(x))
    with pytest.warns(UserWarning, match="score skipped 1 of 60"):
        assert model.score(x, marked) == pytest.approx(r2_score(y[1:], model.predict(x[1:])))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cross_validation_with_gaps_and_a_rare_category():
    x, y = wave(120)
    x[::20, 0] = np.nan
    frame = pl.DataFrame(x, schema=["a", "b", "c"]).with_columns(wall=pl.Series(["rare"] + ["flat"] * 119))
    assert cross_val_score(quick(), frame, y, cv=2).min() > 0.5
    assert np.isfinite(quick(missing="impute").fit(frame[1:], y[1:]).predict(frame)).all()
    with pytest.raises(ValueError, match="row 1: a missing value in 'a'; correct it, or set missing to"):
        quick(missing="refuse").fit(frame, y)


def test_the_score_takes_each_target_s_own_rows():
    x, y = wave(60)
    y, weights = np.c_[y, y**2], np.arange(60.0)
    model = quick().fit(x, y)
    predicted = model.predict(x)
    y[:30, 1] = np.nan
    first = r2_score(y[:, 0], predicted[:, 0], sample_weight=weights)
    second = r2_score(y[30:, 1], predicted[30:, 1], sample_weight=weights[30:])
    with pytest.warns(UserWarning, match="score skipped 30 of 60"):
        assert model.score(x, y, weights) == pytest.approx((first + second) / 2)


def test_a_search_over_a_key_inside_options():
    model = quick(None)
    before = dict(model.options)
    search = GridSearchCV(model, {"options__greedy.max_centers": [2, 20]}, cv=2).fit(*wave(120))
    assert search.best_estimator_.n_centers_ == 20
    given = model.options
    assert model.set_params(options__kernel="gaussian").options == before | {"kernel": "gaussian"}
    assert given == before
    assert TwoLayerRegressor().set_params(options__kernel="gaussian").options == {"kernel": "gaussian"}


def test_an_estimator_pickled_without_the_missing_parameter():
    model = TwoLayerRegressor()
    del model.__dict__["missing"]
    assert clone(pickle.loads(pickle.dumps(model))).missing == "skip"


def test_targets_in_a_dict_are_all_predicted():
    x = np.random.default_rng(0).random((30, 2))
    model = TwoLayerRegressor().fit(x, {"total": x.sum(1), "product": x.prod(1)})
    np.testing.assert_allclose(model.predict(x), np.column_stack([x.sum(1), x.prod(1)]), atol=1e-3)
