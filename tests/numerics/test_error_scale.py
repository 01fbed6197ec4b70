"""The curves of a local scale, the tails, and the likelihood of the nonlinear layer."""

import numpy as np
import pytest
import torch
from helpers import dense, uniform
from scipy import stats

from vkoga2l.numerics.coverage import best_tails, covering_scale
from vkoga2l.numerics.error_scale import _scores, curves_at, fit_curves
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.modulated_likelihood import RowTerms, negative_log_likelihood


@pytest.mark.parametrize("is_censored", [False, True])
def test_the_scores_are_the_derivatives_of_students_likelihood(is_censored):
    errors, step = np.linspace(-8, 8, 33), 1e-6

    def likelihood(log_scale):
        law = stats.t(4, scale=np.exp(log_scale))
        return law.logsf(errors) if is_censored else law.logpdf(errors)

    expected = (likelihood(step) - likelihood(-step)) / (2 * step)
    np.testing.assert_allclose(
        _scores(torch.from_numpy(errors), torch.tensor(is_censored)), expected, atol=1e-6
    )


def curves_of(log_scale, seed):
    features, normal = (
        uniform(400, 6, seed=seed),
        torch.from_numpy(np.random.default_rng(seed + 99).normal(size=400)),
    )
    errors = normal * log_scale(features).exp()
    return features, fit_curves(features, errors, errors > torch.inf, torch.full_like(features[0], 2.8), 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_the_curves_find_the_feature_and_the_shape(seed):
    features, curves = curves_of(lambda x: 2 * x[:, 3].abs(), seed)
    found = curves_at(features[:, curves.features], curves.knots, curves.values)
    assert curves.features == [3] and (found - 2 * features[:, 3].abs()).std() < 0.2


def test_even_errors_seldom_get_a_curve():
    assert sum(bool(curves_of(lambda x: 0 * x[:, 0], seed)[1].features) for seed in range(20)) <= 1


def test_tails_are_normal_for_normal_errors_and_heavy_for_students():
    generator, found = np.random.default_rng(0), []
    for errors in (generator.normal(size=3000), generator.standard_t(2, size=3000)):
        sizes = torch.from_numpy(abs(errors))
        found.append(best_tails(sizes / covering_scale(sizes[:, None] ** 2).sqrt()))
    assert found[0] == 0 and found[1] >= 0.7


def test_the_covering_scale_skips_what_is_no_error():
    squared = torch.arange(1.0, 101).double()[:, None].repeat(1, 2)
    squared[39:, 1] = torch.nan
    assert (covering_scale(squared) * 1.96**2).tolist() == pytest.approx([96, 38])


@pytest.mark.parametrize("size", [0.1, 30])
def test_the_modulated_likelihood_equals_autograd_of_a_dense_one(size):
    kernel, y = Kernel("matern", 2), size * uniform(20, 2, seed=4)
    terms = RowTerms(
        2 * uniform(20, 3), uniform(20, 2, seed=1), uniform(20, seed=2), uniform(20, seed=3).exp() / 9
    )
    z, trend, log_amplitudes, noises = leaves = [term.clone().requires_grad_() for term in terms]
    k = (
        (log_amplitudes[:, None] + log_amplitudes).exp() * dense(kernel, z, z)
        + trend @ trend.T
        + 1
        + noises.diag()
    )
    logs = (y * torch.linalg.solve(k, y)).mean(0).log()
    expected = (20 * logs + 1.5 * logs.relu().square()).mean() / 2 + k.logdet() / 2
    loss, gradients = negative_log_likelihood(kernel, terms, y, 1.5)
    torch.testing.assert_close(
        (loss, *gradients), (expected.detach(), *torch.autograd.grad(expected, leaves))
    )
