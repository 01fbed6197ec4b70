"""The 95% bars hold for each way of fitting and each layout of the rows. benchmarks/ has more cases."""

import itertools
from functools import cache

import numpy as np
import pytest
import torch
from helpers import QUICK, finite_differences, nmse
from scipy.interpolate import make_interp_spline

from vkoga2l import TwoLayerRegressor
from vkoga2l.fitting.assembly.levels import _distance_from_spline

WAYS = {
    "exact": (80, {}),
    "sparse": (150, {"max_centers": 25, "options": {"refine.enabled": False}}),
    "many rows": (1000, {"max_centers": 25, "options": QUICK}),
    "gradients": (45, {"options": {"kernel": "gaussian", "warp.enabled": False}}),
    "base model": (45, {}),
}


def function(x):
    return np.sin(3 * x[:, 0] + x[:, 1]) + np.cos(3 * x[:, 1] * x[:, 2])


def covered(model, x, y):
    low, high = model.predict_interval(x)
    return np.mean((low <= y) & (y <= high))


@cache
def base_model(noise):
    generator = np.random.default_rng(10)
    x = generator.uniform(-1, 1, (120, 3))
    return TwoLayerRegressor().fit(
        x, 0.8 * function(x) + 0.2 * x[:, 1] + 2 * noise * generator.normal(size=120)
    )


def coverage(way, layout, noise, seed):
    """Without noise, weights all but ignore a corner and groups are batches that no input tells apart."""
    generator, (rows, parameters) = np.random.default_rng(seed), WAYS[way]
    x, new = generator.uniform(-1, 1, (rows, 3)), generator.uniform(-1, 1, (1000, 3))
    arguments, scale = {}, 1
    if layout == "grid":
        x = np.array(list(itertools.product(np.linspace(-1, 1, round(rows ** (1 / 3))), repeat=3)))
    elif layout == "weights":
        weights = generator.lognormal(0, 1, rows) if noise else np.where(x[:, 0] > 0.4, 1e-8, 1)
        arguments["sample_weight"], scale = weights, (weights.mean() / weights) ** 0.5
    elif layout == "groups":
        arguments["groups"] = groups = np.arange(rows) // max(3, rows // 100)
        x[:, 1:] = x[groups, 1:] if noise else x[:, 1:]
    if way == "gradients":
        arguments["jacobian"] = finite_differences(function, x, 1e-6) + noise * generator.normal(
            size=(len(x), 1, 3)
        )
    if way == "base model":
        parameters = {"base_model": base_model(noise)}
    y = function(x) + noise * scale * generator.normal(size=len(x))
    model = TwoLayerRegressor(**parameters).fit(x, y, **arguments)
    return covered(model, new, function(new) + noise * generator.normal(size=1000))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["plain", "weights", "groups", "grid"])
@pytest.mark.parametrize("way", WAYS)
def test_the_bars_cover_about_95_percent(way, layout):
    found = np.mean([coverage(way, layout, noise, seed) for seed, noise in enumerate((0, 0.05, 0.1))])
    assert found >= 0.85 if layout == "grid" else 0.88 <= found <= 0.99


