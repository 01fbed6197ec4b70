"""The nonlinear first layer: when it is tried, how it is judged, and what it gains."""

import numpy as np
import pytest
import torch
from helpers import QUICK, metrics_in, nmse, uniform, wave

from vkoga2l import InputError, TwoLayerRegressor
from vkoga2l.fitting.strategies.nonlinear.layer import NonlinearLayers
from vkoga2l.fitting.strategies.nonlinear.start import LayerStart
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.pairwise import Translates

ON, OFF = {"metric.nonlinear": True}, {"metric.nonlinear": False}
BRIEF = {"nonlinear.epochs": 3, "nonlinear.steps_per_epoch": 3}


def stalling(rows, seed=0):
    x = np.random.default_rng(seed).random((rows, 2))
    return x, 2 * x[:, 0] + x[:, 1] ** 2 - (0.5 + x[:, 1]) * np.tanh(80 * (x[:, 0] - 0.3 * x[:, 1] - 0.4))


def layers_of(model):
    return [submodel for submodel in model._record.predictor.submodels if submodel.is_nonlinear]


@pytest.fixture(scope="module")
def stalled():
    return TwoLayerRegressor().fit(*stalling(90))


def test_it_more_than_halves_the_error_at_a_stall(stalled):
    new = stalling(2000, 1)
    assert nmse(stalled, *new) < 0.5 * nmse(TwoLayerRegressor(options=OFF).fit(*stalling(90)), *new)


def test_the_bars_are_wide_at_the_stall_and_hold_on_average(stalled):
    x, y = stalling(4000, 1)
    (low, high), distance = stalled.predict_interval(x), abs(x[:, 0] - 0.3 * x[:, 1] - 0.4)
    assert np.median((high - low)[distance < 0.05]) > 2 * np.median((high - low)[distance > 0.2])
    assert ((low <= y) & (y <= high)).mean() > 0.93


def test_inspect_says_where_the_response_bends(stalled):
    sentence = next(line for line in stalled.inspect().regions if "bends sharply where x1" in line)
    low, high = (float(word.rstrip(".")) for word in sentence.split()[-3::2])
    assert 0.3 < low < 0.5 and 0.6 < high < 0.8


def test_a_smooth_response_trains_no_layer_and_has_no_regions(monkeypatch):
    monkeypatch.setattr(NonlinearLayers, "__init__", None)
    assert TwoLayerRegressor().fit(*wave(80, noise=0.05)).inspect().regions == ()


def test_it_is_judged_on_rows_that_its_parameters_have_not_seen():
    generator = np.random.default_rng(0)
    model = TwoLayerRegressor(options=ON).fit(generator.random((60, 8)), generator.normal(size=60))
    assert len(layers_of(model)) == 4 and model.validation_nmse_ > 0.95


@pytest.mark.parametrize(
    ("rows", "options"),
    [(100, {"refine.enabled": False}), (400, QUICK), (400, QUICK | {"greedy.target_error": 0.05})],
    ids=["no validation rows", "many rows", "a target error"],
)
def test_it_keeps_to_the_budget_of_centers(rows, options):
    model = TwoLayerRegressor(max_centers=40, options=ON | BRIEF | options).fit(*stalling(rows))
    assert len(layers_of(model)) == 1 and model.n_kernel_terms_ <= 40
    assert nmse(model, *stalling(500, 1)) < 0.15


def test_it_takes_weights_groups_and_a_field():
    x, y = stalling(60)
    field = y[:, None] + np.linspace(0, 1, 40) * x[:, :1]
    model = TwoLayerRegressor(options=ON | BRIEF).fit(x, field, 1 + x[:, 0], np.arange(60) // 3 * 4)
    assert [len(submodel.targets) for submodel in layers_of(model)] == [40] * 4
    assert nmse(model, x, field) < 0.05


def test_a_member_as_a_gaussian_process_has_the_kernel_that_it_was_trained_with():
    shapes = (2, 3, 4), (2, 4), (2, 3, 2), (2, 4, 2)
    start = LayerStart(
        uniform(3).abs(), uniform(3, seed=1).exp(), *(uniform(*s, seed=2) for s in shapes), 0.1
    )
    layers, u = NonlinearLayers(start, Kernel("matern", 2)), uniform(9, 3, seed=3)
    with torch.no_grad():
        for seed, values in enumerate(layers.parameters()):
            values += uniform(*values.shape, seed=seed)
        z, trend, log_amplitudes, noises = (part[1] for part in layers(u.expand(2, -1, -1)))
    expected = Translates(layers.kernel, z).matrix(z) * (log_amplitudes[:, None] + log_amplitudes).exp()
    learned = layers.hyperparameters(1).times(3.0)
    centers = learned.embedding(u)
    torch.testing.assert_close(
        translates_of(learned.kernel, centers).matrix(centers), 3 * (expected + trend @ trend.T + 1)
    )
    torch.testing.assert_close(learned.regularization * learned.noise_factors(u), 3 * noises)


@pytest.mark.slow
def test_a_run_logs_its_curve_and_resumes_to_the_same_model(cli, tmp_path, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    from vkoga2l.fitting.strategies.nonlinear.module import NonlinearModule

    np.savetxt(
        tmp_path / "runs.csv", np.column_stack(stalling(50)), delimiter=",", header="a,b,y", comments=""
    )
    overrides = [
        "train",
        "data=table",
        f"data.path={tmp_path}/runs.csv",
        "data.target=y",
        "metric.nonlinear=true",
    ]
    overrides += ["nonlinear.steps_per_epoch=2"]
    assert cli(*overrides, f"hydra.run.dir={tmp_path}/whole").code == 0
    assert metrics_in(tmp_path / "whole")["seconds/nonlinear"] > 0
    (events,) = (tmp_path / "whole").rglob("events.*")
    assert len(EventAccumulator(str(events)).Reload().Scalars("nonlinear/loss")) == 6

    def interrupted(module):
        if module.current_epoch == 5:
            raise KeyboardInterrupt
        start_epoch(module)

    start_epoch = NonlinearModule.on_train_epoch_start
    with monkeypatch.context() as patch:
        patch.setattr(NonlinearModule, "on_train_epoch_start", interrupted)
        assert cli(*overrides, f"hydra.run.dir={tmp_path}/cut").code != 0
    assert cli("train", f"resume={tmp_path}/cut").code == 0
    whole, resumed = ((tmp_path / name / "model.safetensors").read_bytes() for name in ("whole", "cut"))
    assert whole == resumed


@pytest.mark.parametrize(
    ("rows", "parameters", "message"),
    [
        (5, {"options": ON}, "at least 8 rows"),
        (50, {"options": ON, "method": "paper"}, "least_squares.enabled=true"),
        (50, {"options": {"metric.nonlinear": "yes"}}, "metric.nonlinear must be"),
    ],
)
def test_what_cannot_be_done_is_refused(rows, parameters, message):
    with pytest.raises(InputError, match=message):
        TwoLayerRegressor(**parameters).fit(*stalling(rows))
