import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, nmse, quick, wave
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

from vkoga2l import InputError, TwoLayerRegressor, load
from vkoga2l.data.functions import FUNCTIONS

TRAIN, TEST = wave(1500), wave(500, seed=1)


def matrix_of(model):
    return model._record.predictor.leading().leading.matrix.numpy()


def test_the_paper_method_equals_a_plain_transcription():
    """With one batch of all rows, neither the order of rows nor the seed matters."""
    x, y = wave(64)
    model = TwoLayerRegressor(method="paper", max_centers=20).fit(x, y)

    u, t = (
        torch.from_numpy(5 * np.tanh((x - x.mean(0)) / x.std(0) / 5)),
        torch.from_numpy((y - y.mean()) / y.std()),
    )
    a, identity = torch.eye(3, dtype=u.dtype, requires_grad=True), torch.eye(64, dtype=u.dtype)
    adam = torch.optim.Adam([a], lr=5e-3)
    for _ in range(10):
        distances = ((u[:, None] - u) @ a.T).norm(dim=-1)
        inverse = (torch.exp(-distances / 3**0.5) + 1e-3 * identity).inverse()
        adam.zero_grad()
        (inverse @ t / inverse.diagonal()).square().mean().backward()
        adam.step()
    np.testing.assert_allclose(matrix_of(model), a.detach(), atol=1e-9)

    z, t, ids, fit = (u @ a.T).detach().numpy(), t.numpy(), [], 0
    kernel = np.exp(-cdist(z, z) / 3**0.5)
    for size in range(1, 21):
        ids.append(next(i for i in np.argsort(-np.abs(t - fit)) if i not in ids))
        fit = kernel[:, ids] @ np.linalg.solve(kernel[np.ix_(ids, ids)] + 1e-4 * np.eye(size), t[ids])
    np.testing.assert_allclose(model.predict(x), y.mean() + y.std() * fit, atol=1e-7)


@pytest.mark.parametrize("way", ["paper", "many rows", "few rows", "gradients"])
@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"metric.structure": "full"}, lambda a: a.shape == (3, 3) and not np.allclose(a, a.T)),
        (
            {"metric.structure": "rectangular", "metric.rank": 2},
            lambda a: a.shape == (2, 3) and a[:, 2].any(),
        ),
        ({"metric.structure": "symmetric"}, lambda a: np.allclose(a, a.T) and a[0, 1] != 0),
        ({"metric.structure": "diagonal"}, lambda a: np.count_nonzero(a) == 3 and a[2, 2] < a[0, 0]),
        ({"metric.structure": "scalar"}, lambda a: np.allclose(a, a[0, 0] * np.eye(3)) and a[0, 0] != 1),
        ({"metric.structure": "fixed", "metric.epsilon": 0.7}, lambda a: np.array_equal(a, 0.7 * np.eye(3))),
    ],
)
def test_a_keeps_its_structure(options, holds, way):
    if way in ("paper", "many rows"):
        model = quick(20, options, method="paper" if way == "paper" else "auto").fit(*TRAIN)
    else:
        x, y = wave(40 if way == "few rows" else 15)
        slope = np.cos(2 * x[:, 0] + x[:, 1])
        jacobian = (
            np.column_stack([2 * slope, slope + 2 * x[:, 1], 0 * slope]) if way == "gradients" else None
        )
        model = TwoLayerRegressor(options=options).fit(x, y, jacobian=jacobian)
        leading = model._record.predictor.leading().leading
        assert (leading.derivative_coefficients is not None) == (way == "gradients")
    assert holds(matrix_of(model))


@pytest.mark.parametrize("seed", [0, 2])
def test_gradients_correct_a_full_a_that_has_overfitted_few_values(seed):
    x, y = wave(15, seed=seed)
    slope = np.cos(2 * x[:, 0] + x[:, 1])
    jacobian = np.column_stack([2 * slope, slope + 2 * x[:, 1], 0 * slope])
    model = TwoLayerRegressor(options={"metric.structure": "full"}).fit(x, y, jacobian=jacobian)
    assert model.score(*wave(500, seed=9)) > 0.999


