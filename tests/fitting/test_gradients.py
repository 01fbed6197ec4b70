import numpy as np
import pandas as pd
import pytest
from exported import c_function, onnx_session
from helpers import finite_differences, metrics_in, nmse, wave

from vkoga2l import TwoLayerRegressor, load


def function(x):
    return np.sin(2 * x[:, 0] + x[:, 1]) + x[:, 1] ** 2 + np.cos(2 * x[:, 2])


X, NEW = wave(24)[0], wave(300, seed=1)[0]
Y, TRUTH, JACOBIAN = function(X), function(NEW), finite_differences(function, X, 1e-6)


@pytest.fixture(scope="module")
def on_values():
    return nmse(TwoLayerRegressor().fit(X, Y), NEW, TRUTH)


def test_gradients_cut_the_error_and_reach_every_export(on_values, tmp_path):
    model = TwoLayerRegressor().fit(X, Y, jacobian=JACOBIAN)
    mean, std = model.predict(NEW, return_std=True)
    assert nmse(model, NEW, TRUTH) < 0.05 * on_values and not model.notices_
    assert np.mean(np.abs(mean - TRUTH) <= 1.96 * std) > 0.85
    np.testing.assert_allclose(model.jacobian(X), JACOBIAN, atol=0.02)
    model.save(tmp_path / "model.safetensors")
    np.testing.assert_array_equal(load(tmp_path).predict(NEW), mean)
    np.testing.assert_allclose(onnx_session(model, tmp_path)(x=NEW)[:, 0], mean, atol=1e-6)
    np.testing.assert_allclose(c_function(model, tmp_path, 1)(NEW)[1], model.jacobian(NEW), atol=1e-6)


def test_some_may_be_missing_and_they_pass_through_units_and_transforms():
    def both(x):
        return np.column_stack([np.exp(3 * function(x / 100)), x[:, 0]])

    jacobian = finite_differences(both, 100 * X, 1e-4)
    jacobian[:4] = jacobian[:, 1] = jacobian[:, :, 2] = np.nan
    plain, model = (TwoLayerRegressor().fit(100 * X, both(100 * X), jacobian=own) for own in (None, jacobian))
    errors = [
        np.mean((np.log(own.predict(100 * NEW)[:, 0].clip(1e-9)) - 3 * TRUTH) ** 2) for own in (plain, model)
    ]
    assert errors[1] < 0.5 * errors[0]
    np.testing.assert_allclose(model.predict(100 * NEW)[:, 1], 100 * NEW[:, 0], atol=0.1)


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda j: j * [-1, 1, 1], ["x1"]),
        (lambda j: j * [1, 1000, 1], ["x2"]),
        (lambda j: j[:, :, [0, 2, 1]], ["x2", "x3"]),
        (lambda j: -j, ["x1", "x2", "x3"]),
    ],
)
def test_contradicting_columns_are_named_and_do_no_harm(spoil, named):
    x = wave(40)[0]
    jacobian = spoil(finite_differences(function, x, 1e-6))
    plain, model = (TwoLayerRegressor().fit(x, function(x), jacobian=own) for own in (None, jacobian))
    (notice,) = model.notices_
    assert [name for name in ("x1", "x2", "x3") if name in notice] == named
    assert nmse(model, NEW, TRUTH) <= 1.1 * nmse(plain, NEW, TRUTH)


def test_the_iteration_for_large_systems_gives_the_same_model(monkeypatch):
    options = {"kernel": "matern", "kernel.nu": 2.5, "warp.enabled": False}
    dense = TwoLayerRegressor(options=options).fit(X, Y, jacobian=JACOBIAN).predict(NEW)
    monkeypatch.setattr("vkoga2l.fitting.posteriors.gradient_enhanced.MOST_DENSE", 0)
    iterated = TwoLayerRegressor(options=options).fit(X, Y, jacobian=JACOBIAN).predict(NEW)
    assert np.mean((dense - iterated) ** 2) < 2e-3 * TRUTH.var()


def test_the_budget_holds_and_the_paper_says_that_it_ignores_them():
    assert TwoLayerRegressor(max_centers=14).fit(X, Y, jacobian=JACOBIAN).n_centers_ == 14
    assert "not used" in TwoLayerRegressor(method="paper").fit(X, Y, jacobian=JACOBIAN).notices_[0]


def test_columns_of_gradients_from_the_command_line(cli, tmp_path, on_values):
    columns = ["a", "b", "c", "y", "dy/da", "dy/db", "dy/dc"]
    pd.DataFrame(np.column_stack([X, Y, JACOBIAN[:, 0]]), columns=columns).to_csv(
        tmp_path / "runs.csv", index=False
    )
    data = [f"data.path={tmp_path}/runs.csv", "data.target=y", "data.gradients=d{target}/d{input}"]
    assert cli("train", "data=table", *data, "data.test_fraction=0", f"hydra.run.dir={tmp_path}").code == 0
    assert nmse(load(tmp_path), NEW, TRUTH) < 0.05 * on_values and "seconds/gradients" in metrics_in(tmp_path)


def test_exact_gradients_along_two_directions_find_them():
    def ridges(x):
        return np.tanh(x.sum(1) / 2) + (x[:, ::2].sum(1) - x[:, 1]) ** 2 / 6

    x, new = wave(25, 12)[0], wave(500, 12, seed=1)[0]
    model = TwoLayerRegressor().fit(x, ridges(x), jacobian=finite_differences(ridges, x, 1e-6))
    assert nmse(model, 0.7 * new, ridges(0.7 * new)) < 1e-3
