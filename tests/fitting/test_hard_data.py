import numpy as np
import pytest
from helpers import nmse, quick, wave

from vkoga2l import InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["many rows", "few rows", "paper"])
def model(request):
    if request.param == "paper":
        return quick(300, method="paper")
    return quick(300, {"few_rows.enabled": True}) if request.param == "few rows" else quick(25)


def fitted(model, x, y):
    mean, std = model.fit(x, y).predict(x, return_std=True)
    assert np.isfinite([mean, std]).all() and np.isfinite(model.jacobian(x)).all()
    return model


@pytest.mark.parametrize("gap", [0, 1e-12])
@pytest.mark.parametrize("conflict", [0, 0.1])
def test_repeated_rows_give_their_mean(model, gap, conflict):
    x, y = wave(60)
    assert nmse(fitted(model, np.vstack([x, x + gap]), np.append(y + conflict, y - conflict)), x, y) < 0.02


def test_a_constant_target_is_returned_exactly(model):
    assert set(fitted(model, wave(100)[0], np.full(100, 0.1)).predict(wave(9, seed=1)[0])) == {0.1}
    assert "every training row" in model.notices_[0]


def test_one_constant_target_among_two(model):
    x, y = wave(100)
    assert (
        np.mean((fitted(model, x, np.column_stack([y, 0 * y])).predict(x) - np.column_stack([y, 0 * y])) ** 2)
        < 0.01
    )


def test_constant_inputs_are_ignored(model):
    x, y = wave(100)
    x[:, 2] = 7
    np.testing.assert_array_equal(fitted(model, x, y).predict(x + np.array([0, 0, 50])), model.predict(x))
    assert nmse(model, x, y) < 0.01
    assert model.inspect().directions[0]["x3"] == 0
    assert fitted(model, np.ones((100, 2)), y).predict([[1, 1]]) == pytest.approx(y.mean(), abs=0.05)


def test_one_input(model):
    x = wave(100)[0][:, :1]
    assert nmse(fitted(model, x, np.sin(3 * x[:, 0])), x, np.sin(3 * x[:, 0])) < 1e-3


def test_more_inputs_than_rows(model):
    x, y = wave(12, 50)
    assert nmse(fitted(model, x, y), x, y) <= 1


def test_two_rows(model):
    low, high = fitted(model, np.array([[0.0], [1.0]]), [2.0, 4.0]).predict([[0], [1]])
    assert 2 - 1e-6 <= low <= high <= 4 + 1e-6


@pytest.mark.parametrize("rows", [0, 1])
def test_fewer_rows_are_refused(model, rows):
    with pytest.raises(ValueError, match=f"{rows} sample|{rows} row"):
        model.fit(*wave(rows))


@pytest.mark.parametrize(
    ("shift", "stretch", "unit"), [(1e9, 1, 1), (0, 1, 1e-12), (0, 1e200, 1e100), (0, 1e-200, 1e-100)]
)
def test_extreme_units(model, shift, stretch, unit):
    (x, y), (new, truth) = wave(120), wave(100, seed=1)
    assert nmse(fitted(model, shift + stretch * x, unit * y), shift + stretch * new, unit * truth) < 0.05


def test_a_failed_factorization_is_retried_and_reported():
    x, y = wave(40)
    model = fitted(quick(20, {"rippa.regularization": 0}, method="paper"), np.vstack([x, x]), np.append(y, y))
    assert any("retried with" in notice for notice in model.notices_)


@pytest.mark.parametrize("key", ["rippa.learning_rate", "refine.learning_rate"])
def test_a_fit_that_blows_up_is_refused_or_finite(key):
    try:
        fitted(quick(20, {key: 1e6}), *wave(300))
    except InputError as error:
        assert "not finite" in str(error)
