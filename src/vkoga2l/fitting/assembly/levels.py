"""Variance terms that vanish at the levels of a grid, and grow between them.

On a grid a left-out row is pinned by its neighbours, so its error says nothing about the places between.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.fitting.selection import Ensemble
from vkoga2l.fitting.training_data import TableFacts
from vkoga2l.heuristics import Heuristic
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import JITTER
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.scaling import Scaling

# The term's kernel, and how far apart neighbouring levels lie for it.
_KERNEL, _SPACING = Kernel("matern", 1), 0.5
_CURVES, _SPLINE_DEGREE = 32, 5
# A target is rough along an input unless a cubic spline predicts left-out levels this many times better
# than straight lines do, by the MSE. That takes this many levels to tell.
_CLEAR_GAIN, _LEVELS_TO_JUDGE = 2.0, 6
# The mean square of a parabola across a gap, over its square in the middle.
_MEAN_OVER_MIDDLE = 8 / 15
# A level that is left out leaves a gap twice as wide, which has about this many times the MSE.
_DOUBLE_GAP = 40.0
# With two levels, the middle is guessed to be off by this share of the difference between them.
_GUESSED_CURVATURE = 0.125
# Errors between levels gather in a few places, so the bars are this many times their root mean square.
_MARGIN = 2.0


def level_terms(
    predictor: Predictor, ensembles: list[Ensemble], table: TableFacts
) -> tuple[list[VarianceTerm], Tensor | None]:
    """A term for each input with levels, and the standardized MSE (q,) that they expect between them.

    Two estimates of that MSE err in different cases, so their geometric mean is taken: the model's distance
    from a spline through its values at the levels, and its error with a level left out, if that is known.
    """
    terms, estimates = [], []
    for column, levels in table.levels.items() if table.levels and Heuristic.LEVEL_TERMS.is_on else ():
        x = table.sample[:_CURVES].repeat(2 * len(levels) - 1, 1, 1)
        x[::2, :, column], x[1::2, :, column] = levels[:, None], (levels[1:, None] + levels[:-1, None]) / 2
        scaling = _evenest_axis(x[::2, 0], column)
        axis = scaling(x[:, 0])[:, column]
        if not (axis.diff() > 0).all():
            continue  # The levels differ only by rounding.
        mse = _distance_from_spline(axis, predictor.standardized(x.flatten(0, 1)).unflatten(0, x.shape[:2]))
        for ensemble in ensembles:
            for folds in ensemble.data.folds:
                if folds.kind == "levels" and folds.column == column:
                    left_out = (
                        ensemble.data.scored_errors(ensemble.errors(folds), folds).square().mean(0).cpu()
                    )
                    mse[ensemble.data.targets] = (mse[ensemble.data.targets] * left_out / _DOUBLE_GAP).sqrt()
        # With two levels the MSE is only a guess, so it is not reported.
        if len(levels) > 2:
            estimates.append(mse)

        matrix = torch.zeros_like(table.sample[:1])
        matrix[0, column] = _SPACING / axis[::2].diff().mean() * matrix.shape[1] ** 0.5
        embedding, targets = Embedding(matrix), torch.arange(len(mse), device="cpu")
        term = VarianceTerm(
            "gaps", scaling, embedding, _KERNEL, embedding(scaling(x[::2, 0])), JITTER, None, targets, mse
        )
        typical = _MEAN_OVER_MIDDLE * term.unit_variance(x[1::2, 0]).mean() + NEGLIGIBLE
        terms.append(replace(term, signal=_MARGIN**2 * mse / typical))
    return terms, torch.stack(estimates).sum(0) if estimates else None


def _distance_from_spline(axis: Tensor, curves: Tensor) -> Tensor:
    """(q,): its mean square across the gaps. Levels and middles alternate in `curves` (axis, rows, q)."""
    from scipy.interpolate import make_interp_spline

    if len(axis) == 3:
        return _MEAN_OVER_MIDDLE * (_GUESSED_CURVATURE * (curves[2] - curves[0])).square().mean(0)
    levels, values = axis[::2].numpy(), curves[::2].numpy()
    spline = make_interp_spline(levels, values, min(_SPLINE_DEGREE, len(levels) - 1))
    mse = (curves[1::2] - torch.from_numpy(spline(axis[1::2].numpy()))).square().mean((0, 1))
    if len(levels) >= _LEVELS_TO_JUDGE:
        # Beside a step, the model and a smooth spline overshoot alike, so straight lines are tried too.
        is_rough = _left_out_mse(levels, values, 1) < _CLEAR_GAIN * _left_out_mse(levels, values, 3)
        from_lines = (curves[1::2] - (curves[:-1:2] + curves[2::2]) / 2).square().mean((0, 1))
        mse = mse.maximum(from_lines).where(torch.from_numpy(is_rough), mse)
    return _MEAN_OVER_MIDDLE * mse


def _left_out_mse(levels: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    """(q,): that of a spline at each interior level, through the `values` (levels, rows, q) at the others."""
    from scipy.interpolate import make_interp_spline

    identity = np.eye(len(levels))
    misses = [
        make_interp_spline(np.delete(levels, n), np.delete(identity, n, 0), degree)(levels[n]) - identity[n]
        for n in range(1, len(levels) - 1)
    ]
    return np.square(np.tensordot(np.array(misses), values, 1)).mean((0, 1))


def _evenest_axis(rows: Tensor, column: int) -> Scaling:
    """The scaling that spaces `column` most evenly: a logarithm for levels such as 1, 2, 4, 8."""
    choices = [Scaling.fit(rows, "standard")]
    if rows[0, column] > 0 and len(rows) > 2:
        asinh_scales = torch.zeros_like(rows[0])
        asinh_scales[column] = rows[0, column] / 100
        choices.append(Scaling.fit(rows, "standard", asinh_scales))
    return min(choices, key=lambda scaling: float(scaling(rows)[:, column].diff().max()))
