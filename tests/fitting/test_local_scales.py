import numpy as np
import pytest
import yaml
from helpers import nmse, quick, wave

from vkoga2l import InputError, TwoLayerRegressor, load

LONGER = {"refine.epochs": 3, "refine.steps_per_epoch": 30, "warp.enabled": False, "transform.target": "none"}


def ridges(rows, seed=0):
    """A narrow ridge along each axis: no one metric suits both."""
    x = wave(rows, 2, seed=seed)[0]
    return x, np.exp(-30 * x**2).sum(1)


@pytest.fixture(scope="module")
def widened():
    return quick(10, LONGER).fit(*ridges(3000))


def test_widths_fit_what_one_metric_cannot(widened):
    plain = quick(10, LONGER | {"refine.widths": False, "layer": "linear"}).fit(*ridges(3000))
    assert nmse(widened, *ridges(1000, 1)) < 0.2 * nmse(plain, *ridges(1000, 1))


def test_error_bars_and_the_power_function_keep_their_meaning(widened):
    x, y = ridges(4000, 1)
    mean, std = widened.predict(x, return_std=True)
    assert 0.92 < np.mean(np.abs(mean - y) <= 1.96 * std) < 0.99
    far = np.array([[1e6, -1e6]])
    assert widened.power_function(far)[0] > 0.9 > np.median(widened.power_function(x))
    assert widened.suggest(np.concatenate([x[:50], far]), 1).tolist() == [50]


@pytest.mark.parametrize("refines", [False, True])
def test_a_saved_model_keeps_its_widths_when_it_is_extended(widened, refines, tmp_path):
    widened.save(tmp_path / "model")
    options = LONGER | {"refine.enabled": refines}
    extended = quick(14, options, init_from=load(tmp_path / "model")).fit(*ridges(3000))
    assert extended.n_centers_ == 14
    assert nmse(extended, *ridges(1000, 1)) < 1.05 * nmse(widened, *ridges(1000, 1))


def test_effort_is_a_preset_that_keys_beat_and_the_paper_ignores(cli):
    def composed(*overrides):
        return yaml.safe_load(cli("train", *overrides, "--cfg", "job", "--resolve").out)

    def settings(**parameters):
        return TwoLayerRegressor(**parameters)._settings()[0]

    low, normal, high = (settings(effort=effort) for effort in ("low", "normal", "high"))
    assert low.greedy.max_centers < normal.greedy.max_centers < high.greedy.max_centers
    assert composed("effort=high")["refine"] == high.refine.model_dump() != normal.refine.model_dump()
    assert composed("greedy.max_centers=7", "effort=high")["greedy"]["max_centers"] == 7
    own = settings(effort="high", max_centers=7, options={"refine.steps_per_epoch": 3})
    assert (own.greedy.max_centers, own.refine.steps_per_epoch) == (7, 3)
    for effort in ("low", "high"):
        paper = settings(method="paper", effort=effort)
        assert (paper.rippa, paper.greedy) == (
            settings(method="paper").rippa,
            settings(method="paper").greedy,
        )
        assert composed("method=paper", f"effort={effort}")["rippa"] == paper.rippa.model_dump()
    with pytest.raises(InputError, match="effort must be one of high, low, normal"):
        settings(effort="most")