def test_batches_with_few_centers_get_the_bars_of_their_own_model():
    x, new = np.split(np.random.default_rng(0).uniform(-1, 1, (1300, 3)), [300])
    model = TwoLayerRegressor(max_centers=30).fit(x, function(x), groups=np.arange(300) // 15)
    assert 0.9 < covered(model, new, function(new)) <= 0.99


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_rows_that_the_mean_ignores_do_not_narrow_the_bars(method):
    x, new = np.split(np.random.default_rng(0).uniform(-1, 1, (1120, 3)), [120])
    model = TwoLayerRegressor(method=method).fit(
        x, function(x), sample_weight=np.where(x[:, 0] > 0.2, 1e-8, 1)
    )
    ignored = new[new[:, 0] > 0.5]
    assert covered(model, ignored, function(ignored)) > 0.8


def test_rows_that_the_mean_ignores_do_not_narrow_the_bars_of_the_others():
    generator = np.random.default_rng(0)
    a, b, c = generator.uniform(0.7, 1.4, 3)
    x, new = np.split(generator.uniform(size=(2130, 3)), [130])

    def waves(x):
        return np.sin(3 * a * x[:, 0] + b) * np.cos(2 * c * x[:, 1]) + x[:, 2] ** 2

    model = TwoLayerRegressor().fit(x, waves(x), sample_weight=np.where(x[:, 0] > 0.6, 1e-7, 1))
    light, heavy = new[new[:, 0] > 0.6], new[new[:, 0] <= 0.6]
    assert covered(model, light, waves(light)) > 0.9 and covered(model, heavy, waves(heavy)) > 0.75


@pytest.mark.slow
def test_the_errors_in_an_ignored_region_are_not_taken_for_noise_on_many_rows():
    x, new = np.split(np.random.default_rng(0).uniform(-1, 1, (2500, 3)), [1500])
    model = TwoLayerRegressor(max_centers=40, options={"few_rows.enabled": False, "refine.enabled": False})
    model.fit(x, function(x), sample_weight=np.where(x[:, 0] > 0.4, 1e-8, 1))
    assert 0.88 < covered(model, new, function(new)) <= 0.99


def test_the_noise_of_cheap_runs_stays_out_of_the_bars():
    generator = np.random.default_rng(0)
    cheap, x, new = np.split(generator.uniform(-1, 1, (940, 3)), [400, 440])
    base = TwoLayerRegressor().fit(cheap, function(cheap) + 0.3 * generator.normal(size=400))
    model = TwoLayerRegressor(base_model=base).fit(x, function(x) + 0.5)
    mean, std = model.predict(new, return_std=True)
    assert model.n_centers_ == 440
    assert (
        0.7 < np.sqrt(np.mean(std**2) / np.mean((mean - function(new) - 0.5) ** 2)) < 1.8 and std.mean() < 0.3
    )


def test_the_bars_between_levels_allow_for_the_overshoot_beside_a_step():
    """The model is a smooth spline itself here, so its distance from one is no measure of its error."""
    axis = torch.arange(19).double() / 2
    step = (axis > 4.2).double()
    overshooting = torch.from_numpy(make_interp_spline(axis[::2], step[::2], 5)(axis))
    rough, smooth = _distance_from_spline(axis, torch.stack([overshooting, (axis / 3).sin()], 1)[:, None])
    beside = (overshooting - step)[[5, 7, 11, 13]].abs().max()
    assert beside < 1.96 * 2 * (rough * 15 / 8).sqrt() < 4 * beside and smooth < 1e-8


@pytest.mark.parametrize("options", [{"few_rows.enabled": False}, {"loss": "likelihood"}], ids=str)
def test_a_trained_a_with_more_entries_than_rows_is_judged_on_other_rows(options):
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (1100, 12))
    y = np.sin(2 * x[:, 0] + x[:, 1]) + x[:, 2] ** 2 + 0.1 * generator.normal(size=len(x))
    model = TwoLayerRegressor(options=options).fit(x[:100], y[:100])
    assert covered(model, x[100:], y[100:]) > 0.9
    assert 1 / 4 < model.validation_nmse_ / nmse(model, x[100:], y[100:]) < 4
    assert not any("memorize" in notice for notice in model.notices_)


@pytest.mark.parametrize(
    "options, is_told",
    [(QUICK, True), ({"metric.structure": "full"}, True), ({"metric.rank": 1}, False), ({}, False)],
)
def test_a_notice_says_when_too_few_rows_are_left_to_judge_the_first_layer(options, is_told):
    x = np.random.default_rng(0).uniform(-1, 1, (20, 6))
    model = TwoLayerRegressor(options=options).fit(x, function(x))
    assert any("may memorize the 20 rows" in notice for notice in model.notices_) == is_told
