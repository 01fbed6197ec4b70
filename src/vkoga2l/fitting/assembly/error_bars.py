"""Fitting an ensemble's error bars to its held-out errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.selection import Ensemble
from vkoga2l.fitting.target_sets import MOST_ALONE
from vkoga2l.heuristics import Heuristic
from vkoga2l.model.local_scale import FIRST_INPUT, LAYER_VARIANCE, LocalScale
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.coverage import Z_SCORE, best_tails, covering_scale, noise_ratios
from vkoga2l.numerics.cross_validation import folds_by_size
from vkoga2l.numerics.error_scale import fit_curves

# A quantile of m errors is often far off, and narrow bars do the more harm. So they grow by 1 + this / m.
_MARGIN = 12
# The errors within one group are at least as telling as this many separate ones.
_ERRORS_OF_A_GROUP = 4
# A local scale and the tails are learned from at least and at most this many errors.
_LEAST_ERRORS, _MOST_ERRORS = 30, 5000
# Greedy centers follow the groups that they have seen, so a few groups say little about where others are off.
_LEAST_GROUPS = 50
# The evidence, in nats, that a curve of a local scale must gain. One along an input must gain log d more.
_LEAST_GAIN = 1.0
# A local scale widens no 95% bar beyond this many times the largest held-out error.
_WIDEST = 1.25
# If noise is the share ρ of m errors, the log of its deviation is known with the variance 1 / (2 m ρ²).
# The noise may also vary from place to place, which adds this over m.
_UNEVENNESS, _LARGEST_NOISE_ERROR = 9.0, 0.6
# So many light rows are checked. They are biased if the signs of their errors and of their neighbours' have
# at least this mean product.
_MOST_LIGHT_ROWS, _LEAST_AGREEMENT = 300, 0.4


class ErrorBars(NamedTuple):
    """For the targets of one ensemble. The tensors are (targets,), on the CPU."""

    terms: list[VarianceTerm]
    noise: Tensor  # Of a row of average weight.
    local_scales: list[LocalScale]
    tails: Tensor
    noise_estimate: Tensor  # Without the margin of the bars.
    noise_error: Tensor  # The standard error of the logarithm of the noise's deviation.


@dataclass(frozen=True)
class _HeldOut:
    """Left-out rows. All but the first two tensors are (rows, targets), in the fit's units."""

    u: Tensor
    groups: Tensor | None
    y: Tensor
    errors: Tensor  # Of predictions that are not clipped to the bounds.
    variances: Tensor  # What the model expects of them, noise included.
    layer_variances: Tensor


