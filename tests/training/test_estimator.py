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

from vkoga2l import InputError, TwoLayerRegressor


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

    monkeypatch.setattr("vkoga2l.training.rippa.rippa_loss", interrupt)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        quick().fit(*wave(300))
    assert signal.getsignal(signal.SIGINT) is handler


def test_incomplete_rows_are_skipped_with_a_warning():
    x, y = wave(300)
    x[0, 0] = y[1] = np.nan
    with pytest.warns(UserWarning, match="Skipped"):
        assert nmse(quick().fit(x, y), *wave(100, seed=1)) < 0.01


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"method": "best"}, "method must be one of auto, paper"),
        ({"max_centers": 0}, "greedy.max_centers must be greater than or equal to 1, not 0"),
        ({"max_centers": True}, "greedy.max_centers must be a number"),
        ({"options": {"refine.enable": False}}, "did you mean refine.enabled"),
        ({"options": {"greedy.rule": "fp"}}, "greedy.rule must be 'p', 'f', 'f_times_p' or 'f_over_p'"),
        ({"options": {"kernel": "matern", "kernel.nu": 1}}, "kernel.nu must be one of 0.5, 1.5"),
        ({"options": {"rippa.folds": 999}}, "rippa.folds must be from 2 to rippa.batch_size"),
        ({"options": {"rippa.learning_rate": float("nan")}}, "rippa.learning_rate must be a finite number"),
        ({"options": {"metric.structure": "rectangular"}}, "needs metric.rank"),
        ({"options": {"trainer.accelerator": "mps"}}, "trainer.accelerator must be 'auto', 'cpu' or 'cuda'"),
        ({"options": {"trainer.memory_limit_gb": 1e-4}}, "needs about .* GB.*lower"),
    ],
)
def test_an_impossible_setting_is_named(parameters, message):
    with pytest.raises(InputError, match=message):
        TwoLayerRegressor(**parameters).fit(*wave(100))


def test_an_array_with_identifiers_predicts_as_it_was_fitted():
    x, y = wave(200)
    table = np.column_stack([np.array([f"run {n}" for n in range(200)], object), x])
    with pytest.warns(UserWarning, match="identifiers"):
        np.testing.assert_array_equal(quick().fit(table, y).predict(table), quick().fit(x, y).predict(x))
