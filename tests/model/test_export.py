import numpy as np
import pytest
from exported import c_function, onnx_session
from helpers import quick, wave

from vkoga2l import InputError

NUMBERS = ["speed", "roughness", "angle"]


@pytest.fixture
def rows(wing):
    """Training rows, which include the centers, and some far outside."""
    rows = wing.copy()
    rows.loc[590:, NUMBERS] *= 20
    return rows


@pytest.mark.parametrize("count", [1, 7, 600])
def test_onnx_agrees_at_any_batch_size(wing_model, wing, rows, count, tmp_path):
    part, spread = rows.iloc[-count:], wing.iloc[:, 4:].std().to_numpy()
    y = onnx_session(wing_model, tmp_path)(x=part[NUMBERS].to_numpy(), text=part[["flap"]].to_numpy(object))
    np.testing.assert_allclose(y / spread, wing_model.predict(part) / spread, atol=1e-6, rtol=0)


def test_onnx_gives_nan_for_a_missing_number_or_an_unknown_category(wing_model, tmp_path):
    x = np.array([[200, 1e-4, 0.1], [200, np.nan, 0.1], [np.inf, 1e-4, 0.1], [200, 1e-4, 0.1]])
    y = onnx_session(wing_model, tmp_path)(x=x, text=np.array([["up"], ["up"], ["up"], ["sideways"]], object))
    assert np.isnan(y).all(1).tolist() == [False, True, True, True]


def test_c_agrees_in_value_and_gradient(wing_model, wing, rows, tmp_path):
    call, spread = c_function(wing_model, tmp_path, 2), wing.iloc[:, 4:].std().to_numpy()
    x = rows.iloc[:, :4].assign(flap=wing_model.encode(rows)[:, 1:4].argmax(1)).to_numpy()
    y, gradient, codes = call(x)
    assert not any(codes)
    np.testing.assert_allclose(y / spread, wing_model.predict(rows) / spread, atol=1e-8)
    unit = spread[:, None] / x.std(0)
    np.testing.assert_allclose(gradient / unit, wing_model.jacobian(rows) / unit, atol=1e-6)
    y, _, codes = call(np.array([[200, 3, 1e-4, 0.1], [np.nan, 0, 1e-4, 0.1]]))
    assert codes == [1, 1]
    assert np.isnan(y).all()


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "gaussian", "scaling.inputs": "none"},
        {"kernel": "inverse_multiquadric", "scaling.inputs": "standard"},
        {"kernel": "wendland", "kernel.order": 0},
        {"kernel": "wendland", "kernel.order": 2, "metric.rank": 2},
        {"kernel": "matern", "kernel.nu": 3.5},
    ],
)
def test_every_kernel_exports(options, tmp_path):
    x, y = wave(100)
    model = quick(20, options, method="paper").fit(x, y)
    values, gradient, _ = c_function(model, tmp_path, 1)(x)
    np.testing.assert_allclose(onnx_session(model, tmp_path)(x=x)[:, 0], model.predict(x), atol=1e-8)
    np.testing.assert_allclose(values[:, 0], model.predict(x), atol=1e-8)
    np.testing.assert_allclose(gradient, model.jacobian(x), atol=1e-6)


def test_names_cannot_become_c_code(tmp_path):
    x, y = wave(60)
    names = ["$a_<b> */ oops /*", "line\n#error escaped\\", 'é "??/']
    model = quick(10, method="paper").fit(dict(zip(names, x.T, strict=True)), y)
    np.testing.assert_allclose(c_function(model, tmp_path, 1)(x)[0][:, 0], model.predict(x), atol=1e-9)
    assert names[0] in (tmp_path / "model.c").read_text()


def test_an_unknown_format_is_refused(wing_model, tmp_path):
    with pytest.raises(InputError, match=r"\.onnx or \.c"):
        wing_model.export(tmp_path / "model.pt")
