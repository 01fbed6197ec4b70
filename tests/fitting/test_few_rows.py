from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import nmse, uniform, wave
from sklearn.linear_model import RidgeCV

from vkoga2l import TwoLayerRegressor
from vkoga2l.fitting.few_rows.likelihood import Likelihood
from vkoga2l.fitting.few_rows.optimism import fold_errors
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp

ROWS = Rows.whole(uniform(25, 3), uniform(25, 2, seed=1), 1 + uniform(25, 1, seed=2) / 2)


def likelihood(**main):
    frame = torch.eye(3, dtype=torch.float64)[: 2 if "entries" in main else 3]
    shape = Shape(Kernel("matern", 2), "full", frame, {}, 0.0, Warp.identity(ROWS.x, 6), (2, 1, 2))
    others = {"fine_scales": uniform(3), "trend": uniform(3, seed=3), "bends": uniform(6, seed=4)}
    return Likelihood(shape.having(**(others | main), fine_amplitude=-1.0, noise=-2.0), ROWS, 2.0)


def dense(own):
    geometry = own.shape.geometry
    z = geometry.embedding(ROWS.x)
    return translates_of(geometry.kernel, z).matrix(z) + (geometry.regularization / ROWS.weights[:, 0]).diag()


@pytest.mark.parametrize(
    "main",
    [
        {"scales": uniform(3)},
        {"scales": uniform(1)},
        {"entries": uniform(6)},
        {"scales": uniform(1), "trend": uniform(1)},
    ],
)
def test_the_gradient_equals_finite_differences(main):
    own = likelihood(**main)
    steps = 1e-6 * torch.eye(len(own.shape.vector), dtype=torch.float64)
    changes = [
        np.subtract(*(replace(own, shape=own.shape.moved(s)).misfit for s in (step, -step))) for step in steps
    ]
    np.testing.assert_allclose(own.derivatives[0], np.array(changes) / 2e-6, atol=1e-4)


def test_the_curvature_is_the_average_information():
    own = likelihood(scales=uniform(3))
    own = replace(own, rows=ROWS.of_targets(torch.tensor([0])), worth=1.0)
    matrix, y = dense(own), own.rows.y[:, 0]
    c = torch.linalg.solve(matrix, y)
    steps = 1e-6 * torch.eye(len(own.shape.vector), dtype=torch.float64)
    moves = torch.stack(
        [(dense(replace(own, shape=own.shape.moved(s))) - matrix) @ c / 1e-6 for s in steps], 1
    )
    information = moves.T @ torch.linalg.solve(matrix, moves) - torch.outer(c @ moves, c @ moves) / (c @ y)
    torch.testing.assert_close(own.derivatives[1], information * 25 / (2 * c @ y), atol=1e-3, rtol=1e-3)


def test_fold_errors_equal_refits():
    own, fold = likelihood(scales=uniform(3)), torch.arange(5)
    matrix = dense(own)
    expected = ROWS.y[:5] - matrix[:5, 5:] @ torch.linalg.solve(matrix[5:, 5:], ROWS.y[5:])
    torch.testing.assert_close(fold_errors(own.inverse, own.coefficients, [fold]), expected)


@pytest.mark.parametrize("seed", range(3))
def test_more_inputs_than_rows_do_about_as_well_as_ridge_regression(seed):
    x = wave(525, 50, seed=seed)[0]
    y = x @ np.random.default_rng(seed).normal(size=50)
    ours, ridge = (model.fit(x[:25], y[:25]) for model in (TwoLayerRegressor(), RidgeCV(np.logspace(-3, 3))))
    assert nmse(ours, x[25:], y[25:]) < 1.25 * nmse(ridge, x[25:], y[25:])


@pytest.mark.parametrize("seed", range(3))
def test_a_bowl_from_twenty_rows(seed):
    x = wave(520, 4, seed=seed)[0]
    y = (x**2).sum(1)
    assert nmse(TwoLayerRegressor().fit(x[:20], y[:20]), x[20:], y[20:]) < 0.7


def test_a_ripple_in_two_inputs_is_not_taken_for_noise():
    x = wave(600, 4)[0]
    y = np.sin(4 * x[:, 0]) * np.cos(6 * x[:, 3])
    assert nmse(TwoLayerRegressor().fit(x[:100], y[:100]), x[100:], y[100:]) < 0.05


@pytest.mark.parametrize("seed", range(6))
def test_eight_rows_of_four_inputs_do_not_claim_to_be_exact(seed):
    def park(x):
        return 2 / 3 * np.exp(x[:, 0] + x[:, 1]) - x[:, 3] * np.sin(x[:, 2]) + x[:, 2]

    x, new = np.split(np.random.default_rng(seed).random((508, 4)), [8])
    model = TwoLayerRegressor().fit(x, park(x))
    assert model.validation_nmse_ > 0.02 * nmse(model, new, park(new))


@pytest.mark.parametrize("seed", range(2))
def test_a_rotation_does_not_line_up_spikes_by_luck(seed):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (120, 16))
    y = 0.1 * x[:, 0] + 0.02 * generator.normal(size=120) + (generator.random(120) < 0.05)
    assert TwoLayerRegressor().fit(x, y).validation_nmse_ > 0.5


def test_a_rotation_that_is_real_survives_noise():
    x = np.random.default_rng(0).uniform(-1, 1, (650, 8))
    y = x.sum(1) / 2 + np.sin(1.3 * x.sum(1))
    model = TwoLayerRegressor().fit(x[:150], y[:150] + 0.15 * np.random.default_rng(1).normal(size=150))
    assert nmse(model, x[150:], y[150:]) < 0.02


def test_greedy_centers_do_not_flatter_the_rows_that_they_were_picked_for():
    def kinks(x):
        return np.abs(x[:, 0] + x[:, 1]) ** 0.5 + np.abs(x[:, 2])

    x, new = wave(200)[0], wave(2000, seed=1)[0]
    model = TwoLayerRegressor(max_centers=130).fit(x, kinks(x))
    assert model.validation_nmse_ > 0.4 * nmse(model, new, kinks(new))
