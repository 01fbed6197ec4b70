"""The contract of every posterior: cross-validation equals a refit, and the stored model the live one."""

from dataclasses import replace

import pytest
import torch
from helpers import dense, uniform

from vkoga2l.data.schema import Column, Schema
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW, Folds
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors import gradient_enhanced
from vkoga2l.fitting.posteriors.censored import CensoredPosterior
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.posteriors.gradient_enhanced import (
    GradientEnhancedPosterior,
    GradientHyperparameters,
    Observations,
)
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.preparation.plan import Plan
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.storage.file import read_model, write_model
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hermite import Radial
from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp
from vkoga2l.settings.loading import settings_for_arrays

KERNEL, NOISE, NUMBERS = Kernel("matern", 2), 0.05, torch.arange(30)
X = torch.cat([uniform(30, 1), (NUMBERS[:, None] % 4 - 1.5) / 2], 1)
# Groups of 1 to 12 rows: fewer than there are inducing points, and more.
GROUPS = torch.repeat_interleave(torch.tensor([1, 3, 3, 11, 12]))[:, None]
ROWS = Rows.whole(X, uniform(30, 1, seed=1), (2 * uniform(30, 1, seed=2)).exp(), GROUPS, NUMBERS[:, None])
GRADIENTS = uniform(30, 2, seed=3).where(uniform(30, 2, seed=4) < 0.7, torch.nan)
WARP = Warp.identity(X, 5).with_cosines(uniform(2, 2, seed=5))
EMBEDDING = Embedding(3 * uniform(2, 2, seed=6), WARP)
LEARNED = Hyperparameters(EMBEDDING, KERNEL, NOISE, "full")
SUM = Hyperparameters(
    Embedding(3 * uniform(6, 2, seed=7), WARP),
    KernelSum((Scale(KERNEL, 2, 0.7), Scale(Kernel("matern", 1), 2, 0.2)), 1.0),
    NOISE,
    "full",
)
QUADRATIC = replace(SUM, kernel=KernelSum((Scale(KERNEL, 2, 0.7),), 1.0, quadratic=2))
ADDITIVE = Hyperparameters(
    Embedding(X.new_tensor([[2, 0], [0, 0.5], [1.5, 0], [0, 1], [0.3, 0], [0, 0.2]])),
    KernelSum((Scale(KERNEL, 2, 0.2), Scale(Kernel("gaussian"), 1, 0.5), Scale(Kernel("gaussian"), 1, 0.3))),
    NOISE,
    "diagonal",
)
# Only the three units act on the last coordinate, the log amplitude.
NONLINEAR = Hyperparameters(
    Embedding(
        torch.cat([3 * uniform(5, 5, seed=7), X.new_tensor([[0, 0, 1, -0.5, 0.3]])]),
        units=HiddenUnits(3 * uniform(2, 3, seed=10), uniform(3, seed=11)),
    ),
    KernelSum((Scale(KERNEL, 3, 0.7),), 1.0, modulated=True),
    NOISE,
    "diagonal",
    noise_slopes=X.new_tensor([0, 0, 1.5, -1, 0.5]),
)
WITH_GRADIENTS = GradientHyperparameters(
    *(EMBEDDING, KERNEL, NOISE, "full"),
    X.new_tensor([0.3, 0.1]),
    X.new_tensor([NOISE, 0.02, 0.1]),
    Radial(Kernel("gaussian"), 2.0, 0.2),
)
CENTERS, NEW = uniform(6, 2, seed=8), 1.5 * uniform(9, 2, seed=9)
SETTINGS = settings_for_arrays("auto", {"least_squares.tune_regularization": False})[0]
FOLDS = {"rows": BY_ROW, "groups": BY_GROUP, "levels": Folds.by_level(1, X[:, 1].unique())}


def data_of(rows, validation=None):
    validation = rows.gathered(0) if validation is None else validation
    return TrainingData(rows, validation, torch.arange(1), Plan(False, True, 0, 100), None)


def sparse(rows, learned=LEARNED, scales=None, centers=CENTERS, settings=SETTINGS):
    return SparsePosterior(
        InducingPoints(learned, learned.embedding(centers), scales), data_of(rows), settings
    )


def even(rows):
    return rows.where(rows.ids[:, 0] % 2 == 0)


def gradient(rows):
    return GradientEnhancedPosterior(WITH_GRADIENTS, Observations(rows, GRADIENTS[rows.ids[:, 0]]))


