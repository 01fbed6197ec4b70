import numpy as np
import pandas as pd
import pytest
from exported import c_function, onnx_session
from helpers import metrics_in, nmse, wave

from vkoga2l import InputError, TwoLayerRegressor, load

NEW = wave(300, 2, seed=9)[0]


def level(x, fidelity):
    return (
        (1 + 0.3 * fidelity) * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.4 * fidelity * x[:, 0] + fidelity
    )


def fitted(rows, fidelity, base=None):
    x = wave(rows, 2, seed=fidelity)[0]
    return TwoLayerRegressor(base_model=base).fit(x, level(x, fidelity))


@pytest.fixture(scope="module")
def coarse():
    return fitted(70, 0)


def test_three_levels_chain_into_one_file_without_common_points(coarse, tmp_path):
    fine, truth = fitted(6, 2, fitted(14, 1, coarse)), level(NEW, 2)
    assert nmse(fine, NEW, truth) < 0.02 * nmse(fitted(6, 2), NEW, truth)
    assert fine.n_centers_ == 90
    fine.save(tmp_path / "model.safetensors")
    mean, std = load(tmp_path).predict(NEW, return_std=True)
    np.testing.assert_array_equal(mean, fine.predict(NEW))
    assert np.mean(np.abs(mean - truth) <= 1.96 * std) > 0.85
    np.testing.assert_allclose(onnx_session(fine, tmp_path)(x=NEW)[:, 0], mean, atol=1e-6)
    np.testing.assert_allclose(c_function(fine, tmp_path, 1)(NEW)[0][:, 0], mean, atol=1e-6)


def test_three_expensive_runs_give_the_base_plus_their_mean_difference(coarse):
    x = NEW[:3]
    model = TwoLayerRegressor(base_model=coarse).fit(x, coarse.predict(x) + np.array([0.49, 0.5, 0.51]))
    np.testing.assert_allclose(model.predict(NEW), coarse.predict(NEW) + 0.5, atol=1e-5)


def test_an_unrelated_base_is_left_out_with_a_notice(coarse):
    x, y = wave(25, 2)
    model = TwoLayerRegressor(base_model=coarse).fit(x, y)
    np.testing.assert_allclose(model.predict(NEW), TwoLayerRegressor().fit(x, y).predict(NEW))
    assert "did not help" in model.notices_[-1]


def test_a_base_with_a_logarithm_serves_several_targets():
    def both(x, factor):
        return factor * np.column_stack([np.exp(3 * level(x, 0)), level(x, 1)])

    x = wave(90, 2)[0]
    base = TwoLayerRegressor().fit(x, both(x, 1))
    model = TwoLayerRegressor(base_model=base).fit(NEW[:6], both(NEW[:6], 1.5))
    assert np.median(np.abs(model.predict(NEW) / both(NEW, 1.5) - 1), 0).max() < 0.02


def test_from_the_command_line(coarse, cli, tmp_path):
    coarse.save(tmp_path / "coarse.safetensors")
    pd.DataFrame({"x1": NEW[:15, 0], "x2": NEW[:15, 1], "y": level(NEW[:15], 1)}).to_csv(
        tmp_path / "t.csv", index=False
    )
    data = ["data=table", f"data.path={tmp_path}/t.csv", "data.target=y", f"hydra.run.dir={tmp_path}"]
    assert cli("train", *data, f"base_model={tmp_path}/coarse.safetensors").code == 0
    assert metrics_in(tmp_path)["test/nmse"] < 0.01


def test_other_columns_are_refused(coarse):
    with pytest.raises(InputError, match="expects 2"):
        TwoLayerRegressor(base_model=coarse).fit(*wave(10, 3))


def test_an_unrelated_base_does_not_win_by_luck_on_eight_runs():
    def expensive(x):
        return np.exp(-0.5 / (x[:, 1] + 0.01)) * np.sin(4 * x[:, 0])

    cheap = np.random.default_rng(0).random((40, 2))
    base = TwoLayerRegressor().fit(cheap, np.sin(9 * cheap.sum(1)))
    runs = np.random.default_rng(1).random((6, 8, 2))
    models = [TwoLayerRegressor(base_model=base).fit(x, expensive(x)) for x in runs]
    assert sum(model.n_centers_ > 8 for model in models) <= 1
