"""Members from a search by marginal likelihood: for all targets together, and for each alone."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.blending import Offer
from vkoga2l.fitting.few_rows.exact import corrected, exact_member
from vkoga2l.fitting.few_rows.judging import Judged
from vkoga2l.fitting.few_rows.likelihood import Likelihood, spaced_targets
from vkoga2l.fitting.few_rows.newton import Trial, fitted
from vkoga2l.fitting.few_rows.search import MOST_ROWS, Search
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.fitting.geometry import Geometry, initial_geometry
from vkoga2l.fitting.greedy_pass import GreedyPass
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.member import Member
from vkoga2l.fitting.rippa.curves import log_geometry
from vkoga2l.fitting.sizing import ModelBuilder
from vkoga2l.fitting.target_groups import MOST_ALONE, of_targets
from vkoga2l.numerics.expansion import Expansion
from vkoga2l.numerics.least_squares import NewtonBasis
from vkoga2l.numerics.rows import Rows, concatenated
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.fit import Settings

# Among more targets than are fitted alone, those this far behind nine tenths get a shape of their own.
_MOST_STRAGGLERS, _STRAGGLING = 3, 10.0
# How many shapes of one search may be averaged.
_KEPT_SHAPES = 2
_POLISHING_ROWS, _POLISHING_STEPS = 1000, 8


def search_for(rows: Rows, settings: Settings) -> Search:
    metric, noise = settings.metric, settings.rippa.regularization
    start = initial_geometry(rows, metric, settings.warp, settings.kernel, noise)
    is_open = metric.structure == "auto" and not metric.rank
    return Search(start, settings.kernel.family == "auto", is_open, settings.rippa.learn_regularization)


@dataclass
class FewRows:
    """Too small to be worth sharing out: every rank runs the same search, and rank 0's result counts."""

    split: Split
    scaling: Scaling
    levels: Mapping[int, Tensor]
    variance: float
    settings: Settings
    runtime: Runtime
    _logged: int = 0

    @torch.no_grad()
    def offers(self, saved: Geometry | None) -> list[Offer]:
        count, monitor = self.split.fitting.y.shape[1], self.runtime.monitor
        everyone = torch.arange(count, device="cpu")
        separate = count > 1 and self.settings.targets.sharing == "auto"
        with monitor.stage("few_rows", 1 + separate * min(count, MOST_ALONE)) as progress:
            shared = list(self._offers_for(everyone, saved))
            offers = list(shared)
            alone = everyone if count <= MOST_ALONE else _stragglers(offers[0].mse)
            for done, target in enumerate(alone.tolist() if separate else (), 1):
                progress(done)
                own = list(self._offers_for(everyone[target, None], None))
                # Sharing must earn its place: noise can hide in held-out errors how much worse it is.
                for offer in shared:
                    if offer.mse[target] > min(float(solo.mse) for solo in own):
                        offer.mse[target] = torch.inf
                offers += own
            progress(1 + separate * len(alone))
        return offers

    def _offers_for(self, targets: Tensor, saved: Geometry | None) -> Iterator[Offer]:
        split = of_targets(self.split, targets)
        rows = concatenated([part.gathered(part.total) for part in split.parts])
        trials = search_for(rows, self.settings).shapes(rows, saved)
        for trial in trials:
            self._logged += 1
            self.runtime.monitor.scalars({"few_rows/score": trial.score}, self._logged)
            log_geometry(self.runtime.monitor, trial.shape.leading, self._logged)
        candidates = (Judged(trial, self.levels) for trial in self._agreed(trials))
        ranked = sorted(candidates, key=lambda judged: _mean_log_error(judged, rows) + _doubt(judged, rows))
        if self._takes_every_row():
            for judged in ranked[:_KEPT_SHAPES]:
                member, mse, at_new_levels = exact_member(judged, rows, self.scaling)
                mse = mse * math.exp(min(_doubt(judged, rows) - _doubt(ranked[0], rows), 100))
                yield Offer(targets, member, mse, at_new_levels, new_over_held_out=judged.new_over_held_out())
            return
        shape = self._polished(ranked[0].trial, rows)
        geometry = shape.geometry
        greedy = GreedyPass(self.settings.greedy, self.settings.blocks)
        selection = greedy.run(geometry, split.fitting, self.runtime.monitor)
        builder = ModelBuilder(geometry, selection, split, self.settings, self.runtime)
        member = builder.member(
            builder.within_budget(self.variance / ranked[0].row_optimism ** 2), self.scaling
        )
        judged_rows = split.judged(self.settings.validation.max_rows)
        if not split.validation.total and rows.total <= _POLISHING_ROWS:
            member = _no_better_than_exact(member, Likelihood(shape, judged_rows))
        sample = replace(ranked[0].trial.likelihood, rows=rows.gathered(MOST_ROWS))
        member = corrected(
            _steadied(member, sample, judged_rows), ranked[0], min(1, _POLISHING_ROWS / rows.total)
        )
        offer = Offer.of(targets, member, judged_rows)
        yield replace(
            offer,
            at_new_levels=ranked[0].at_new_levels(sample),
            new_over_held_out=ranked[0].new_over_held_out(),
        )

    def _polished(self, trial: Trial, rows: Rows) -> Shape:
        """A few more steps on more rows, so that the luck of the first sample counts for less."""
        if rows.total <= MOST_ROWS:
            return trial.shape
        return self._agreed([fitted(_on_more_rows(trial.likelihood, rows), _POLISHING_STEPS)])[0].shape

    def _agreed(self, trials: list[Trial]) -> list[Trial]:
        world = self.runtime.world
        if world.size == 1:
            return trials
        shapes = world.from_first([trial.shape.on("cpu") for trial in trials])
        return [fitted(replace(trials[0].likelihood, shape=own.on(self.runtime.device)), 0) for own in shapes]

    def _takes_every_row(self) -> bool:
        """Then the greedy pass has nothing to choose, unless a setting may stop it or change its μ."""
        greedy = self.settings.greedy
        stops = greedy.target_error or greedy.residual_tolerance or greedy.power_tolerance
        return greedy.max_centers >= self.split.total and not stops and greedy.regularization is None


