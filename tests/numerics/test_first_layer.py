import numpy as np
import pytest
import torch
from helpers import uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.spectrum import Spectrum, largest_principal_angle
from vkoga2l.numerics.warp import Warp


def awkward_columns(seed):
    generator = np.random.default_rng(seed)
    columns = [generator.standard_cauchy(300), generator.lognormal(0, 3, 300), generator.integers(0, 2, 300)]
    outlier = np.append(generator.normal(size=299), 1e12)
    return torch.from_numpy(np.column_stack([*columns, outlier, 1e9 + generator.normal(size=300)]))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_scaled_and_warped_inputs_rise_everywhere_and_have_their_derivative(seed):
    x = awkward_columns(seed)
    scaling = Scaling.fit(x, "robust")
    warp = Warp.identity(scaling(x), 16).reshaped(3 * uniform(5, 16, seed=seed))
    far = scaling.shift + torch.tensor([[-1e15], [1e15]]) / scaling.factor
    points = torch.cat([x, far]).sort(0).values.requires_grad_()
    warped = warp(scaling(points))
    assert (warped.diff(dim=0)[points.diff(dim=0) > 0] > 0).all()
    assert warped.abs().max() < 1e5
    slopes = scaling.derivative(points) * warp.derivative(scaling(points))
    torch.testing.assert_close(slopes, torch.autograd.grad(warped.sum(), points)[0], rtol=1e-6, atol=0)


def test_a_warp_starts_as_the_identity_and_is_smooth_at_its_knots():
    u = uniform(100, 2)
    warp = Warp.identity(u, 6)
    torch.testing.assert_close(warp(5 * u), 5 * u)
    bent = warp.reshaped(uniform(2, 6))
    below, above = bent.knots.T - 1e-9, bent.knots.T + 1e-9
    torch.testing.assert_close(bent(below), bent(above))
    torch.testing.assert_close(bent.derivative(below), bent.derivative(above))


def test_a_wild_outlier_does_not_squeeze_the_other_rows():
    x = awkward_columns(0)
    assert Scaling.fit(x, "robust")(x)[:-1, 3:].std(0).tolist() == pytest.approx([1, 1], abs=0.1)


def test_the_paper_s_scaling():
    x = awkward_columns(0)[:, :3]
    torch.testing.assert_close(
        Scaling.fit(x, "tanh")(x), 5 * torch.tanh((x - x.mean(0)) / x.std(0, correction=0) / 5)
    )


@pytest.mark.parametrize("kind", ["none", "standard", "tanh", "robust"])
def test_a_column_that_varies_only_by_rounding_is_constant(kind):
    x = torch.tensor([[0.3], [0.1 + 0.2], [0.3]], dtype=torch.float64)
    assert Scaling.fit(x, kind)(x + 5).tolist() == [[0], [0], [0]]


def test_spectrum():
    spectrum = Spectrum.of(torch.tensor([[0.0, -3, 0], [1, 0, 0]]))
    assert spectrum.directions.tolist() == [[0, 1, 0], [1, 0, 0]]
    assert spectrum.cumulative_power.tolist() == [0.75, 1]
    assert spectrum.effective_dimension == pytest.approx(1.6)


def test_principal_angle_equals_scipy_s():
    first, second = (Spectrum.of(uniform(2, 6, seed=seed)).directions for seed in (0, 1))
    assert largest_principal_angle(first, second) == pytest.approx(
        np.degrees(subspace_angles(first.T, second.T).max())
    )