@pytest.mark.parametrize(
    "stage",
    [
        "warp.enabled",
        "blocks.enabled",
        "refine.enabled",
        "least_squares.enabled",
        "rippa.learn_regularization",
    ],
)
def test_each_stage_can_be_switched_off(stage):
    model, without = quick(30).fit(*TRAIN), quick(30, {stage: False}).fit(*TRAIN)
    assert nmse(without, *TEST) < 0.05
    assert not np.allclose(without.predict(TEST[0]), model.predict(TEST[0]))


def test_least_squares_and_refinement_each_help():
    noisy = wave(3000, noise=0.1)
    variants = {"least_squares.enabled": False}, {"refine.enabled": False}, {"refine.epochs": 5}
    interpolated, fitted, refined = (nmse(quick(10, options).fit(*noisy), *TEST) for options in variants)
    assert interpolated > 1.5 * fitted > 3 * refined


def test_a_refinement_that_does_harm_is_dropped():
    ruined, idle = (
        quick(30, options).fit(*TRAIN) for options in ({"refine.learning_rate": 30}, {"refine.epochs": 0})
    )
    np.testing.assert_array_equal(ruined.predict(TEST[0]), idle.predict(TEST[0]))


def test_warps_cope_with_heavy_tails_and_outliers():
    x, y = TRAIN
    skewed = np.exp(4 * x)
    skewed[:3, 2] = 1e9
    options = {"rippa.epochs": 8, "transform.inputs": "none", "layer": "linear"}
    warped, plain = (quick(20, options | {"warp.enabled": on}).fit(skewed, y) for on in (True, False))
    assert nmse(warped, np.exp(4 * TEST[0]), TEST[1]) < 0.2 * nmse(plain, np.exp(4 * TEST[0]), TEST[1])


@pytest.mark.slow
def test_the_pilot_finds_two_directions_among_many_inputs():
    generator = np.random.default_rng(0)
    x, directions = generator.normal(size=(5000, 80)), np.linalg.qr(generator.normal(size=(80, 2)))[0]
    y = np.cos(x @ directions).sum(1)
    piloted, plain = (
        quick(30, {"pilot.enabled": on, "pilot.steps": 400}).fit(x[:4500], y[:4500]) for on in (True, False)
    )
    assert nmse(piloted, x[4500:], y[4500:]) < 0.1 < nmse(plain, x[4500:], y[4500:])


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_target_error_gives_the_smallest_model_that_meets_it(method):
    options = {"refine.enabled": False, "kernel": "matern", "blocks.enabled": False}
    model = quick(200, options, method=method, target_error=3e-3).fit(*TRAIN)
    smaller = quick(model.n_centers_ - 1, options, method=method, target_error=3e-3).fit(*TRAIN)
    assert model.validation_nmse_ <= 3e-3 < smaller.validation_nmse_
    assert "was not met" in smaller.notices_[-1]


def test_refinement_meets_a_target_error_with_fewer_centers():
    refined, plain = (
        quick(200, {"refine.enabled": on}, target_error=1e-3).fit(*TRAIN) for on in (True, False)
    )
    assert refined.validation_nmse_ <= 1e-3
    assert refined.n_centers_ < 0.7 * plain.n_centers_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("rows", [40, 80])
def test_few_rows_match_a_gaussian_process_and_use_every_row(rows):
    generator = np.random.default_rng(0)
    (x, y), (new, truth) = (FUNCTIONS["borehole"].draw(count, generator) for count in (rows, 1000))
    kernel = ConstantKernel() * Matern(np.ones(8), nu=2.5) + WhiteKernel(1e-4, (1e-10, 1))
    peer = GaussianProcessRegressor(kernel, normalize_y=True).fit(x / x.std(0), y[:, 0])
    model = TwoLayerRegressor().fit(x, y[:, 0])
    assert model.n_centers_ == rows
    assert nmse(model, new, truth[:, 0]) < 1.5 * nmse(peer, new / x.std(0), truth[:, 0])


@pytest.mark.parametrize("rows", [40, 80])
def test_the_bars_of_few_rows_cover_new_rows(rows):
    # One table's coverage scatters by several points, so this is the mean of eight.
    shares = []
    for generator in map(np.random.default_rng, range(8)):
        (x, y), (new, truth) = (FUNCTIONS["borehole"].draw(count, generator) for count in (rows, 1000))
        mean, std = TwoLayerRegressor().fit(x, y[:, 0]).predict(new, return_std=True)
        shares.append(np.mean(np.abs(mean - truth[:, 0]) <= 1.96 * std))
    assert np.mean(shares) >= 0.9


