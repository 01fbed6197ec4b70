"""Draws of whole functions, against a dense Gaussian process and against the model's error bars."""

from dataclasses import replace

import pytest
import torch
from helpers import FIXTURES, dense, quick, uniform, wave

from vkoga2l import TwoLayerRegressor, load
from vkoga2l.decisions.draws import FunctionDraws

MANY_ROWS = 10**6


def drawn(predictor, x, count=4000, rows=MANY_ROWS, seed=0, **more):
    return torch.cat([*FunctionDraws(predictor, rows, count, seed).at(x, **more)])


def normal_predictor(model):
    return replace(model._fitted().predictor, tails=None)


def test_their_covariance_is_that_of_a_dense_gaussian_process():
    model = TwoLayerRegressor(method="paper", max_centers=12, options={"rippa.epochs": 1}).fit(*wave(80, 2))
    predictor, x = normal_predictor(model), 0.5 + 0.4 * uniform(15, 2)
    term = predictor.variance_terms[0]
    predictor = replace(predictor, variance_terms=(term,), local_scales=())
    z, centers = term.embed(x), term.centers
    gram = dense(term.kernel, centers, centers) + term.regularization * torch.eye(len(centers))
    cross = dense(term.kernel, z, centers)
    wanted = term.signal * (dense(term.kernel, z, z) - cross @ torch.linalg.solve(gram, cross.T))
    draws = drawn(predictor, x, is_noisy=False)[:, :, 0]
    assert wanted.triu(1).max() > 0.5 * wanted.max()
    torch.testing.assert_close(draws.T.cov(), wanted, rtol=0, atol=0.07 * float(wanted.max()))
    torch.testing.assert_close(draws[0], predictor.standardized(x)[:, 0])


@pytest.mark.parametrize("rows", [10, MANY_ROWS], ids=["some are waves", "none are"])
@pytest.mark.parametrize(
    "made",
    [
        lambda: TwoLayerRegressor().fit(*wave(40, noise=0.05)),
        lambda: quick().fit(*wave(400, noise=0.1)),
        lambda: load(FIXTURES / "format-2/gradients.safetensors"),
        lambda: load(FIXTURES / "format-2/on-base.safetensors"),
    ],
    ids=["exact", "sparse", "gradients", "base"],
)
def test_at_each_row_they_have_the_mean_and_the_error_bars_of_the_model(made, rows):
    model = made()
    predictor, saved = normal_predictor(model), model._fitted()
    x = saved.low + (saved.high - saved.low) * (0.5 + 0.6 * uniform(12, len(saved.low)))
    deviations = predictor.standardized_variance(x).sqrt()
    z = (drawn(predictor, x, rows=rows) - predictor.standardized(x)) / deviations
    assert z.mean(0).abs().max() < 0.08 and (z.std(0) - 1).abs().max() < 0.08


def test_draws_do_not_depend_on_how_rows_and_draws_are_split(monkeypatch):
    predictor, x = TwoLayerRegressor().fit(*wave(30, noise=0.05))._fitted().predictor, uniform(50, 3)
    whole = drawn(predictor, x, 20, rows=30)
    monkeypatch.setattr("vkoga2l.decisions.draws._CHUNK_ROWS", 7)
    monkeypatch.setattr("vkoga2l.decisions.draws._CHUNK_ENTRIES", 150)
    torch.testing.assert_close(drawn(predictor, x, 20, rows=30), whole, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_figures_do_not_depend_on_how_targets_are_split(monkeypatch):
    x = uniform(30, 2).numpy()
    model = TwoLayerRegressor().fit(x, x @ [[1, 2, 0], [1, 1, 3]] + [0, 10, 20])
    whole = model.sobol()
    monkeypatch.setattr("vkoga2l.decisions.draws._MOST_TARGETS", 2)
    split = model.sobol()
    for name in ("first", "total", "first_interval", "total_interval"):
        torch.testing.assert_close(getattr(split, name), getattr(whole, name), rtol=0, atol=1e-6)
    found = model.propagate(dict.fromkeys(("x1", "x2"), "normal(0,0.1)"))
    assert list(found.mean.values()) == pytest.approx([0, 10, 20], abs=0.01)
    assert list(found.std.values()) == pytest.approx([0.02**0.5, 0.05**0.5, 0.3], rel=0.02)


def test_noise_averages_out_over_nearby_rows_and_the_error_of_the_model_does_not():
    predictor = normal_predictor(TwoLayerRegressor().fit(*wave(60, 2, noise=0.2)))
    x = 0.3 + 1e-3 * uniform(2000, 2)
    whole = predictor.standardized_variance(x).mean()
    without_noise = predictor.variance_of(x, "fit").mean()
    assert without_noise < whole / 3
    assert drawn(predictor, x, 1000).mean(1).var() == pytest.approx(float(without_noise), rel=0.3)
