"""The parameters of several nonlinear first layers, with their priors.

With hidden units h = tanh(W u + b), a layer maps scaled inputs u to z = [D u, U u + V h], for a diagonal D.
The log amplitude and the log noise are linear in h, and the trend is linear in u and h.
"""

import math

import torch
from torch import Tensor, nn

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.strategies.nonlinear.start import LayerStart
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.modulated_likelihood import RowTerms

# The most by which the units can change the log amplitude and the log noise. Without a limit, a combination
# of units that no row has can make either huge.
_AMPLITUDE_RANGE, _NOISE_RANGE = 1.5, 4.0
_LEAST_NOISE = 1e-6
# The units move this much faster than the other parameters.
_UNIT_RATE = 1.5
# Normal priors, as (mean, deviation).
_PRIORS = {
    "biases": (0.0, 4.0),
    "from_units": (0.0, 1.0),
    "by_amplitude": (0.0, 0.7),
    "by_noise": (0.0, 1.0),
    "log_noise": (-7.0, 6.0),
    "log_trend": (-1.0, 2.0),
    "log_unit_trend": (-1.0, 1.5),
}
# The scales of Laplace priors, which let a direction leave most inputs out.
_SPARSE_PRIORS = {"weights": 2.0, "from_inputs": 0.5}


class NonlinearLayers(nn.Module):
    """Every parameter has a leading axis with an entry for each member of the ensemble."""

    relevance: Tensor
    first_scales: Tensor

    def __init__(self, start: LayerStart, kernel: Kernel) -> None:
        super().__init__()
        self.kernel, (members, _, units) = kernel, start.weights.shape
        self.register_buffer("relevance", start.relevance)
        self.register_buffer("first_scales", start.scales.log())

        def filled(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(start.scales.new_full((members, *shape), value))

        # W and U are in units of each input's relevance, so that their steps and priors suit all inputs.
        self.weights = nn.Parameter(start.weights / start.relevance[:, None] / _UNIT_RATE)
        self.biases = nn.Parameter(start.biases / _UNIT_RATE)
        self.from_inputs = nn.Parameter(start.from_inputs / start.relevance[:, None])
        self.from_units = nn.Parameter(start.from_units.clone())
        self.log_scales = nn.Parameter(self.first_scales.repeat(members, 1))
        self.by_amplitude, self.by_noise = filled(0.0, units, 1), filled(0.0, units, 1)
        self.log_noise = filled(math.log(start.noise), 1)
        self.log_trend, self.log_unit_trend = filled(-1.5, 1, 1), filled(-1.0, 1, 1)

    def forward(self, u: Tensor) -> RowTerms:
        """The terms of rows u (members, rows, d), with the members as their leading axis."""
        scaled = u * self.relevance
        h = (_UNIT_RATE * torch.baddbmm(self.biases[:, None], scaled, self.weights)).tanh()
        mixed = torch.baddbmm(h @ self.from_units, scaled, self.from_inputs)
        return RowTerms(
            torch.cat([u * self.log_scales.exp()[:, None], mixed], 2),
            torch.cat([scaled * self.log_trend.exp(), h * self.log_unit_trend.exp()], 2),
            (h @ _within(self.by_amplitude, _AMPLITUDE_RANGE))[..., 0],
            (h @ _within(self.by_noise, _NOISE_RANGE))[..., 0].exp() * (self.log_noise.exp() + _LEAST_NOISE),
        )

    def prior_loss(self) -> Tensor:
        """The negative log prior of all members, up to a constant."""
        shifts = self.log_scales - self.first_scales
        common = shifts.mean(1, keepdim=True)
        normal = [shifts - common, common / 1.5]
        normal += [(self.get_parameter(name) - mean) / spread for name, (mean, spread) in _PRIORS.items()]
        sparse = [self.get_parameter(name) / scale for name, scale in _SPARSE_PRIORS.items()]
        squares, sizes = (
            torch.cat([part.flatten() for part in parts]).square() for parts in (normal, sparse)
        )
        return squares.sum() / 2 + (sizes + 0.01).sqrt().sum()

    @torch.no_grad()
    def hyperparameters(self, member: int) -> Hyperparameters:
        """One member as a Gaussian process: A gives z, the trend's coordinates and the log amplitude."""
        relevance, inputs = self.relevance, len(self.relevance)
        weights, biases = _UNIT_RATE * self.weights[member], _UNIT_RATE * self.biases[member]
        padding = weights.new_zeros(inputs, len(biases))
        trend = [
            relevance * self.log_trend[member, 0].exp(),
            self.log_unit_trend[member, 0].exp().expand_as(biases),
        ]
        matrix = torch.cat(
            [
                torch.cat([self.log_scales[member].exp().diag(), padding], 1),
                torch.cat([self.from_inputs[member].T * relevance, self.from_units[member].T], 1),
                torch.cat(trend).diag(),
                torch.cat([padding[:, 0], _within(self.by_amplitude, _AMPLITUDE_RANGE)[member, :, 0]])[None],
            ]
        )
        embedding = Embedding(
            matrix * matrix.shape[1] ** 0.5, None, HiddenUnits(weights * relevance[:, None], biases)
        )
        kernel = KernelSum((Scale(self.kernel, inputs + self.from_units.shape[2], 1.0),), 1.0, modulated=True)
        noise_slopes = torch.cat([padding[:, 0], _within(self.by_noise, _NOISE_RANGE)[member, :, 0]])
        noise = float(self.log_noise[member].exp()) + _LEAST_NOISE
        return Hyperparameters(embedding, kernel, noise, "diagonal", noise_slopes=noise_slopes)


def _within(slopes: Tensor, limit: float) -> Tensor:
    """The `slopes` (members, m, 1), shrunk smoothly so that their sizes sum to less than `limit`."""
    return slopes * (1 + (slopes.abs().sum(1, keepdim=True) / limit).square()).rsqrt()