KINDS = {
    "exact": lambda rows: ExactPosterior(SUM, rows),
    "exact, with a quadratic trend": lambda rows: ExactPosterior(QUADRATIC, rows),
    "exact, with an additive term": lambda rows: ExactPosterior(ADDITIVE, rows),
    "sparse, with an additive term": lambda rows: sparse(rows, ADDITIVE),
    "exact, with a nonlinear layer": lambda rows: ExactPosterior(NONLINEAR, rows),
    "sparse, with a nonlinear layer": lambda rows: sparse(rows, NONLINEAR),
    "interpolant on some rows": lambda rows: ExactPosterior(LEARNED, even(rows), noise=0.01),
    "sparse": sparse,
    "sparse, of a sum": lambda rows: sparse(rows, SUM),
    "sparse, with local length scales": lambda rows: sparse(rows, scales=uniform(6, 2).exp()),
    "gradient-enhanced": gradient,
    "gradient-enhanced on some rows": lambda rows: gradient(even(rows)),
}


def assert_equals_refits(fit, folds, **tolerances):
    labels = folds.labels(ROWS)
    errors, variances, _ = fit(ROWS).cross_validate(ROWS.where(labels >= 0), folds)
    for label in labels[labels >= 0].unique():
        refit, held = fit(ROWS.where(labels != label)), labels[labels >= 0] == label
        x, y = ROWS.x[labels == label], ROWS.y[labels == label]
        torch.testing.assert_close(errors[held], y - refit.mean(x), **tolerances)
        torch.testing.assert_close(variances[held], refit.variance(x), **tolerances)


@pytest.mark.parametrize("folds", FOLDS)
@pytest.mark.parametrize("kind", KINDS)
def test_cross_validation_equals_a_refit(kind, folds):
    assert_equals_refits(KINDS[kind], FOLDS[folds])


@pytest.mark.parametrize("kind", ["gradient-enhanced", "gradient-enhanced on some rows"])
def test_so_it_does_for_a_system_that_is_never_formed(kind, monkeypatch):
    monkeypatch.setattr(gradient_enhanced, "MOST_DENSE", 0)
    assert_equals_refits(KINDS[kind], BY_GROUP, atol=1e-3, rtol=1e-3)


