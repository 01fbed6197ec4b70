import pytest
import torch
from helpers import uniform

from vkoga2l.fitting.layers.deep import DeepLayer
from vkoga2l.numerics.networks import Activation, linearization
from vkoga2l.settings.choices import MOST_BUMPS
from vkoga2l.settings.loading import paper_settings


def bent_layer():
    layer = DeepLayer(
        uniform(2, 3), paper_settings({"deep.width": 4, "deep.outputs": 2, "deep.bumps": 5}).deep, 0
    ).double()
    for seed, heights in enumerate(layer.network.heights):
        heights.data = uniform(*heights.shape, seed=seed)
    return layer


@pytest.mark.parametrize("bumps", [2, 12, MOST_BUMPS])
def test_an_activation_is_its_sum_of_bumps_everywhere(bumps):
    heights, t = (
        uniform(3, bumps),
        torch.cat([4 * uniform(200, 3), 30 * uniform(50, 3), 1e100 * uniform(2, 3)]),
    )
    gaps = (t[..., None] - torch.linspace(-2.5, 2.5, bumps, dtype=t.dtype)) * (bumps - 1) / 5
    expected = t + (heights * (-0.4 * gaps.square()).exp()).sum(-1)
    for found in (Activation(heights)(t), Activation(heights).by_definition(t)):
        torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-11)


def test_a_deep_layer_starts_as_the_linear_one():
    matrix, u = uniform(2, 3), uniform(9, 3, seed=1)
    embedding = DeepLayer(matrix, paper_settings({"deep.outputs": 2}).deep, 0).embedding()
    torch.testing.assert_close(embedding(u), u @ matrix.T / 3**0.5, rtol=1e-6, atol=1e-6)
    metric = linearization(embedding.network, embedding.matrix, u)
    torch.testing.assert_close(metric.T @ metric, matrix.T @ matrix, rtol=1e-6, atol=1e-6)


def test_its_training_form_and_its_trained_form_agree_and_have_their_gradients():
    layer, u = bent_layer(), 3 * uniform(6, 3)
    torch.testing.assert_close(layer(u), layer.embedding()(u))
    names = [name for name, _ in layer.named_parameters()]
    assert torch.autograd.gradcheck(
        lambda u, *values: torch.func.functional_call(layer, dict(zip(names, values, strict=True)), u),
        (u.clone().requires_grad_(), *layer.parameters()),
    )
    network, steps = layer.embedding().network, 1e-6 * torch.eye(3, dtype=u.dtype)
    expected = torch.stack([(network(u + step) - network(u - step)) / 2e-6 for step in steps], 2)
    torch.testing.assert_close(network.pull_back(u, torch.eye(2).double().expand(6, 2, 2)), expected)
