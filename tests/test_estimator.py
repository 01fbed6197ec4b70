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
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from vkoga2l import TwoLayerRegressor


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([TwoLayerRegressor(), TwoLayerRegressor(method="paper")])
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

    monkeypatch.setattr("vkoga2l.fitting.rippa.module.rippa_loss", interrupt)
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
