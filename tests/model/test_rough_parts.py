"""Nonlinear layers, quadratics, links, bounds and local scales, in each form that a model can take."""

import pickle

import numpy as np
import pytest
import torch
from exported import c_function, onnx_session
from helpers import finite_differences
from rough_model import X, rough_model
from scipy import stats

from vkoga2l import load
from vkoga2l.model.predictive import Predictive
from vkoga2l.surrogate import Surrogate

ROWS = X.numpy()


@pytest.fixture(scope="module")
def model():
    return Surrogate(rough_model())


def test_the_rows_lie_on_both_sides_of_each_bound(model):
    y = model.predict(ROWS)
    assert 5 < (y[:, 0] == 0).sum() < 45 and 5 < (y[:, 2] == 1.1).sum() < 45
    assert y[:, 0].min() == 0 and y[:, 2].max() == 1.1 and 10 < y[:, 1].min() < y[:, 1].max() < 110


def test_the_jacobian_equals_finite_differences(model):
    np.testing.assert_allclose(model.jacobian(ROWS), finite_differences(model.predict, ROWS, 1e-6), atol=1e-6)


def test_every_export_agrees(model, tmp_path):
    rows = np.vstack([ROWS, 1e6 * ROWS[:5]])
    expected, jacobian, x = model.predict(rows), model.jacobian(rows), torch.tensor(rows, requires_grad=True)
    (values, gradient, _), y = c_function(model, tmp_path, 3)(rows), model.to_torch()(x)
    for found in (onnx_session(model, tmp_path)(x=rows), values, y.detach()):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(gradient, jacobian, atol=1e-9)
    np.testing.assert_allclose(torch.autograd.grad(y.sum(), x)[0], jacobian.sum(1), atol=1e-8)


def test_a_file_and_a_pickle_keep_the_intervals(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    for again in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict_interval(ROWS, 0.7), model.predict_interval(ROWS, 0.7))


def test_the_local_scale_equals_its_formula(model):
    predictor = model._record.predictor
    (scale,), (fit, gaps, layer) = predictor.local_scales, predictor.variance_terms
    features = predictor.standardized(X)[:, 0], (layer.unit_variance(X) / 50).log(), scale.scaling(X)[:, 1]
    logs = sum(map(np.interp, features, scale.knots, scale.values))
    plain = (0.01 + fit.unit_variance(X) / 50).numpy()
    scaled = np.minimum(plain * np.exp(2 * logs), np.maximum(plain, 0.05))
    assert (scaled < plain).any() and (scaled == 0.05).any()
    np.testing.assert_allclose(
        Predictive(predictor).moments(X).total[:, 0], scaled + gaps.unit_variance(X).numpy() / 50
    )


@pytest.mark.parametrize("level", [0.3, 0.95, 0.99])
def test_intervals_are_johnsons_and_stay_within_the_bounds(model, level):
    predictor, (low, high) = model._record.predictor, model.predict_interval(ROWS, level)
    shape = stats.johnsonsu(0, 1 / 0.9)
    reach = shape.ppf((1 + level) / 2) / shape.ppf(0.975) * stats.norm.ppf(0.975)
    upper = predictor.standardized(X)[:, 0] + reach * Predictive(predictor).moments(X).total[:, 0].sqrt()
    np.testing.assert_allclose(high[:, 0], (1 + 2 * upper).clamp(min=0))
    assert low[:, 0].min() == 0 and high[:, 2].max() == 1.1
    scores = Predictive(predictor).normal_scores(X, torch.from_numpy(high))[high[:, 0] > 0, 0]
    np.testing.assert_allclose(scores, stats.norm.ppf((1 + level) / 2))


def test_the_deviation_is_positive_and_reaches_the_interval_near_a_bound(model):
    (mean, std), (_, high) = model.predict(ROWS, return_std=True), model.predict_interval(ROWS)
    assert (std > 0).all() and (mean + 1.96 * std >= high - 1e-3)[:, 0].all()