def fit_error_bars(ensemble: Ensemble, is_local: bool) -> ErrorBars:
    """Error bars from the variance of each target's leading smooth candidate.

    The fit's ratio of noise to signal stays unless the held-out errors reject it. If the bars are `is_local`,
    they get a factor that follows those errors from place to place. Their scale then makes the 95% bars
    cover that share of the errors, with whole groups left out if there are any.
    """
    data, scaling = ensemble.data, ensemble.data.table.transforms.inputs
    ignores_rows = data.scored.weights is not None and _light_rows_are_biased(ensemble)
    held_out, signal, noise = _with_noise(ensemble, ignores_rows)
    held_out = _trial_by_trial(held_out, ensemble, noise)
    # An error that a bound has cut off is known only to be at least its size, towards that bound.
    sides = data.sides(held_out.y)
    sizes = (
        torch.where(sides == 0, held_out.errors.abs(), sides * held_out.errors) / held_out.variances.sqrt()
    )
    is_hit = (sides != 0) & (sizes <= 0)
    is_hit &= ~is_hit.all(0)
    counts = _independent_errors(sizes.clamp(min=0), held_out.groups)
    # The errors along a smooth curve say as little about other designs as one error does.
    for_shape = torch.minimum(
        *(_independent_errors(one, held_out.groups, 1) for one in (sizes, held_out.errors))
    )

    if held_out.groups is not None and not data.is_small and len(held_out.groups.unique()) < _LEAST_GROUPS:
        is_local &= not Heuristic.FEW_GROUPS.is_on
    # An exact posterior's variance already grows where rows are ignored. The errors there are one smooth
    # surface, and a local scale that followed it would narrow the bars elsewhere.
    if ignores_rows and data.is_small:
        is_local = False

    every = torch.arange(len(noise), device=noise.device)
    sets = list(every[:, None]) if len(every) <= MOST_ALONE else [every]
    sets = [columns for columns in sets if is_local and for_shape[columns].mean() >= _LEAST_ERRORS]
    local_scales = []
    for columns in sets if sets and Heuristic.LOCAL_SCALE.is_on else ():
        share = float(for_shape[columns].mean()) / len(sizes)
        features, knots, values, left_out = _curves(held_out, sizes, sides != 0, columns, share)
        if len(features):
            largest = held_out.errors.abs().masked_fill(is_hit, 0).amax(0)[columns].cpu()
            limits = (_WIDEST * largest / Z_SCORE).square()
            local_scales.append(
                LocalScale(scaling, data.targets[columns.cpu()], features, knots, values, limits)
            )
            sizes[:, columns] /= left_out.exp()

    sizes = sizes.abs().masked_fill(is_hit, torch.nan)
    margin = torch.ones_like(noise)
    if Heuristic.SMALL_SAMPLE_MARGIN.is_on:
        margin += _MARGIN / (counts * (~is_hit).double().mean(0)).clamp(min=1)
    level, tails = margin**2 * covering_scale(sizes.square()), torch.zeros_like(noise, device="cpu")
    for columns in sets if sets and Heuristic.HEAVY_TAILS.is_on else ():
        deviations = (sizes / level.sqrt())[:, columns].flatten()
        deviations = deviations[deviations.isfinite()]
        tails[columns.cpu()] = best_tails(deviations[:: len(deviations) // _MOST_ERRORS + 1])

    terms = [
        member.posterior.variance_term(scaling, data.targets[columns], (level * signal).cpu()[columns])
        for member, columns in ensemble.leaders
    ]
    terms += _layer_terms(ensemble, local_scales)
    estimate, noise_share = noise * sizes.square().nanmean(0), (noise / held_out.variances).mean(0)
    log_variance = (_UNEVENNESS + 0.5 / noise_share.square()) / counts
    error = log_variance.sqrt().nan_to_num(0.0).clamp(max=_LARGEST_NOISE_ERROR)
    return ErrorBars(terms, (level * noise).cpu(), local_scales, tails, estimate.cpu(), error.cpu())


def _with_noise(ensemble: Ensemble, ignores_rows: bool) -> tuple[_HeldOut, Tensor, Tensor]:
    """The errors of the hardest folds, and the signal and noise (targets,) that suit those of all folds."""
    data, rows = ensemble.data, ensemble.data.scored
    folds = [BY_ROW] if rows.groups is None else [BY_ROW, BY_GROUP]
    errors = torch.cat([data.within_bounds(ensemble.errors(one), rows) for one in folds])
    weights = None
    if rows.weights is not None and not ignores_rows:
        weights = rows.weights[:, 0].repeat(len(folds))
    variances, ratios = torch.zeros_like(errors), torch.zeros_like(errors[0])
    for member, columns in ensemble.leaders:
        columns = columns.to(errors.device)
        of_signal = torch.cat([member.residuals[one].variances for one in folds])
        ratios[columns], of_noise = noise_ratios(
            errors[:, columns], of_signal, member.posterior.variance_model.noise, weights
        )
        variances[:, columns] = of_signal[:, None] + of_noise
    signal = (errors.square() / variances)[-rows.total :].mean(0).clamp(min=1e-300)

    layer_variances = torch.zeros_like(rows.y)
    for member, columns, _ in ensemble.shares():
        if member.is_nonlinear:
            residuals = member.residuals[folds[-1]]
            layer_variances[:, columns.to(errors.device)] = (residuals.variances + residuals.noises)[:, None]
    groups, unclipped = None if rows.groups is None else BY_GROUP.labels(rows), ensemble.errors(folds[-1])
    held_out = _HeldOut(rows.x, groups, rows.y, unclipped, signal * variances[-rows.total :], layer_variances)
    return held_out, signal, signal * ratios


def _light_rows_are_biased(ensemble: Ensemble) -> bool:
    """Whether the lightest rows are off in the same direction as their neighbours, which noise would not be.

    The model has then ignored a region, and its errors there must count although the rows weigh little.
    """
    leader, rows, errors = ensemble.leaders[0][0], ensemble.data.scored, ensemble.errors(BY_ROW)
    if ensemble.data.validation.total:
        # The validation rows may be too far apart to share an error. The fit hardly follows its light rows,
        # so their residuals serve as well.
        rows = leader.data.gathered(_MOST_ERRORS)
        errors = rows.y - leader.posterior.mean(rows.x)
    assert rows.weights is not None
    light = rows.weights[:, 0].argsort(stable=True)[: min(rows.total // 4 + 1, _MOST_LIGHT_ROWS)]
    z = leader.posterior.hyperparameters.embedding(rows.x)
    neighbours = torch.cdist(z[light], z).scatter_(1, light[:, None], torch.inf).argmin(1)
    agreement = (errors[light] * errors[neighbours]).sign().mean()
    return (
        bool(agreement > max(_LEAST_AGREEMENT, Z_SCORE / len(light) ** 0.5)) and Heuristic.IGNORED_ROWS.is_on
    )


def _trial_by_trial(means: _HeldOut, ensemble: Ensemble, noise: Tensor) -> _HeldOut:
    """The errors of single trials, where the fit saw only their means. It raises `noise` to theirs."""
    data, pure_error = ensemble.data, ensemble.data.table.pure_error
    if pure_error is None:
        return means
    ids, order = BY_ROW.labels(data.scored).sort()
    wanted, y = pure_error.trial_ids.to(ids.device), pure_error.trials[:, data.targets].to(ids.device)
    is_scored = torch.isin(wanted, ids) & ~y.isnan().any(1)
    added = (pure_error.noise[data.targets].to(ids.device) - noise).clamp(min=0)
    noise += added
    if not is_scored.any():
        return replace(means, variances=means.variances + added)
    rows, y = order[torch.searchsorted(ids, wanted[is_scored])], y[is_scored]
    groups, errors = rows if means.groups is None else means.groups[rows], y - (means.y - means.errors)[rows]
    return _HeldOut(
        means.u[rows], groups, y, errors, means.variances[rows] + added, means.layer_variances[rows]
    )


def _curves(
    held_out: _HeldOut, sizes: Tensor, is_censored: Tensor, columns: Tensor, share: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The features, knots and values of a LocalScale for these targets, and its log factors (rows, t)."""
    count, inputs = len(sizes) * len(columns), held_out.u.shape[1]
    cells = torch.arange(0, count, count // _MOST_ERRORS + 1, device=sizes.device)
    rows, targets = cells // len(columns), columns[(cells + cells // len(columns)) % len(columns)]
    predictions, layer = (held_out.y - held_out.errors), held_out.layer_variances.clamp(min=1e-300).log()
    features = torch.cat([torch.stack([predictions, layer], 2)[rows, targets], held_out.u[rows]], 1)
    costs = torch.full_like(features[0], _LEAST_GAIN)
    costs[FIRST_INPUT:] += costs.new_tensor(inputs).log()
    costs[LAYER_VARIANCE] = 0
    # The targets of a field have much the same errors in one row.
    share *= min(1, len(sizes) / len(cells))
    found = fit_curves(features, sizes[rows, targets], is_censored[rows, targets], costs, share)
    chosen = torch.tensor(found.features, dtype=torch.long, device=sizes.device)
    if len(cells) == count == len(sizes) or not found.features:
        left_out = found.left_out[:, None]
    else:
        left_out = found.at([predictions[:, columns], layer[:, columns], *held_out.u.T[:, :, None]])
    return chosen.cpu(), found.knots.cpu(), found.values.cpu(), left_out


def _layer_terms(ensemble: Ensemble, local_scales: list[LocalScale]) -> list[VarianceTerm]:
    """The mean variance of the nonlinear members, for the targets whose local scale follows it."""
    data, terms = ensemble.data, []
    following = [scale.targets for scale in local_scales if LAYER_VARIANCE in scale.features]
    layers = [(member, columns) for member, columns, _ in ensemble.shares() if member.is_nonlinear]
    counts = torch.cat([data.targets[:0], *(columns for _, columns in layers)]).bincount()
    for member, columns in layers:
        if any(member.data.targets[0] in targets for targets in following):
            signal = 1 / counts[columns].double()
            terms.append(
                member.posterior.layer_term(data.table.transforms.inputs, member.data.targets, signal)
            )
    return terms


def _independent_errors(sizes: Tensor, groups: Tensor | None, least: int = _ERRORS_OF_A_GROUP) -> Tensor:
    """(q,): the number of the errors' `sizes` (rows, q), over Kish's design effect, or `least` a group."""
    if groups is None:
        return torch.full_like(sizes[0], len(sizes))
    centered = sizes - sizes.mean(0)
    sums = torch.cat([centered[fold].sum(1) for fold in folds_by_size(groups)])
    count = (len(sizes) * centered.square().sum(0) / sums.square().sum(0)).nan_to_num(len(sizes))
    return count.clamp(min=least * len(sums)).clamp(max=len(sizes))
