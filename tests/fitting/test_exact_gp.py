from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import nmse, uniform, wave
from sklearn.linear_model import RidgeCV
from stand_in_device import DEVICE, stand_in_device

from vkoga2l import TwoLayerRegressor
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.strategies.exact_gp.additive import additive_estimate
from vkoga2l.fitting.strategies.exact_gp.map_estimate import map_estimate
from vkoga2l.fitting.strategies.exact_gp.marginal_likelihood import MarginalLikelihood
from vkoga2l.fitting.strategies.exact_gp.parameters import KernelParameters
from vkoga2l.fitting.strategies.exact_gp.search import plain_estimate
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp
from vkoga2l.settings.loading import settings_for_arrays

ROWS = Rows.whole(uniform(25, 3), uniform(25, 2, seed=1), 1 + uniform(25, 1, seed=2) / 2)


def likelihood(structure="full", **main):
    matrix = torch.eye(3, dtype=torch.float64)[: 2 if structure == "rectangular" else 3]
    start = Hyperparameters(Embedding(matrix, Warp.identity(ROWS.x, 6)), Kernel("matern", 2), 0.0, structure)
    free = {"fine_scales": uniform(3), "trend": uniform(3, seed=3), "warp": uniform(6, seed=4)} | main
    parameters = KernelParameters(start, warp_terms=(2, 1, 2)).having(**free, fine_amplitude=-1.0, noise=-2.0)
    return MarginalLikelihood(parameters, ROWS)


def additive_likelihood():
    start = likelihood(scales=uniform(3))
    free = {"additive_amplitudes": uniform(2, seed=5), "additive_scales": uniform(2, seed=6), "warp": None}
    return replace(start, parameters=replace(start.parameters, additive_inputs=(0, 2)).having(**free))


def dense(parameters):
    learned = parameters.hyperparameters
    z = learned.embedding(ROWS.x)
    return translates_of(learned.kernel, z).matrix(z) + (learned.regularization / ROWS.weights[:, 0]).diag()


@pytest.mark.parametrize(
    "main",
    [
        {"scales": uniform(3)},
        {"scales": uniform(1)},
        {"structure": "rectangular", "entries": uniform(6)},
        {"structure": "symmetric", "entries": uniform(9)},
        {"scales": uniform(1), "trend": uniform(1)},
        "additive",
    ],
)
def test_the_gradient_equals_finite_differences(main):
    start = additive_likelihood() if main == "additive" else likelihood(**main)
    steps = 1e-6 * torch.eye(len(start.parameters.vector), dtype=torch.float64)
    above, below = (
        np.array([replace(start, parameters=start.parameters.moved(sign * step)).loss for step in steps])
        for sign in (1, -1)
    )
    np.testing.assert_allclose(start.derivatives[0], (above - below) / 2e-6, atol=1e-4)