def test_few_rows_find_rotated_directions():
    x = wave(1150, 8)[0]
    along = x @ np.linalg.qr(np.random.default_rng(0).normal(size=(8, 2)))[0]
    y = np.sin(3 * along[:, 0]) + along[:, 1] ** 2
    assert nmse(TwoLayerRegressor().fit(x[:150], y[:150]), x[150:], y[150:]) < 0.005


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_error_bars_cover_noisy_data(method):
    x, y = wave(8000, noise=0.1, seed=1)
    mean, std = (
        quick(60, {"validation.fraction": 0.3}, method=method)
        .fit(*wave(3000, noise=0.1))
        .predict(x, return_std=True)
    )
    assert 0.93 <= np.mean(np.abs(mean - y) <= 1.96 * std) <= 0.97


def test_more_centers_from_a_saved_model_equal_one_longer_pass(tmp_path):
    quick(15, method="paper").fit(*TRAIN).save(tmp_path / "small")
    extended, whole = (
        quick(40, method="paper", init_from=tmp_path / "small").fit(*TRAIN),
        quick(40, method="paper").fit(*TRAIN),
    )
    np.testing.assert_allclose(extended.predict(TEST[0]), whole.predict(TEST[0]), atol=1e-7)
    with pytest.raises(InputError, match="at least 15"):
        quick(10, init_from=load(tmp_path / "small")).fit(*TRAIN)


@pytest.mark.parametrize("few", [False, True])
def test_new_rows_extend_a_model_to_a_new_region(few):
    x, y = (part[: 80 if few else None] for part in TRAIN)
    options, left = {"few_rows.enabled": few}, x[:, 0] < 0
    first = quick(30, options).fit(x[left], y[left])
    assert nmse(quick(60, options, init_from=first).fit(x, y), *TEST) < 0.1 * nmse(first, *TEST)
    assert "forgotten" in quick(60, options, init_from=first).fit(x[:20], y[:20]).notices_[0]


class DefaultDeviceIsMeta(TorchFunctionMode):
    """As torch.device("meta"), but only for our own calls: Lightning and DataLoader rely on the default."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        ours = sys._getframe(1).f_code.co_filename.startswith((str(ROOT / "src"), __file__))
        if ours and function in _device_constructors() and kwargs.get("device") is None:
            kwargs["device"] = "meta"
        return function(*args, **kwargs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"pilot.min_inputs": 1, "pilot.steps": 5},
        {"few_rows.enabled": True},
        {"blocks.enabled": False, "rippa.folds": 3, "least_squares.enabled": False},
    ],
)
def test_no_tensor_is_made_on_the_default_device(options):
    x, y = wave(100 if "few_rows.enabled" in options else 1500)
    with DefaultDeviceIsMeta():
        assert torch.zeros(1).is_meta
        model = quick(20, options, target_error=1e-2).fit(x, y)
        found = model.predict(x, return_std=True), model.jacobian(x), model.suggest(x + 1, 2)
    np.testing.assert_array_equal(
        found[0], quick(20, options, target_error=1e-2).fit(x, y).predict(x, return_std=True)
    )


def test_keeping_the_best_epoch_gives_the_a_with_the_least_loss():
    """With one batch of all rows, and steps so long that the loss goes up and down."""
    x, y = wave(64)
    options = {"rippa.learning_rate": 1.5, "rippa.patience": 9, "scaling.inputs": "none"}

    def fitted(**rippa):
        own = options | {f"rippa.{key}": value for key, value in rippa.items()}
        return matrix_of(TwoLayerRegressor(method="paper", max_centers=1, options=own).fit(x, y))

    def loss(a):
        inverse = np.linalg.inv(np.exp(-cdist(x @ a.T, x @ a.T) / 3**0.5) + 1e-3 * np.eye(64))
        return np.mean((inverse @ (y - y.mean()) / inverse.diagonal()) ** 2)

    iterates = [fitted(epochs=epochs) for epochs in range(1, 7)]
    assert min(iterates, key=loss) is not iterates[-1]
    np.testing.assert_allclose(fitted(epochs=6, keep="best"), min(iterates, key=loss))
