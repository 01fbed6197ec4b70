"""A model with every kind of part, built from random numbers."""

import ctypes
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from exported import c_function, onnx_session
from helpers import finite_differences, quick, uniform, wave

from vkoga2l import InputError, load
from vkoga2l.data.schema import Schema
from vkoga2l.model.parts import KernelPart, Trend
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp
from vkoga2l.reporting.embedded import embedded_model
from vkoga2l.surrogate import Surrogate

X = uniform(50, 3, seed=9).numpy() * 3
CENTER_NOISE = 10 ** (4 * uniform(9, seed=3))
MATERN, GAUSSIAN = Kernel("matern", 1), Kernel("gaussian")


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def part(kernel, outputs, seed, size=40):
    shapes = (2, 3), (size, 2), (size, outputs), (size, 2), (size, 2, outputs)
    matrix, centers, coefficients, inverse_scales, derivative_coefficients = (
        uniform(*s, seed=seed + n) for n, s in enumerate(shapes)
    )
    return KernelPart(
        matrix, kernel, centers, coefficients / 5, inverse_scales.exp(), derivative_coefficients / 5
    )


@pytest.fixture(scope="module")
def model():
    x = torch.from_numpy(X)
    plain, logged = Scaling.fit(x, "tanh"), Scaling.fit(x, "robust", numbers(0, 0.1, 0))
    warp = Warp.identity(logged(x), 5).reshaped(uniform(3, 5))
    both = (part(GAUSSIAN, 2, 0), part(Kernel("matern", 0), 2, 5, 7), Trend(uniform(2), uniform(3, 2)))
    submodels = (
        Submodel(logged, warp, torch.tensor([0, 2]), both, "rectangular", 0.1),
        Submodel(plain, None, torch.tensor([1, 2]), (part(MATERN, 2, 10),), "rectangular", 0.1),
    )
    kernel = KernelSum((Scale(GAUSSIAN, 2, 0.7), Scale(MATERN, 1, 0.3)), 0.5)
    embedding, targets = Embedding(uniform(5, 3), warp), torch.arange(3)
    term = VarianceTerm(
        "fit", logged, embedding, kernel, embedding(logged(x[:9])), 1e-3, None, targets, numbers(1, 2, 3)
    )
    term = replace(term, center_noise=CENTER_NOISE)
    transform = TargetTransform(numbers(1, 5, 0), numbers(2, 0.5, 0.3), numbers(1, 0.5, 0))
    predictor = Predictor(submodels, transform, (term,), numbers(0.1, 0.2, 0.3))
    shares = numbers([1, 0, 0], [0, 1, 0], [0, 1, 0])
    return Surrogate(SavedModel(Schema.numeric(3, 3), predictor, "auto", 50, 40, *x.aminmax(dim=0), shares))


def test_a_part_equals_its_formula():
    made, w = part(MATERN, 2, 0), uniform(9, 3)
    gaps = (w @ made.matrix.T / 3**0.5)[:, None] - made.centers
    r = (gaps * made.inverse_scales).norm(dim=2)
    factors = made.coefficients + torch.einsum("inb,nbq->inq", gaps, made.derivative_coefficients)
    torch.testing.assert_close(made.values(w), (((1 + r) * (-r).exp())[:, :, None] * factors).sum(1))


def dense_variance(term, x, noise):
    """At the rows x, given as many of the first ones as there are entries of `noise`."""
    z, n = term.embed(torch.from_numpy(x)), len(noise)
    r = torch.cdist(z[:, 2:3], z[:, 2:3])
    k = 0.7 * (-(torch.cdist(z[:, :2], z[:, :2]) ** 2)).exp() + 0.3 * (1 + r) * (-r).exp()
    k += z[:, 3:] @ z[:, 3:].T + 0.5
    return (k - k[:, :n] @ torch.linalg.solve(k[:n, :n] + noise.diag(), k[:n])).diagonal()


@pytest.mark.parametrize("center_noise", [None, CENTER_NOISE])
def test_the_variance_of_a_sum_equals_a_dense_solve(model, center_noise):
    term = replace(model._record.predictor.variance_terms[0], center_noise=center_noise)
    predictor = replace(model._record.predictor, variance_terms=(term,))
    noise = numbers(1e-3).expand(9) if center_noise is None else center_noise
    x = torch.from_numpy(X)
    np.testing.assert_allclose(
        Predictive(predictor).std(x)[:, 0], 2 * (dense_variance(term, X, noise) + 0.1).sqrt(), rtol=1e-6
    )
    # Rows that are added have the model's noise, which is 0.1.
    expected = dense_variance(term, X, torch.cat([noise, (0.1 / term.signal[0]).expand(2)]))
    found = Predictive(predictor).conditioned_on(x[9:11]).variance(x)
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-6)


