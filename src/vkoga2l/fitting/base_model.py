"""Expensive runs as a model of cheap ones, rescaled, plus a correction: y = ρ · base(x) + δ(x)."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.blending import Offer
from vkoga2l.fitting.few_rows.exact import exact_member
from vkoga2l.fitting.few_rows.judging import Judged
from vkoga2l.fitting.few_rows.likelihood import Likelihood
from vkoga2l.fitting.few_rows.newton import fitted
from vkoga2l.fitting.few_rows.search import Search
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.fitting.few_rows.stage import search_for
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.target_groups import MOST_ALONE
from vkoga2l.model.parts import Trend
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows, concatenated
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.fit import Settings

# With fewer rows, ρ is one and δ a constant.
_LEAST_ROWS = 4
_SAMPLE_ROWS = 200
# A base must cut the held-out MSE to this share, or an unrelated one would often win by luck.
_WORTHWHILE = 0.7
# With fewer rows than this it still would, so it must also plainly explain the target.
_ROWS_TO_JUDGE, _LEFT_BY_BASE = 16, 0.5


@torch.no_grad()
def factors(base: Tensor, split: Split, settings: Settings) -> Tensor:
    """ρ for each target; a field shares one. `base` holds its values in the fit's units, by row id."""
    rows = concatenated([part.gathered(_SAMPLE_ROWS) for part in split.parts])
    cheap, count = _at(base, rows), rows.y.shape[1]
    rho = torch.ones_like(rows.y[0])
    if rows.total >= _LEAST_ROWS:
        every, search = torch.arange(count, device=rho.device), search_for(rows, settings)
        for targets in every[:, None] if count <= MOST_ALONE else [every]:
            rho[targets] = _best_factor(rows.of_targets(targets), cheap[:, targets], search)
    return split.fitting.world.from_first(rho.cpu())


def _best_factor(rows: Rows, cheap: Tensor, search: Search) -> float:
    """From each start, fit δ and ρ in turn. The evidence decides, with a prior that ρ is near one."""
    cheap, y = cheap - cheap.mean(0), rows.y - rows.y.mean(0)

    def judged(rho: float) -> tuple[float, float, float]:
        residual = y - rho * cheap
        spread = residual.square().mean().sqrt() + 1e-9
        trial = search.plain(replace(rows, y=residual / spread), 15)
        score = (
            trial.score / trial.likelihood.worth
            + rows.total * float(spread.log())
            + math.log1p((rho - 1) ** 2)
        )
        pulled, signal = trial.likelihood.inverse @ cheap, trial.likelihood.signals.mean() * spread**2
        return score, rho, float(((pulled * y).sum() + signal) / ((pulled * cheap).sum() + signal))

    starts = [1.0, float((cheap * y).sum() / (cheap.square().sum() + NEGLIGIBLE))]
    if _outnumber_plane(rows.x):
        curved = _curved(cheap, rows.x)
        starts.append(float((curved * y).sum() / (curved.square().sum() + NEGLIGIBLE)))
    found = [judged(rho) for rho in starts]
    for _ in range(2):
        found.append(judged(min(found)[2]))
    return min(found)[1]


def _outnumber_plane(x: Tensor) -> bool:
    return len(x) > x.shape[1] + 2


def _curved(values: Tensor, x: Tensor) -> Tensor:
    """What a plane leaves of them, or the mean if a plane would leave next to nothing."""
    values, plane = values - values.mean(0), torch.linalg.qr(x - x.mean(0)).Q
    return values - plane @ (plane.T @ values) if _outnumber_plane(x) else values


def corrections(
    base: Tensor,
    rho: Tensor,
    split: Split,
    scaling: Scaling,
    offers_for: Callable[[Split], list[Offer]],
    without_base: list[Offer],
) -> list[Offer]:
    """Members for δ, fitted like any others by `offers_for`, whose errors are then those of the sum."""
    rho = rho.to(split.fitting.y.device)
    residuals = [
        replace(rows, y=rows.y - rho * _at(base, rows)) for rows in (split.fitting, split.validation)
    ]
    sample = residuals[0].gathered(10_000).y
    shift, scale = sample.mean(0), sample.std(0, correction=0) + 1e-9
    own = Split(*(replace(rows, y=(rows.y - shift) / scale) for rows in residuals))
    offers = (
        offers_for(own)
        if split.total >= _LEAST_ROWS
        else [_constant(own.parts[0].gathered(_LEAST_ROWS), scaling)]
    )
    to_beat = torch.full_like(rho, torch.inf)
    for offer in without_base if split.total >= _LEAST_ROWS else ():
        to_beat[offer.targets] = to_beat[offer.targets].minimum(_WORTHWHILE * offer.mse)
    if _LEAST_ROWS <= split.total < _ROWS_TO_JUDGE:
        rows = split.fitting.gathered(_ROWS_TO_JUDGE)
        before, after = (_curved(y, rows.x).square().sum(0) for y in (rows.y, rows.y - rho * _at(base, rows)))
        to_beat = to_beat.where(after < _LEFT_BY_BASE * before, 0)
    return [_in_full(offer, rho, shift, scale, to_beat) for offer in offers]


def _constant(rows: Rows, scaling: Scaling) -> Offer:
    """A kernel that all but vanishes beside its noise."""
    identity = torch.eye(rows.x.shape[1], dtype=rows.x.dtype, device=rows.x.device)
    trial = fitted(Likelihood(Shape(Kernel("matern", 2), "fixed", identity, {}, 1e6), rows))
    member, mse, _ = exact_member(Judged(trial, {}), rows, scaling)
    # The mean itself has seen each row.
    growth = rows.total / (rows.total - 1)
    member = replace(member, held_out=member.held_out._replace(errors=growth * member.held_out.errors))
    return Offer(torch.arange(rows.y.shape[1], device="cpu"), member, growth**2 * mse)


def _in_full(offer: Offer, rho: Tensor, shift: Tensor, scale: Tensor, to_beat: Tensor) -> Offer:
    """From δ's standardized units back to the fit's."""
    rho, shift, scale, to_beat = (own[offer.targets] for own in (rho, shift, scale, to_beat))
    member, branch = offer.member, offer.member.branch.weighted(scale.cpu())
    assert branch is not None
    level = Trend(shift.cpu(), shift.new_zeros(len(branch.scaling.shift), len(shift)).cpu())
    member = replace(
        member,
        branch=replace(branch, parts=(*branch.parts, level)),
        held_out=member.held_out._replace(errors=scale * member.held_out.errors),
        at_new_designs=None if member.at_new_designs is None else scale * member.at_new_designs,
    )
    mse = scale**2 * offer.mse
    return replace(
        offer,
        member=member,
        mse=mse.where(mse < to_beat, torch.inf),
        at_new_levels=None,
        base_factors=rho.cpu(),
    )


def _at(base: Tensor, rows: Rows) -> Tensor:
    assert rows.ids is not None
    return base[rows.ids[:, 0].long().cpu()].to(rows.y.device)
