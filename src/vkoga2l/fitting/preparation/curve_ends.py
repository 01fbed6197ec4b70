"""Learning where a table's curves end, if that differs from design to design."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.structure import Structure
from vkoga2l.fitting.folds import BY_ROW
from vkoga2l.fitting.strategies.exact_gp.search import MOST_ROWS, estimate_with_noise
from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.predictor import Predictor
from vkoga2l.numerics.coverage import covering_scale
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.settings.fit import Settings

# Groups within which more inputs vary are batches, and not curves or surfaces.
_MOST_ALONG = 2
_LEAST_CURVES, _STEPS = 6, 30
# Ends of which the other inputs leave more than this share of the variance are taken to be arbitrary.
_MOST_UNEXPLAINED = 0.5


def fit_curve_ends(
    x: np.ndarray, structure: Structure, scaling: Scaling, settings: Settings
) -> tuple[CurveEnd, ...]:
    """A model of each end that varies by more than a step, and depends on the design. `x` is encoded."""
    if structure.groups is None or not structure.group_inputs or structure.group_count < _LEAST_CURVES:
        return ()
    if len(structure.along) > _MOST_ALONG:
        return ()
    _, firsts = np.unique(structure.groups, return_index=True)
    factor = scaling.factor.clone()
    factor[list(structure.along)] = 0
    designs, ends = torch.from_numpy(x[firsts]), []
    for along in structure.along:
        lowest, highest, step = _extents(x[:, along], structure.groups)
        for side, last in ((-1, -lowest), (1, highest)):
            if not last.std() > step:
                continue
            if latent := _fitted(designs, torch.from_numpy(last), replace(scaling, factor=factor), settings):
                ends.append(CurveEnd(latent, along=along, side=side, step=step))
    return tuple(ends)


def _extents(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The least and the largest value of each group, and the median step within the groups."""
    order = np.lexsort((values, groups))
    values, is_last = values[order], np.diff(groups[order], append=-1) != 0
    steps = np.diff(values)[~is_last[:-1]]
    return values[np.roll(is_last, 1)], values[is_last], float(np.median(steps[steps > 0]))


def _fitted(designs: Tensor, last: Tensor, scaling: Scaling, settings: Settings) -> Predictor | None:
    """A Gaussian process whose bars cover its left-out errors, or None if it explains too little."""
    shift, scale = last.mean()[None], last.std()[None]
    ids = torch.arange(len(last), device="cpu").double()[:, None]
    rows = Rows.whole(scaling(designs), (last[:, None] - shift) / scale, None, None, ids).gathered(MOST_ROWS)
    estimate = estimate_with_noise(rows, settings, _STEPS)
    posterior, target = estimate.likelihood.posterior, torch.arange(1, device="cpu")
    errors, variances, noises = posterior.cross_validate(rows, BY_ROW)
    squares = (estimate.optimism(BY_ROW) * errors).square()
    if squares.mean() > _MOST_UNEXPLAINED:
        return None
    signal = covering_scale(squares / (variances + noises)[:, None])
    return Predictor(
        (posterior.submodel(scaling, target),),
        TargetTransform(shift, scale, torch.ones_like(scale)),
        (posterior.variance_term(scaling, target, signal),),
        signal * posterior.noise,
    )
