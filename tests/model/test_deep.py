"""Models with a deep first layer, or with hidden units alone, in each form and use."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from deep_model import deep_model, random_network, units_model
from exported import c_function, onnx_session
from helpers import finite_differences, nmse, quick, uniform, wave
from rough_model import X
from scipy import stats

from vkoga2l import load
from vkoga2l.data.schema import Column, Schema
from vkoga2l.model.activations import ActivationCurve
from vkoga2l.numerics.networks import Activation
from vkoga2l.surrogate import Surrogate

ROWS = X.numpy()
DEEP = {"layer": "deep", "deep.width": 8}


@pytest.mark.parametrize("rows", [0, 1, 3500])
def test_a_network_and_its_derivatives_equal_their_definition_at_any_number_of_rows(rows):
    network, u = random_network([3, 21, 40, 7]), 4 * uniform(rows, 3)
    w = leaf = u.clone().requires_grad_()
    for activation, weights in zip(network.activations, network.weights, strict=True):
        w = activation.by_definition(w) @ weights
    torch.testing.assert_close(network(u), w, rtol=1e-11, atol=1e-11)
    by_w = uniform(rows, 1, 7)
    torch.testing.assert_close(network.pull_back(u, by_w)[:, 0], torch.autograd.grad(w, leaf, by_w[:, 0])[0])


@pytest.mark.parametrize("make", [deep_model, units_model])
def test_every_form_agrees(make, tmp_path):
    model, rows = Surrogate(make()), np.vstack([ROWS, 10 * ROWS[:9], 1e6 * ROWS[:3]])
    np.testing.assert_allclose(model.jacobian(ROWS), finite_differences(model.predict, ROWS, 1e-6), atol=1e-6)
    (values, gradient, _), session = c_function(model, tmp_path, 3)(rows), onnx_session(model, tmp_path)
    for found in (session(x=rows), values, model.to_torch()(torch.from_numpy(rows))):
        np.testing.assert_allclose(found, model.predict(rows), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(gradient, model.jacobian(rows), rtol=1e-9, atol=1e-9)
    assert session(x=rows[:0]).shape == (0, 3)
    model.save(tmp_path / "model.safetensors")
    np.testing.assert_array_equal(load(tmp_path).predict_interval(ROWS), model.predict_interval(ROWS))


def test_the_exports_take_a_category(tmp_path):
    levels, numbers = ("p", "q", "r"), np.arange(len(X)) % 3
    columns = Column("a", "number"), Column("kind", "category", levels), Column("b", "number")
    encoded = torch.cat([X[:, :1], torch.eye(3).double()[numbers], X[:, 2:]], 1)
    model = Surrogate(deep_model(encoded, Schema(columns, ("y1", "y2", "y3"))))
    table = {"a": ROWS[:, 0], "kind": np.array(levels, object)[numbers], "b": ROWS[:, 2]}
    values, gradient, _ = c_function(model, tmp_path, 3)(np.column_stack([table["a"], numbers, table["b"]]))
    for found in (values, onnx_session(model, tmp_path)(x=ROWS[:, ::2].copy(), text=table["kind"][:, None])):
        np.testing.assert_allclose(found, model.predict(table), atol=1e-10)
    np.testing.assert_allclose(gradient, model.jacobian(table), atol=1e-9)


def test_the_bend_is_the_share_that_no_straight_line_explains():
    t = np.linspace(-1, 1, 2001)
    line, cubic, parabola = (ActivationCurve(t, values) for values in (1 - 2 * t, t**3, t**2))
    # The best line through t³ is 3t/5, which leaves 4/25 of the variance.
    assert [line.bend, cubic.bend, parabola.bend] == pytest.approx([0, 0.4, 1], abs=1e-3)
    assert line.is_monotone and cubic.is_monotone and not parabola.is_monotone
    assert ActivationCurve(0 * t, 0 * t).bend == 0


def test_inspect_describes_the_layer(cli, tmp_path):
    saved = deep_model()
    first, *others = saved.predictor.submodels
    heights = torch.zeros(3, 12).double()
    heights[1, 5], heights[2, 5] = 0.3, 3
    network = replace(first.network, activations=(Activation(heights), *first.network.activations[1:]))
    predictor = replace(saved.predictor, submodels=(replace(first, network=network), *others))
    Surrogate(replace(saved, predictor=predictor)).save(tmp_path / "model.safetensors")
    text = cli("inspect", tmp_path).out
    assert f"3 → 21 → 40 → 7, and {3 * 21 + 21 * 40 + 40 * 7 + 64 * 12:,} parameters" in text
    assert "its linearization" in text and "does not judge the network" in text
    bends, shapes = zip(
        *(line.split("%") for line in text.split("  input\n")[1].splitlines()[:3]), strict=True
    )
    assert [" ".join(shape.split()) for shape in shapes] == ["not monotone x3", "monotone x2", "monotone x1"]
    assert int(bends[0]) > int(bends[1]) > int(bends[2]) == 0
    # The first target's leading submodel has no network.
    text = cli("inspect", tmp_path, "--target", "y1").out
    assert "linearization" not in text and "3 → 21 → 40 → 7" in text


@pytest.fixture(scope="module")
def fitted():
    model = quick(60, DEEP, method="paper").fit(*wave(300, 2))
    assert model._fitted().predictor.leading().network
    return model


@pytest.fixture(scope="module")
def box():
    """Rows that fill the training range."""
    x = wave(300, 2)[0]
    return stats.qmc.scale(stats.qmc.Sobol(2, seed=0).random(2**13), x.min(0), x.max(0))


@pytest.mark.slow
def test_the_optimum_is_the_best_of_many_rows(fitted, box):
    best = fitted.optimize(minimize="y")
    found = fitted.predict(np.array([[*best.inputs.values()]]))[0]
    assert fitted.predict(box).min() - 0.05 < found <= fitted.predict(box).min()


def test_suggested_runs_lie_where_the_bars_are_wide(fitted, box):
    std = fitted.predict(box[:200], return_std=True)[1]
    assert std[fitted.suggest(box[:200], n=3)].mean() > np.median(std)


@pytest.mark.slow
def test_propagation_and_sobol_indices_agree_with_sampling(fitted, box):
    found = fitted.propagate({"x1": "uniform(-0.9,0.9)", "x2": 0.2}, ["y<=0.5"])
    line = fitted.predict(np.column_stack([np.linspace(-0.9, 0.9, 2001), np.full(2001, 0.2)]))
    expected = line.mean(), line.std(), (line <= 0.5).mean()
    assert (found.mean["y"], found.std["y"], found.chance) == pytest.approx(expected, abs=0.02)
    mixed = np.column_stack([np.random.default_rng(0).permutation(box[:, 0]), box[:, 1]])
    y = fitted.predict(box)
    total = np.mean((y - fitted.predict(mixed)) ** 2) / 2 / y.var()
    assert fitted.sobol().total[0, 0] == pytest.approx(total, abs=0.03)


def test_init_from_keeps_the_network_and_adds_centers(fitted):
    x, y = wave(400, 2)
    grown = quick(90, DEEP, method="paper", init_from=fitted).fit(x, y)
    before, after = (model._fitted().predictor.leading().network for model in (fitted, grown))
    torch.testing.assert_close(after(X[:, :2]), before(X[:, :2]))
    assert grown._fitted().centers == 90 and nmse(grown, *wave(200, 2, seed=1)) < nmse(
        fitted, *wave(200, 2, seed=1)
    )


@pytest.mark.slow
def test_a_deep_base_model_is_corrected_and_exported(fitted, tmp_path):
    (x, y), (new, truth) = wave(15, 2, seed=2), wave(200, 2, seed=3)
    model = quick(20, base_model=fitted).fit(x, 2 * y + 0.2 * x[:, 0])
    assert model._fitted().predictor.submodels[-1].network
    assert nmse(model, new, 2 * truth + 0.2 * new[:, 0]) < 0.01
    values, gradient, _ = c_function(model, tmp_path, 1)(new)
    for found in (values, onnx_session(model, tmp_path)(x=new)):
        np.testing.assert_allclose(found[:, 0], model.predict(new), atol=1e-8)
    np.testing.assert_allclose(gradient, model.jacobian(new), atol=1e-6)
