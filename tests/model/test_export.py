import platform
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from deep_model import deep_model
from exported import c_function, onnx_session
from helpers import quick, uniform, wave

from vkoga2l import InputError, TwoLayerRegressor
from vkoga2l.data.schema import Schema
from vkoga2l.model.parts import KernelPart, Trend
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.surrogate import Surrogate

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


def test_an_additive_term_exports(tmp_path):
    x = wave(100, 6)[0]
    model = TwoLayerRegressor().fit(x[:50], np.sin(np.arange(2, 8) * x[:50]).sum(1) + 0.1 * x[:50].prod(1))
    assert model._fitted().predictor.leading().leading.inverse_scales is not None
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


def random_model(inputs, targets, rank):
    x, ones = uniform(5, inputs), torch.ones(targets, dtype=torch.float64)
    plain = KernelPart(uniform(rank, inputs), Kernel("matern", 1), uniform(9, rank), uniform(9, targets))
    parts = (
        plain,
        replace(plain, derivative_coefficients=uniform(9, rank, targets)),
        Trend(ones, uniform(inputs, targets)),
    )
    submodel = Submodel(Scaling.fit(x, "tanh"), None, torch.arange(targets), parts, "rectangular", 0)
    predictor = Predictor((submodel,), TargetTransform(ones, ones, ones), (), ones)
    saved = SavedModel(Schema.numeric(inputs, targets), predictor, "auto", 5, 9, *x.aminmax(dim=0), x[:1])
    return Surrogate(saved), x.numpy()


def random_deep_model(*hidden):
    x = uniform(9, 3)
    return Surrogate(deep_model(x, hidden=hidden)), x.numpy()


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (random_model, (40, 150, 12)),
        (random_model, (3000, 3, 2)),
        (random_deep_model, (64, 64)),
        (random_deep_model, (440,)),
        (random_deep_model, (900,)),
    ],
)
def test_c_stays_within_the_stack_that_it_states(make, sizes, tmp_path):
    model, x = make(*sizes)
    y, gradient, _ = c_function(model, tmp_path, len(model.target_names), "-O0", "-fstack-usage")(x)
    np.testing.assert_allclose(y, model.predict(x), atol=1e-10)
    np.testing.assert_allclose(gradient, model.jacobian(x), atol=1e-10)
    (usage,) = tmp_path.glob("*.su")
    frames = {name: int(size) for name, size in re.findall(r":(\w+)\t(\d+)", usage.read_text())}
    # These three each hold a work space, and never call one another.
    entry = max(frames.pop(f"vkoga2l_predict{end}") for end in ("", "_outside", "_success"))
    stated = int(re.search(r"less than (\d+) KB of stack", (tmp_path / "model.c").read_text())[1])
    assert entry + sum(frames.values()) < 1024 * stated <= 1024 * 24


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only", "-D_M_FP_FAST"])
def test_c_does_not_compile_with_flags_that_drop_nan(flag, tmp_path, capfd):
    with pytest.raises(subprocess.CalledProcessError):
        c_function(random_model(3, 1, 2)[0], tmp_path, 1, flag)
    assert "without -ffast-math" in capfd.readouterr().err


@pytest.mark.parametrize("flag", ["-fassociative-math", "-mfpmath=387"])
@pytest.mark.parametrize("make", [lambda: random_model(3, 1, 2), lambda: random_deep_model(9)])
def test_c_is_right_with_reordered_sums_or_excess_precision(make, flag, tmp_path):
    if flag == "-mfpmath=387" and (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.skip("needs gcc on x86")
    model, x = make()
    flags = flag, "-std=gnu99", "-fno-signed-zeros", "-fno-trapping-math"
    y = c_function(model, tmp_path, len(model.target_names), *flags)(x)[0]
    np.testing.assert_allclose(y, model.predict(x).reshape(y.shape), atol=1e-12)


def test_an_unknown_format_is_refused(wing_model, tmp_path):
    with pytest.raises(InputError, match=r"\.onnx or \.c"):
        wing_model.export(tmp_path / "model.pt")