def _no_better_than_exact(member: Member, exact: Likelihood) -> Member:
    """A row that is left out keeps the center that was picked for it, which flatters the hardest rows."""
    own = member.held_out.errors
    worse = exact.errors.square().sum(0) > own.square().sum(0)
    return replace(member, held_out=member.held_out._replace(errors=exact.errors.where(worse, own)))


def _steadied(member: Member, sample: Likelihood, judged: Rows) -> Member:
    """With a tiny μ, rounding swamps least squares' formula for a design left out, but not Rippa's."""
    if member.at_new_designs is None or sample.rows.groups is None:
        return member
    geometry = sample.shape.geometry
    basis = NewtonBasis(geometry.kernel, geometry.embedding(sample.rows.x), geometry.regularization)
    interpolant = Expansion(basis, basis.whitener.T @ sample.rows.y)
    errors = interpolant.held_out_designs(geometry.embed(judged), sample.rows.groups[:, 0])
    better = errors.square().sum(0) < member.at_new_designs.square().sum(0)
    return replace(member, at_new_designs=errors.where(better, member.at_new_designs))


def _on_more_rows(likelihood: Likelihood, rows: Rows) -> Likelihood:
    if rows.total <= MOST_ROWS:
        return likelihood
    targets = spaced_targets(rows.y, likelihood.rows.y.shape[1])
    return replace(likelihood, rows=rows.gathered(_POLISHING_ROWS).of_targets(targets))


def _mean_log_error(judged: Judged, rows: Rows) -> float:
    """Rows that the search has not seen need no correction for its optimism."""
    likelihood = _on_more_rows(judged.trial.likelihood, rows)
    unseen_share = 1 - judged.trial.likelihood.rows.total / likelihood.rows.total
    return float(judged.mse(likelihood).log().mean()) - 2 * unseen_share * math.log(judged.row_optimism)


def _doubt(judged: Judged, rows: Rows) -> float:
    """The evidence, as the log of an MSE. It steadies held-out errors, which a few outer rows dominate.

    It counts only where they have nothing better to go by: unseen rows or designs.
    """
    trial = judged.trial
    if rows.total > MOST_ROWS or rows.groups is not None:
        return 0.0
    return 2 * trial.score / (rows.total * trial.likelihood.worth)


def _stragglers(mse: Tensor) -> Tensor:
    worst = mse.topk(_MOST_STRAGGLERS)
    return worst.indices[worst.values > _STRAGGLING * mse.quantile(0.9)].sort().values.cpu()
