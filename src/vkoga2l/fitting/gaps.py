"""Error terms that vanish at the levels and designs that were run, and grow between them."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.blending import Blend
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.between_levels import error_between
from vkoga2l.numerics.calibration import covering_scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import JITTER, NewtonBasis
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.scaling import Scaling

_KERNEL = Kernel("matern", 1)
# Neighbouring levels or designs lie about this far apart for that kernel.
_SPACING = 0.5
# Halving a gap cuts the MSE of a smooth curve by this much at the least.
_HALVING = 10.0
_CURVES, _PLACES = 32, 48
# Errors between levels gather in a few places, so the bars exceed their root mean square.
_CAUTION = 2.0**2
# The errors along one design are about as telling as this many separate ones.
_ROWS_OF_A_DESIGN = 4


def between_levels(
    network: Predictor, column: int, levels: Tensor, sample: Tensor, ceiling: Tensor
) -> tuple[VarianceTerm, Tensor]:
    """The term of one input, and the standardized MSE that it expects of each target between the levels.

    The `ceiling` is the model's own MSE with a level left out, across a gap twice as wide.
    """
    ends = sample[:1].repeat(len(levels), 1)
    ends[:, column] = levels
    scaling = _evenest_axis(ends, column)
    steps = (torch.arange(_PLACES, dtype=levels.dtype, device=levels.device) + 0.5) / _PLACES
    # An irrational stride visits every part of a gap, however many levels there are.
    position = (steps * (len(levels) - 1)).floor() + (
        torch.arange(1, _PLACES + 1, device=levels.device) * 0.618034
    ) % 1
    below = position.long()
    values = torch.cat(
        [levels, torch.lerp(levels[below], levels[below + 1], (position - below).to(levels.dtype))]
    )
    x = sample[:_CURVES].repeat(len(values), 1, 1)
    x[:, :, column] = values[:, None]
    curves = network.standardized(x.flatten(0, 1)).unflatten(0, x.shape[:2])
    axis = scaling(x[:, 0])[:, column]
    span = axis[len(levels) - 1] - axis[0]
    sizes = [len(levels), _PLACES]
    mse = error_between(*((axis - axis[0]) / span).split(sizes), *curves.split(sizes)).minimum(
        ceiling / _HALVING
    )

    stretch = torch.zeros_like(sample[0])
    stretch[column] = _SPACING * (len(levels) - 1) / span
    term = _term(scaling, stretch, ends, torch.arange(len(mse), device="cpu"))
    return replace(
        term, signal=_CAUTION * mse / (term.unit_variance(x[len(levels) :, 0]).mean() + NEGLIGIBLE)
    ), mse


def between_designs(blend: Blend, designs: Tensor, inputs: tuple[int, ...], effects: Tensor) -> VarianceTerm:
    """Calibrated on whole designs left out. `designs` has one row of each; `effects` ranks the inputs."""
    assert blend.at_new_designs is not None and blend.judged.groups is not None
    scaling, stretch = blend.branches[0].scaling, torch.zeros_like(effects)
    stretch[list(inputs)] = (effects[list(inputs)] / (effects[list(inputs)].max() + NEGLIGIBLE)).clamp(
        min=0.01
    ) ** 0.25
    points = scaling(designs) * stretch
    nearest = Translates.exact(points).squared_distances(points).fill_diagonal_(torch.inf).amin(1)
    term = _term(scaling, stretch * _SPACING / nearest.mean().sqrt().clamp(min=1e-9), designs, blend.targets)
    left_out = 1 / NewtonBasis(term.kernel, term.centers, term.regularization).whitener.square().sum(1)

    labels = blend.judged.groups[:, 0].long().cpu()
    seen, unseen = (blend.judged.weighted(own).square().cpu() for own in (blend.errors, blend.at_new_designs))
    # The fit's own term already covers what is left at a design that was run.
    unexplained = (1 - seen.mean(0) / (unseen.mean(0) + NEGLIGIBLE)).clamp(min=0)
    # Designs that nearly coincide would otherwise blow the noise up into a signal.
    shapes = left_out.clamp(min=0.1 * float(left_out.mean()))[labels, None]
    return replace(
        term,
        signal=blend.leader.new_over_held_out**0.5
        * unexplained
        * covering_scale(unseen / shapes, _ROWS_OF_A_DESIGN * len(labels.unique())),
    )


def _term(scaling: Scaling, stretch: Tensor, rows: Tensor, targets: Tensor) -> VarianceTerm:
    used = stretch.nonzero()[:, 0]
    matrix = stretch.new_zeros(len(used), len(stretch))
    matrix[torch.arange(len(used), device="cpu"), used] = stretch[used] * len(stretch) ** 0.5
    embedding, signal = Embedding(matrix), stretch.new_ones(len(targets))
    return VarianceTerm(
        "gaps", scaling, embedding, _KERNEL, embedding(scaling(rows)), JITTER, None, targets, signal
    )


def _evenest_axis(rows: Tensor, column: int) -> Scaling:
    """Logarithmic for levels such as 1, 2, 4, 8."""
    choices = [Scaling.fit(rows, "standard")]
    if rows[0, column] > 0 and len(rows) > 2:
        knees = torch.zeros_like(rows[0])
        knees[column] = rows[0, column] / 100
        choices.append(Scaling.fit(rows, "standard", knees))
    return min(choices, key=lambda scaling: float(scaling(rows)[:, column].diff().max()))
