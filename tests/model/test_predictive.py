"""The contract of the predictive distribution, against a dense Gaussian process and known noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from helpers import FIXTURES, finite_differences, quick, uniform, wave

from vkoga2l import TwoLayerRegressor, load
from vkoga2l.decisions.propagation.scenarios import scenarios
from vkoga2l.model.predictive import Predictive
from vkoga2l.numerics.covariance import translates_of

MODELS = {
    "12 rows": lambda: TwoLayerRegressor().fit(*wave(12, 2, noise=0.2)),
    "40 rows": lambda: TwoLayerRegressor().fit(*wave(40, noise=0.2)),
    "sparse": lambda: quick().fit(*wave(400, noise=0.1)),
    "deep": lambda: quick(options={"layer": "deep"}).fit(*wave(400, noise=0.1)),
    "uneven noise": lambda: TwoLayerRegressor().fit(*uneven(90)),
    "gradients": lambda: load(FIXTURES / "format-2/gradients.safetensors"),
    "base": lambda: load(FIXTURES / "format-2/on-base.safetensors"),
}


def uneven(rows):
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (rows, 2))
    return x, x[:, 0] + 0.1 * np.exp(2 * x[:, 1]) * generator.normal(size=rows)


@cache
def saved_model(name):
    return MODELS[name]()._fitted()


def with_rows(name, count=12, seed=0):
    """The distribution with normal tails, and rows of which some lie beyond the range."""
    saved = saved_model(name)
    x = saved.low + (saved.high - saved.low) * (0.5 + 0.6 * uniform(count, len(saved.low), seed=seed))
    return Predictive(replace(saved.predictor, tails=None)), x


def correlations(draws, deviations):
    """(q, rows, rows): the covariance of `draws` (draws, rows, q), over the products of the `deviations`."""
    return torch.stack([target.cov() for target in (draws / deviations).permute(2, 1, 0)])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [30, 80])
def test_the_noise_is_recovered_and_the_bars_of_the_function_cover(rows):
    new, noises, coverages = uniform(500, 2, seed=99), [], []
    for seed in range(10):
        generator = np.random.default_rng(seed)
        x = generator.uniform(-1, 1, (rows, 2))
        y = 2 * x[:, 0] + np.sin(2 * x[:, 1]) + 0.2 * generator.normal(size=rows)
        predictive = TwoLayerRegressor().fit(x, y)._fitted().predictive
        truth = predictive.transform.to_standard((2 * new[:, 0] + (2 * new[:, 1]).sin())[:, None])
        mean, variance, noise, _ = predictive.moments(new)
        noises.append(float(noise.mean().sqrt() * predictive.transform.scale))
        coverages.append(float(((truth - mean).square() < 1.96**2 * variance).double().mean()))
    assert min(noises) > 0.12 and max(noises) < 0.3 and np.mean(noises) == pytest.approx(0.2, rel=0.12)
    assert min(coverages) > 0.7 and np.mean(coverages) > 0.88


def test_conditioning_equals_a_refit_with_the_same_hyperparameters():
    x, y = map(torch.from_numpy, wave(46, noise=0.2))
    options = {"kernel": "matern", "kernel.nu": 2.5, "warp.enabled": False, "metric.structure": "diagonal"}
    predictor = (
        TwoLayerRegressor(options=options | {"error_bars.local": False})
        .fit(x[:40], y[:40])
        ._fitted()
        .predictor
    )
    term, s, new = (
        predictor.variance_terms[0],
        predictor.transform.to_standard(y[:, None]),
        0.8 * uniform(9, 3),
    )
    fitted = Predictive(replace(predictor, variance_terms=(term,)))
    z, at_new = term.embed(x), term.embed(new)
    cross = translates_of(term.kernel, z).matrix(at_new)
    gains = cross @ (translates_of(term.kernel, z).matrix(z) + term.regularization * torch.eye(46)).inverse()
    covariance = term.signal * (translates_of(term.kernel, at_new).matrix(at_new) - gains @ cross.T)
    for found in (
        fitted.conditioned_on(x[40:], s[40:]),
        fitted.conditioned_on(x[40:43], s[40:43]).conditioned_on(x[43:], s[43:]),
    ):
        torch.testing.assert_close(found.mean(new), gains @ s, rtol=1e-5, atol=1e-7)
        torch.testing.assert_close(found.covariance(new)[0], covariance, rtol=1e-5, atol=1e-8)
        torch.testing.assert_close(found.variance(new)[:, 0], covariance.diagonal(), rtol=1e-5, atol=1e-8)
    torch.testing.assert_close(fitted.conditioned_on(x[40:]).mean(new), fitted.mean(new))


@pytest.mark.parametrize("is_conditioned", [False, True], ids=["fitted", "conditioned"])
@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_stated_covariance_plus_the_noise(name, is_conditioned):
    predictive, x = with_rows(name)
    if is_conditioned:
        given = with_rows(name, 3, seed=1)[1]
        predictive = predictive.conditioned_on(
            given, predictive.mean(given) + predictive.variance(given).sqrt()
        )
    mean, variance, noise, _ = predictive.moments(x)
    for is_noisy in (False, True):
        deviations = (variance + is_noisy * noise).sqrt()
        draws = torch.cat([*predictive.draws(x, 30_000, 0, is_noisy=is_noisy)])
        stated = predictive.covariance(x) + is_noisy * noise.T.diag_embed()
        stated = stated / deviations.T[:, :, None] / deviations.T[:, None]
        assert ((draws.mean(0) - mean) / deviations).abs().max() < 0.03
        torch.testing.assert_close(correlations(draws, deviations), stated, rtol=0, atol=0.07)
        if not is_noisy:
            assert ((draws[0] - mean) / deviations).abs().max() < 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_autograd_gives_the_derivatives_of_the_moments(name):
    predictive, x = with_rows(name, 4)
    predictive = predictive.conditioned_on(with_rows(name, 2, seed=1)[1])
    steps = 1e-3 * (saved_model(name).high - saved_model(name).low).numpy()
    for moment in (lambda x: predictive.mean(x)[:, 0], lambda x: predictive.moments(x).total[:, 0].log()):
        wanted = finite_differences(
            lambda x, moment=moment: moment(torch.from_numpy(x)).numpy(), x.numpy(), steps
        )
        (found,) = torch.autograd.grad(moment(rows := x.clone().requires_grad_()).sum(), rows)
        np.testing.assert_allclose(found, wanted[:, 0], rtol=0, atol=0.01 * abs(wanted).max())


def test_waves_replace_the_error_of_the_model_and_keep_the_noise():
    predictive, x = with_rows("12 rows")
    _, variance, noise, _ = predictive.moments(x)
    draws = torch.cat([*scenarios(predictive, 12, x, 20_000, 0)])[10_000:]
    torch.testing.assert_close(draws.var(0), variance + noise, rtol=0.1, atol=0)
    twins = torch.cat([*scenarios(predictive, 12, x[[0, 0]], 20_000, 0)])[10_000:]
    assert float(twins.diff(dim=1).square().mean() / 2) == pytest.approx(float(noise[0]), rel=0.15)


def test_draws_do_not_depend_on_how_rows_and_draws_are_split(monkeypatch):
    predictive, x = with_rows("40 rows", 50)
    whole = torch.cat([*scenarios(predictive, 30, x, 20, 0)])
    monkeypatch.setattr("vkoga2l.model.draws._CHUNK_ROWS", 7)
    monkeypatch.setattr("vkoga2l.model.draws._CHUNK_ENTRIES", 150)
    torch.testing.assert_close(torch.cat([*scenarios(predictive, 30, x, 20, 0)]), whole, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_figures_do_not_depend_on_how_targets_are_split(monkeypatch):
    x = uniform(30, 2).numpy()
    model = TwoLayerRegressor().fit(x, x @ [[1, 2, 0], [1, 1, 3]] + [0, 10, 20])
    whole = model.sobol()
    monkeypatch.setattr("vkoga2l.decisions.propagation.scenarios._MOST_TARGETS", 2)
    split = model.sobol()
    for name in ("first", "total", "first_interval", "total_interval"):
        torch.testing.assert_close(getattr(split, name), getattr(whole, name), rtol=0, atol=1e-6)
    found = model.propagate(dict.fromkeys(("x1", "x2"), "normal(0,0.1)"))
    assert list(found.mean.values()) == pytest.approx([0, 10, 20], abs=0.01)
    assert list(found.std.values()) == pytest.approx([0.02**0.5, 0.05**0.5, 0.3], rel=0.02)