@pytest.mark.parametrize("whole", [likelihood(scales=uniform(3)), additive_likelihood()])
def test_the_curvature_is_the_average_information(whole):
    start = replace(whole, rows=ROWS.of_targets(torch.tensor([0])))
    matrix, y = dense(start.parameters), start.rows.y[:, 0]
    c = torch.linalg.solve(matrix, y)
    steps = 1e-6 * torch.eye(len(start.parameters.vector), dtype=torch.float64)
    moves = torch.stack([(dense(start.parameters.moved(step)) - matrix) @ c / 1e-6 for step in steps], 1)
    information = moves.T @ torch.linalg.solve(matrix, moves) - torch.outer(c @ moves, c @ moves) / (c @ y)
    torch.testing.assert_close(start.derivatives[1], information * 25 / (2 * c @ y), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("folds", [BY_ROW, BY_GROUP], ids=["rows", "groups"])
def test_the_optimism_is_about_that_of_fitting_the_parameters_without_each_fold(folds):
    (x, y), numbers = map(torch.from_numpy, wave(40, 5, noise=0.2)), torch.arange(40)[:, None]
    rows = Rows.whole(x, y[:, None], None, numbers // 2, numbers)
    estimate = plain_estimate(rows, settings_for_arrays("auto", {})[0])
    labels, nested = folds.labels(rows), 0.0
    for label in labels.unique():
        refit = map_estimate(replace(estimate.likelihood, rows=rows.where(labels != label))).likelihood
        nested += float((rows.y - refit.posterior.mean(x))[labels == label].abs().sum())
    growth = nested / float(estimate.likelihood.posterior.cross_validate(rows, folds).errors.abs().sum())
    # One Newton step overshoots, which errs on the safe side.
    assert 1.1 < growth < estimate.optimism(folds) < growth**2.5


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


def test_an_additive_term_predicts_as_the_dense_gaussian_process():
    found = additive_likelihood()
    learned, new = found.parameters.hyperparameters, 1.3 * uniform(40, 3, seed=7)
    cross = translates_of(learned.kernel, learned.embedding(ROWS.x)).matrix(learned.embedding(new))
    expected = cross @ torch.linalg.solve(dense(found.parameters), ROWS.y)
    torch.testing.assert_close(found.posterior.mean(new), expected, atol=1e-8, rtol=0)


def test_an_additive_term_on_a_device_matches_the_cpu():
    def predictions(device):
        rows = Rows.whole(ROWS.x.to(device), ROWS.y.to(device))
        plain = plain_estimate(rows, settings, 1)
        return additive_estimate(plain, [0, 2], -np.inf).likelihood.posterior.mean(rows.x).cpu()

    settings = settings_for_arrays("auto", {})[0]
    expected = predictions("cpu")
    with stand_in_device():
        torch.testing.assert_close(predictions(DEVICE), expected)


@pytest.mark.parametrize("centers", [500, 90])
def test_a_sum_of_curves_from_few_rows(centers):
    x = wave(600, 12)[0]
    y = np.sin((2 + np.arange(8) / 2) * x[:, :8] + np.arange(8)).sum(1)
    model = TwoLayerRegressor(max_centers=centers).fit(x[:100], y[:100])
    mean, std = model.predict(x[100:], return_std=True)
    assert nmse(model, x[100:], y[100:]) < 0.01
    assert np.mean(np.abs(mean - y[100:]) <= 1.96 * std) > 0.88
    assert model.n_kernel_terms_ < 500
    # A describes the curves too, and not only what they leave.
    directions = model.inspect().directions
    assert {max(one, key=lambda name: abs(one[name])) for one in directions[:8]} == set([*directions[0]][:8])


def test_a_ripple_in_two_inputs_is_not_taken_for_noise():
    x = wave(600, 4)[0]
    y = np.sin(4 * x[:, 0]) * np.cos(6 * x[:, 3])
    assert nmse(TwoLayerRegressor().fit(x[:100], y[:100]), x[100:], y[100:]) < 0.05


def test_eight_rows_of_four_inputs_report_about_their_error():
    def park(x):
        return 2 / 3 * np.exp(x[:, 0] + x[:, 1]) - x[:, 3] * np.sin(x[:, 2]) + x[:, 2]

    ratios = []
    for seed in range(8):
        x, new = np.split(np.random.default_rng(seed).random((508, 4)), [8])
        model = TwoLayerRegressor().fit(x, park(x))
        ratios.append(model.validation_nmse_ / nmse(model, new, park(new)))
    assert min(ratios) > 0.1 and 0.5 < np.median(ratios) < 5


@pytest.mark.parametrize("seed", range(2))
def test_a_rotation_does_not_line_up_spikes_by_luck(seed):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (120, 16))
    y = 0.1 * x[:, 0] + 0.02 * generator.normal(size=120) + (generator.random(120) < 0.05)
    assert TwoLayerRegressor(options={"rows.glitches": "keep"}).fit(x, y).validation_nmse_ > 0.5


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


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"metric.structure": "symmetric"}, {"metric.rank": 200}], ids=str)
def test_the_search_chooses_the_form_of_an_a_with_too_many_entries(options):
    x = uniform(260, 300).numpy()
    y = np.exp(3 * x[:, 299])
    model = TwoLayerRegressor(options=options).fit(x[:60], y[:60])
    assert nmse(model, x[60:], y[60:]) < 0.01
    assert any("too large for the search for few rows" in notice for notice in model.notices_)


@pytest.mark.slow
def test_many_rows_get_a_full_a_of_any_size():
    x = uniform(200, 300).numpy()
    options = {"metric.structure": "full", "few_rows.max_rows": 100, "rippa.epochs": 1}
    # A target that spans decades gets trial fits for its transform.
    model = TwoLayerRegressor(effort="low", max_centers=10, options=options).fit(x, np.exp(9 * x[:, 0]))
    assert len(model.inspect().singular_values) == 300
    assert model.notices_ == ["Fitted the logarithm of 'y'. Predictions and errors are in your units."]


def test_a_wendland_kernel_is_positive_definite_in_as_many_dimensions_as_its_a_has_rows():
    rows = Rows.whole(uniform(20, 40), uniform(20, 1, seed=1))
    parameters = plain_estimate(rows, settings_for_arrays("auto", {"kernel": "wendland"})[0], 1).parameters
    assert parameters.start.radial.dimension == len(parameters.matrix) == 40
