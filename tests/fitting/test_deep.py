"""The deep first layer in a fit."""

import json

import numpy as np
import pytest
import torch
from helpers import QUICK, QUICK_OVERRIDES, nmse, uniform

from vkoga2l import TwoLayerRegressor, load
from vkoga2l.engine.soap import Soap
from vkoga2l.fitting.layers.deep import TrainableNetwork
from vkoga2l.fitting.paper.module import RippaModule
from vkoga2l.fitting.strategies.nonlinear import fit as nonlinear
from vkoga2l.fitting.strategies.vkoga.review import ReviewedModule

SHORT = QUICK | {"deep.epochs": 4, "deep.steps_per_epoch": 50, "deep.batch_size": 64, "deep.width": 16}


def ripples(rows, seed=0, noise=0.0):
    """A sum of waves, which no linear first layer simplifies."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (rows, 6))
    return x, np.sin(4 * x + np.arange(6)).sum(1) + noise * generator.normal(size=rows)


@pytest.fixture
def steps(monkeypatch):
    """The rows that each step of a deep layer sees."""
    seen, step = [], RippaModule.training_step

    def watched(self, batch, index):
        if self.settings.layer.kind == "deep":
            seen.append(batch[0].flatten(0, 1))
        return step(self, batch, index)

    monkeypatch.setattr(RippaModule, "training_step", watched)
    return seen


def test_it_wins_where_it_pays_and_its_bars_hold_near_the_rows_and_widen_beyond_them(steps):
    (x, y), (new, truth) = ripples(1100), ripples(2000, seed=1)
    deep = TwoLayerRegressor(max_centers=100, options=SHORT).fit(x, y)
    assert len(steps) == 200 and len(torch.cat(steps).unique(dim=0)) == 990
    linear = TwoLayerRegressor(max_centers=100, options=SHORT | {"layer": "linear"}).fit(x, y)
    assert len(steps) == 200 and nmse(deep, new, truth) < nmse(linear, new, truth) / 10
    assert 0.4 < deep.validation_nmse_ / nmse(deep, new, truth) < 2.5
    mean, std = deep.predict(new, return_std=True)
    assert 0.9 < np.mean(abs(mean - truth) < 1.96 * std) < 0.995
    for first_input in (1.2, 1.5, new[:, 0] + 2.5):
        beyond = new.copy()
        beyond[:, 0] = first_input
        mean, std = deep.predict(beyond, return_std=True)
        assert np.mean(abs(mean - np.sin(4 * beyond + np.arange(6)).sum(1)) < 1.96 * std) > 0.85


def test_it_is_dropped_early_on_noise(steps):
    x = ripples(1100)[0]
    y = x[:, 0] + np.random.default_rng(1).normal(size=len(x))
    model = TwoLayerRegressor(max_centers=30, options=SHORT).fit(x, y)
    assert len(steps) == 100 and model._fitted().predictor.leading().network is None


@pytest.mark.parametrize(("power", "taken"), [(0.3, 100), (1.5, 400)])
def test_before_refinement_it_is_dropped_unless_its_error_falls_fast_enough(steps, monkeypatch, power, taken):
    def three_times_behind_after_two_epochs(self):
        return 3 * self.rival * (2 / (self.current_epoch + 1)) ** power

    monkeypatch.setattr(ReviewedModule, "_validation_mae", three_times_behind_after_two_epochs)
    x = uniform(6800, 2).numpy()
    TwoLayerRegressor(max_centers=20, options=SHORT | {"deep.batch_size": 8}).fit(x, np.sin(2 * x).prod(1))
    assert len(steps) == taken


@pytest.mark.slow
def test_hidden_units_are_not_tried_where_it_leads(monkeypatch):
    asked = []
    monkeypatch.setattr(nonlinear, "is_suggested", lambda smooth, data: asked.append(smooth))
    x, y = ripples(300)
    y += 3 * np.sin(9 * x[:, 0])
    options = SHORT | {"few_rows.enabled": True, "deep.min_rows": 300, "warp.enabled": False}
    options |= {"kernel": "matern"}
    model = TwoLayerRegressor(max_centers=40, options=options).fit(x, y)
    assert model._fitted().predictor.leading().network and not asked
    TwoLayerRegressor(max_centers=40, options=options | {"layer": "linear"}).fit(x, y)
    assert len(asked) == 1


def test_decay_is_a_gradient_step_on_the_bends_of_the_activations_and_shrinks_all_alike():
    heights, weights = uniform(3, 12).requires_grad_(), uniform(2, 3)
    network = TrainableNetwork([heights.detach()], [weights])
    network.decay_(0.1)
    (gradient,) = torch.autograd.grad(heights.diff(n=2).square().sum() / 32, heights)
    shrinking = (network.weights[0] / weights).mean().item()
    assert 0.99 < shrinking < 0.9999
    torch.testing.assert_close(network.heights[0], (shrinking * (heights - 0.1 * gradient)).float())


@pytest.mark.slow
def test_it_takes_weights_groups_categories_and_several_targets_and_moves_in_refinement():
    def table(seed, rows):
        x, y = ripples(rows, seed)
        is_other = np.arange(rows) % 2
        columns = {f"x{n}": column for n, column in enumerate(x.T)} | {"kind": np.array(["a", "b"])[is_other]}
        return columns, np.column_stack([y + is_other, y * x[:, 0]])

    options = SHORT | {"layer": "deep", "targets.sharing": "all", "refine.steps_per_epoch": 30}
    rows = 7500  # On fewer, a deep layer is not refined.
    more = {"sample_weight": 1 + np.arange(rows) % 3, "groups": np.arange(rows) // 5}
    refined, plain = (
        TwoLayerRegressor(max_centers=80, options=options | {"refine.enabled": refines}).fit(
            *table(0, rows), **more
        )
        for refines in (True, False)
    )
    assert refined.score(*table(1, 500)) > max(0.9, plain.score(*table(1, 500)))
    first, second = (one._fitted().predictor.leading().network.weights[0] for one in (refined, plain))
    assert not first.equal(second)


@pytest.mark.slow
def test_a_run_logs_its_stage_and_resumes_to_the_same_model(cli, tmp_path):
    x, y = ripples(1400)
    np.savetxt(
        tmp_path / "runs.csv", np.column_stack([x, y]), delimiter=",", header="a,b,c,d,e,f,y", comments=""
    )
    words = [*QUICK_OVERRIDES, *(f"{key}={value}" for key, value in SHORT.items()), "greedy.max_centers=50"]
    source = "data=table", f"data.path={tmp_path}/runs.csv", "data.target=y", f"hydra.run.dir={tmp_path}/run"
    assert "a deep first layer" in cli("train", *words, *source).out
    curves = json.loads((tmp_path / "run/history.json").read_text())["scalars"]
    assert list(curves["deep/validation_mae"]) == list(curves["deep/loss"]) == ["1", "2", "3", "4"]
    before = load(tmp_path / "run").predict(x)
    assert cli("train", f"resume={tmp_path}/run").code == 0
    np.testing.assert_allclose(load(tmp_path / "run").predict(x), before, atol=1e-8)


def test_soap_takes_adams_steps_at_first_and_then_steps_along_the_polar_factor_of_a_steady_gradient():
    gradient = uniform(6, 6) + torch.diag(torch.arange(1.0, 7))

    def steps_of(make):
        weights, taken = torch.zeros_like(gradient, requires_grad=True), []
        optimizer = make([weights], lr=1.0, betas=(0.9, 0.95))
        for _ in range(400):
            before, weights.grad = weights.detach().clone(), gradient
            optimizer.step()
            taken.append(before - weights.detach())
        return torch.stack(taken)

    soap, adam = steps_of(Soap), steps_of(torch.optim.Adam)
    np.testing.assert_allclose(soap[:20], adam[:20], rtol=1e-5)
    left, _, right = torch.linalg.svd(gradient)
    np.testing.assert_allclose(soap[-1], left @ right, atol=1e-4)