def test_so_it_does_for_groups_with_next_to_no_noise():
    designs = uniform(12, 1).repeat_interleave(25, 0)
    x = torch.cat([designs, torch.linspace(-1, 1, 25).double().repeat(12)[:, None]], 1)
    numbers = torch.arange(300)[:, None]
    rows = Rows.whole(x, torch.sin(2 * x.sum(1, True)), None, numbers // 25, numbers)
    learned = Hyperparameters(Embedding(1.5 * torch.eye(2).double()), Kernel("gaussian"), 1e-10, "full")
    errors = sparse(rows, learned, centers=x[::2]).cross_validate(rows, BY_GROUP).errors
    refits = [sparse(rows.where(rows.groups[:, 0] != g), learned, centers=x[::2]) for g in range(12)]
    expected = rows.y - torch.cat([refit.mean(part) for refit, part in zip(refits, x.split(25), strict=True)])
    assert (errors - expected).norm() < 0.1 * expected.norm()


@pytest.mark.parametrize("kind", KINDS)
def test_the_stored_model_equals_the_live_one(kind, tmp_path):
    posterior, one, target = KINDS[kind](ROWS), X.new_ones(1), torch.arange(1)
    scaling = Scaling("standard", X.new_zeros(2), X.new_ones(2))
    stored = (posterior.submodel(scaling, target),), (posterior.variance_term(scaling, target, one),)
    predictor = Predictor(stored[0], TargetTransform(0 * one, one, one), stored[1], 0 * one)
    schema = Schema((Column("a", "number"), Column("b", "number")), ("y",))
    write_model(SavedModel(schema, predictor, "auto", 30, 30, X[0], X[1], X[:1]), tmp_path / "model")
    loaded = read_model(tmp_path / "model")
    torch.testing.assert_close(loaded.predictor.mean(NEW), posterior.mean(NEW))
    torch.testing.assert_close(
        loaded.predictive.variance(NEW)[:, 0], posterior.variance(NEW), atol=1e-6, rtol=1e-5
    )


@pytest.mark.parametrize("fit", [lambda: ExactPosterior(LEARNED, ROWS), lambda: sparse(ROWS, centers=X)])
def test_with_all_rows_as_centers_it_is_the_dense_gaussian_process(fit):
    z, posterior = EMBEDDING(X), fit()
    cross = dense(KERNEL, EMBEDDING(NEW), z)
    solved = torch.linalg.solve(dense(KERNEL, z, z) + (NOISE / ROWS.weights[:, 0]).diag(), cross.T).T
    torch.testing.assert_close(posterior.mean(NEW), solved @ ROWS.y, atol=1e-5, rtol=0)
    torch.testing.assert_close(posterior.variance(NEW), 1 - (solved * cross).sum(1), atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [1, 4, 6])
def test_the_first_centers_are_the_smaller_models(size):
    rows = replace(ROWS, weights=None)
    whole, smaller = sparse(rows), sparse(rows, centers=CENTERS[:size])
    (fitted,), (left_out,) = (whole.errors_by_size(rows, flag) for flag in (False, True))
    torch.testing.assert_close(fitted[:, size - 1], rows.y - smaller.mean(X))
    torch.testing.assert_close(left_out[:, size - 1], smaller.cross_validate(rows, BY_ROW).errors)
    (interpolated,) = ExactPosterior(LEARNED, ROWS).errors_by_size(ROWS, False)
    first = ExactPosterior(LEARNED, ROWS.take(NUMBERS[:size]))
    torch.testing.assert_close(interpolated[:, size - 1], ROWS.y - first.mean(X))


@pytest.mark.parametrize("scales", [None, uniform(6, 2).exp()])
def test_validation_groups_choose_the_noise_unseen_and_are_then_fitted(scales):
    rows, z, centers = replace(ROWS, weights=None), EMBEDDING(X), EMBEDDING(CENTERS)
    data = data_of(rows.take(NUMBERS[:18]), rows.take(NUMBERS[18:]))
    posterior = SparsePosterior(InducingPoints(LEARNED, centers, scales), data, SETTINGS)
    matrix = KERNEL(((z[:, None] - centers) * (1 if scales is None else scales)).square().sum(-1))
    penalty = dense(KERNEL, centers, centers) if scales is None else torch.eye(6)
    first, both = (
        torch.linalg.solve(matrix[:n].T @ matrix[:n] + NOISE * penalty, matrix[:n].T @ rows.y[:n])
        for n in (18, 30)
    )
    assert posterior.validation_mse == pytest.approx(float((matrix @ first - rows.y)[18:].square().mean()))
    torch.testing.assert_close(posterior.coefficients, both)


def test_a_nonlinear_layer_is_the_dense_gaussian_process_of_its_formula():
    points, units = torch.cat([X, NEW]), NONLINEAR.embedding.units
    h = torch.tanh(points @ units.weights + units.biases)
    z = torch.cat([points, h], 1) @ NONLINEAR.embedding.matrix.T / 5**0.5
    amplitudes, noises = z[:, 5].exp(), NOISE * (h @ NONLINEAR.noise_slopes[2:]).exp()
    k = 0.7 * amplitudes.outer(amplitudes) * dense(KERNEL, z[:, :3], z[:, :3]) + z[:, 3:5] @ z[:, 3:5].T + 1
    solved = torch.linalg.solve(k[:30, :30] + (noises[:30] / ROWS.weights[:, 0]).diag(), k[:30, 30:]).T
    variances = (k[30:, 30:] - solved @ k[:30, 30:]).diagonal()
    posterior, scaling = ExactPosterior(NONLINEAR, ROWS), Scaling("standard", X.new_zeros(2), X.new_ones(2))
    torch.testing.assert_close(posterior.mean(NEW), solved @ ROWS.y)
    term = posterior.layer_term(scaling, torch.arange(1), X.new_ones(1))
    torch.testing.assert_close(term.unit_variance(NEW), variances + noises[30:])


def test_the_censored_posterior_has_the_mean_of_the_draws_that_pass_the_bound():
    rows = Rows.whole(X[:8], (X[:8, :1] + X[:8, 1:] / 2).clamp(min=-0.6))
    is_cut = rows.y[:, 0] == -0.6
    cut = int(is_cut.sum())
    posterior = CensoredPosterior(LEARNED, rows, -is_cut[:, None].double())

    z = EMBEDDING(torch.cat([X[:8], NEW]))
    k = dense(KERNEL, z, z) + torch.cat([X.new_full((8,), NOISE), X.new_zeros(9)]).diag()
    known, rest = (~is_cut).nonzero()[:, 0], torch.cat([is_cut.nonzero()[:, 0], torch.arange(8, 17)])
    y, inverse = rows.y[known, 0], k[known][:, known].inverse()
    gain = k[rest][:, known] @ inverse
    covariance = (y @ inverse @ y / len(y)) * (k[rest][:, rest] - gain @ k[known][:, rest])
    normal = torch.randn(400_000, cut + 9, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    draws = gain @ y + normal @ torch.linalg.cholesky(covariance).T
    passing = draws[(draws[:, :cut] <= -0.6).all(1), cut:]
    assert len(passing) > 10_000
    assert (passing.mean(0) - draws[:, cut:].mean(0)).abs().max() > 0.05
    torch.testing.assert_close(posterior.mean(NEW)[:, 0], passing.mean(0), atol=0.005, rtol=0)