def test_kernel_terms_count_the_parts_of_the_costliest_target(model):
    assert (model.n_centers, model.n_kernel_terms) == (40, 40 + 7 + 40)


@pytest.mark.parametrize(
    "use",
    [
        lambda model, folder: model.save(folder / "model.safetensors"),
        lambda model, folder: pickle.dumps(model),
        lambda model, folder: model.to_torch(),
        lambda model, folder: model.export(folder / "model.onnx"),
        lambda model, folder: model.export(folder / "model.c"),
        lambda model, folder: embedded_model(model._record.predictor, [0], 10**6),
    ],
    ids=["file", "pickle", "torch", "onnx", "c", "report"],
)
def test_an_unknown_kind_of_part_is_an_error_everywhere(model, use, tmp_path):
    """It has all that a kernel part has, so code that fell through would pass it silently."""

    class Wave(KernelPart):
        pass

    first, second = model._record.predictor.submodels
    first = replace(first, parts=(*first.parts, Wave(**vars(part(MATERN, 2, 0)))))
    saved = replace(model._record, predictor=replace(model._record.predictor, submodels=(first, second)))
    with pytest.raises(NotImplementedError, match="has no code for Wave"):
        use(Surrogate(saved), tmp_path)
    assert not any(tmp_path.iterdir())


def test_the_jacobian_equals_finite_differences(model):
    np.testing.assert_allclose(model.jacobian(X), finite_differences(model.predict, X, 1e-6), atol=1e-6)


def test_every_export_agrees(model, tmp_path):
    expected, session = model.predict(X), onnx_session(model, tmp_path)
    values, gradient, _ = c_function(model, tmp_path, 3)(X)
    x = torch.tensor(X, requires_grad=True)
    y = model.to_torch()(x)
    for found in (session(x=X), values, y.detach()):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)
    assert session(x=X[:0]).shape == (0, 3)
    np.testing.assert_allclose(gradient, model.jacobian(X), atol=1e-10)
    np.testing.assert_allclose(torch.autograd.grad(y.sum(), x)[0], model.jacobian(X).sum(1), atol=1e-9)


def test_c_takes_many_rows_and_has_no_nan_in_its_tables(model, tmp_path):
    c_function(model, tmp_path, 3)
    many = ctypes.CDLL(tmp_path / "model.so").vkoga2l_predict_many
    many.argtypes = [ctypes.c_long, *[np.ctypeslib.ndpointer(np.float64)] * 3]
    x, y, gradient = X.copy(), np.empty((50, 3)), np.empty((50, 3, 3))
    x[0, 0] = np.nan
    assert many(50, x, y, gradient) == 1 and np.isnan(y[0]).all()
    np.testing.assert_allclose(y[1:], model.predict(X[1:]))
    np.testing.assert_allclose(gradient[1:], model.jacobian(X[1:]), atol=1e-10)
    assert "NAN" not in (tmp_path / "model.c").read_text().split("int vkoga2l_predict(")[1]


def test_a_file_and_a_pickle_keep_every_part(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    assert b"vkoga2l.numerics" not in pickle.dumps(model)
    for again in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict(X, return_std=True), model.predict(X, return_std=True))


def test_an_interval_is_symmetric_only_without_a_transform(model):
    (mean, std), (low, high) = model.predict(X, return_std=True), model.predict_interval(X)
    np.testing.assert_allclose(high - low, 2 * 1.96 * std, rtol=1e-3)
    np.testing.assert_allclose((low + high)[:, 0] / 2, mean[:, 0])
    np.testing.assert_allclose(np.sqrt((low * high)[:, 2]), mean[:, 2])
    assert (model.predict_interval(X, 0.5)[1] < high).all()
    with pytest.raises(InputError, match="between 0 and 1"):
        model.predict_interval(X, 95)


def test_inspect_can_be_asked_about_one_target(model):
    second = model._record.predictor.submodels[1].leading.matrix
    np.testing.assert_allclose(model.inspect("y2").singular_values, torch.linalg.svdvals(second))
    assert [next(iter(model.inspect(target).ranking)) for target in (0, 1, None)] == ["x1", "x2", "x2"]
    with pytest.raises(InputError, match="no target 'drag'"):
        model.inspect("drag")


def test_the_module_works_in_float32_and_warns_where_that_is_inaccurate(model):
    x = torch.from_numpy(X).float()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(model.to_torch().float()(x), model.predict(X), rtol=1e-4, atol=1e-4)
    smooth = quick(
        60, {"kernel": "gaussian", "greedy.regularization": 1e-10, "metric.epsilon": 0.3}, method="paper"
    )
    with pytest.warns(UserWarning, match="Keep the module in float64"):
        assert smooth.fit(*wave(100)).to_torch().float()(x).isfinite().all()
