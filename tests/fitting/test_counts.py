"""Copies of a row are counts: the fit finds the rates, and the errors are those of single trials."""

import numpy as np
import pandas as pd
import pytest
from helpers import metrics_in, quick, wave

import vkoga2l
from vkoga2l import TwoLayerRegressor
from vkoga2l.data.dataset import RowRules

LOADS = np.linspace(0, 1, 21)[:, None]
RATES = {
    "pass or fail": (
        0.05 + 0.9 * LOADS[:, 0] ** 2,
        lambda g, rate: g.binomial(1, rate),
        lambda p: p * (1 - p),
    ),
    "Poisson": (0.5 + 6 * np.sin(2 * LOADS[:, 0]) ** 2, lambda g, rate: g.poisson(rate), lambda rate: rate),
}


def trials(kind, seed=0, each=60):
    rate, draw, _ = RATES[kind]
    return LOADS.repeat(each, 0), draw(np.random.default_rng(seed), rate.repeat(each)).astype(float)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", RATES)
def test_predictions_are_within_the_sampling_error_of_the_rates(kind, seed):
    (rate, _, variance), (x, y) = RATES[kind], trials(kind, seed)
    model = TwoLayerRegressor().fit(x, y)
    errors = (model.predict(LOADS) - rate) / np.sqrt(variance(rate) / 60)
    assert np.sqrt(np.mean(errors**2)) < 1 and np.abs(errors).max() < 3
    assert model.validation_nmse_ == pytest.approx(variance(rate).mean() / y.var(), rel=0.15)
    (low, high), new = model.predict_interval(x), trials(kind, seed + 10)[1]
    assert 0.9 < np.mean((low <= new) & (new <= high)) < 0.99


@pytest.mark.slow
def test_so_they_are_with_many_rows():
    def rate(x):
        return 0.5 + 0.4 * np.sin(3 * x[:, 0] + x[:, 1])

    x, new = wave(600, 2)[0].repeat(20, 0), wave(300, 2, seed=1)[0]
    model = quick(20).fit(x, np.random.default_rng(0).binomial(1, rate(x)))
    assert np.sqrt(np.mean((model.predict(new) - rate(new)) ** 2)) < 0.04


def test_accidental_copies_of_noisy_rows_do_not_hide_the_noise():
    (x, y), (new, truth) = wave(150, noise=0.1), wave(1000, noise=0.1, seed=1)
    copies = np.random.default_rng(0).integers(1, 4, 150)
    low, high = TwoLayerRegressor().fit(x.repeat(copies, 0), y.repeat(copies)).predict_interval(new)
    assert 0.9 < np.mean((low <= truth) & (truth <= high)) < 0.99


def test_once_and_keep_stay():
    x, y = trials("pass or fail", each=12)
    once, keep = (TwoLayerRegressor(options={"rows.copies": rule}).fit(x, y) for rule in ("once", "keep"))
    assert once.n_centers_ == len(np.unique(np.c_[x, y], axis=0)) and keep.n_centers_ == len(x)


@pytest.mark.slow
def test_a_run_s_errors_count_every_row_of_the_file(cli, tmp_path, load):
    x, y = trials("pass or fail")
    pd.DataFrame({"load": x[:, 0], "y": y}).to_csv(path := tmp_path / "trials.csv", index=False)
    data = ["data=table", f"data.path={path}", "data.target=y", "logger=none"]
    assert cli("train", *data, f"hydra.run.dir={tmp_path}/run").code == 0
    tested = np.isin(x[:, 0], load(path, rules=RowRules("count"), test_fraction=0.2).x_test)
    squared, metrics = (vkoga2l.load(tmp_path / "run").predict(x) - y) ** 2, metrics_in(tmp_path / "run")
    assert metrics["test/mse"] == pytest.approx(squared[tested].mean())
    assert metrics["test/nmse"] == pytest.approx(squared[tested].mean() / y[tested].var())
    assert metrics["val/nmse"] == pytest.approx(squared[~tested].mean() / y[~tested].var(), rel=0.05)


@pytest.mark.parametrize("loads", [1, 3])
def test_trials_with_one_rate_everywhere_are_no_constant(loads):
    x, y = np.arange(loads).repeat(30)[:, None], np.tile(np.arange(30) < 11, loads).astype(float)
    model = TwoLayerRegressor().fit(x, np.column_stack([y, 0.1 + 0 * y]))
    (rate, constant), (std, none) = np.squeeze(model.predict(x[:1], return_std=True))
    assert (rate, constant, none) == pytest.approx((11 / 30, 0.1, 0), rel=0.03)
    assert 19 / 30 < 1.96 * std < 2 * y.std()
    assert model.validation_nmse_ == pytest.approx(1)
    assert sum("in every training row" in notice for notice in model.notices_) == 1
