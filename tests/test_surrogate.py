import numpy as np
import pytest
import torch
from helpers import finite_differences, quick, wave
from scipy.spatial.distance import cdist, pdist

from vkoga2l import InputError, Study, TwoLayerRegressor, load
from vkoga2l.surrogate import Surrogate

NUMBERS = ["speed", "roughness", "angle"]


def test_a_loaded_model_gives_the_same_numbers(wing_model, wing, tmp_path):
    wing_model.save(tmp_path / "model.safetensors")
    loaded = load(tmp_path)
    assert (loaded.target_names, loaded.n_centers) == (["lift", "drag"], 60)
    np.testing.assert_array_equal(
        loaded.predict(wing, return_std=True), wing_model.predict(wing, return_std=True)
    )
    np.testing.assert_array_equal(loaded.jacobian(wing), wing_model.jacobian(wing))
    assert loaded.inspect().ranking == wing_model.inspect().ranking


def test_columns_match_by_name(wing_model, wing):
    shuffled = wing[wing.columns[::-1]].rename(columns=str.upper)
    np.testing.assert_array_equal(wing_model.predict(shuffled), wing_model.predict(wing))
    with pytest.raises(InputError, match="speed"):
        wing_model.predict(wing.drop(columns="speed"))


def test_an_unusable_row_gives_nan_and_a_warning(wing_model, wing):
    rows = wing.iloc[:3].assign(flap=["up", "sideways", "up"], angle=[0.1, 0.1, np.inf])
    with pytest.warns(UserWarning, match="1 row got no result"):
        assert np.isnan(wing_model.predict(rows)).all(1).tolist() == [False, True, True]


def test_jacobian_equals_finite_differences_also_at_centers_and_outside(wing_model, wing):
    rows = wing.copy()
    rows.loc[590:, NUMBERS] *= 6

    def predict(values):
        return wing_model.predict(rows.assign(**dict(zip(NUMBERS, values.T, strict=True))))

    spreads = wing[NUMBERS].std().to_numpy()
    expected = finite_differences(predict, rows[NUMBERS].to_numpy(), 1e-6 * spreads)
    jacobian, unit = wing_model.jacobian(rows), wing.iloc[:, 4:].std().to_numpy()[:, None] / spreads
    assert jacobian.shape == (600, 2, 4)
    np.testing.assert_allclose(jacobian[:, :, [0, 2, 3]] / unit, expected / unit, atol=1e-4, rtol=1e-4)
    assert not jacobian[:, :, 1].any()


def test_the_torch_module_has_the_same_values_and_gradients(wing_model, wing):
    x = torch.from_numpy(wing_model.encode(wing)).requires_grad_()
    y = wing_model.to_torch()(x.view(2, 300, 6)).flatten(0, 1)
    np.testing.assert_allclose(
        y.detach() / y.detach().std(0), wing_model.predict(wing) / y.detach().std(0).numpy(), atol=1e-7
    )
    gradient, expected = (
        torch.autograd.grad(y[:, 0].sum(), x)[0][:, [0, 4, 5]],
        wing_model.jacobian(wing)[:, 0, [0, 2, 3]],
    )
    np.testing.assert_allclose(gradient.numpy() / expected.std(0), expected / expected.std(0), atol=1e-6)


def test_error_bars_and_power_grow_away_from_the_data(wing_model, wing):
    far = wing.assign(speed=wing.speed + 5000, angle=wing.angle - 10)
    assert (
        wing_model.predict(far, return_std=True)[1].min(0)
        > 1.4 * np.median(wing_model.predict(wing, return_std=True)[1], 0)
    ).all()
    assert wing_model.power_function(far).min() > 1.4 * np.median(wing_model.power_function(wing))
    assert wing_model.outside_range(far).all()
    assert not wing_model.outside_range(wing.iloc[:500]).any()


def test_many_rows_equal_few_at_a_time():
    x, y = wave(300)
    model, many = quick().fit(x, y), wave(100_000, seed=1)[0]
    np.testing.assert_allclose(model.predict(many)[-5:], model.predict(many[-5:]), atol=1e-9)
    assert model.predict(np.full((1, 3), 1e300)) == pytest.approx(model.predict(np.full((1, 3), 1e200)))


def test_idle_inputs_rank_last_and_the_leading_direction_is_found():
    x = wave(1500, 5)[0]
    model = quick(40, {"rippa.epochs": 8}).fit(x, np.sin(2 * x[:, 1] - x[:, 3]))
    found = model.inspect()
    assert list(found.ranking)[:2] == ["x2", "x4"]
    assert found.ranking["x2"] + found.ranking["x4"] > 0.999
    assert list(found.directions[0].values()) == pytest.approx(np.array([0, 2, 0, -1, 0]) / 5**0.5, abs=0.05)
    assert found.effective_dimension < 2
    assert found.cumulative_power[-1] == pytest.approx(1)


@pytest.fixture(scope="module")
def plain_model():
    x, y = wave(30, 2)
    return quick(30, {"metric.structure": "fixed", "scaling.inputs": "none"}, method="paper").fit(x, y), x


def test_suggestions_are_the_p_greedy_picks(plain_model):
    (model, x), candidates, known = plain_model, wave(200, 2, seed=1)[0], wave(10, 2, seed=2)[0]
    run, expected = np.vstack([x, known]), []
    for _ in range(8):
        cross = np.exp(-cdist(candidates, run) / 2**0.5)
        explained = (cross @ np.linalg.inv(np.exp(-cdist(run, run) / 2**0.5)) * cross).sum(1)
        expected.append(explained.argmin())
        run = np.vstack([run, candidates[expected[-1]]])
    assert model.suggest(candidates, 8, known=known).tolist() == expected
    assert pdist(candidates[expected]).min() > 0.2


def test_suggestions_skip_repeats_and_rows_already_run(plain_model):
    (model, x), new = plain_model, wave(3, 2, seed=1)[0]
    with pytest.warns(UserWarning, match="Only 3"):
        assert sorted(model.suggest(np.vstack([x, new, new]), 5)) == [30, 31, 32]
    with pytest.raises(InputError, match="at least 1"):
        model.suggest(new, 0)


def test_the_sum_of_a_category_s_inputs_is_no_direction(wing_model):
    values = wing_model.inspect().singular_values
    assert values[-1] < 1e-12 < values[-2]


def test_every_public_member_has_a_docstring():
    for kind in (Surrogate, TwoLayerRegressor, Study):
        members = [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
        functions = [one.fget if isinstance(one, property) else one for one in members]
        ours = [one for one in functions if getattr(one, "__module__", "").startswith("vkoga2l")]
        assert len(ours) >= 5 and not [one.__name__ for one in ours if not one.__doc__]
