"""The aims of a user as functions of a model: costs to make small, and excesses to keep at most zero."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.decisions.conditions import Conditions
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import Success, chance_of
from vkoga2l.numerics.coverage import with_tails, without_tails
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.formulas import Formula
from vkoga2l.problem.input_limits import spread_places

# So many spreads away, a limit is met or missed for sure. An undefined formula counts as that far off.
_CERTAIN = 1e3
# The draws that judge formulas: for a chance that is reported, and within a search.
_DRAWS, _SEARCH_DRAWS = 4096, 64
# Within a search, a draw meets a formula's limit gradually, over this share of the formula's deviation.
_SMOOTHING = 0.3
_LEAST_VARIANCE = 1e-18


class Outlook(NamedTuple):
    """What is known of a goal's true values at some rows, apart from the noise."""

    means: Tensor  # (rows, columns)
    deviations: Tensor  # (rows, columns)
    log_chance: Tensor  # (rows,): of meeting every limit.


@dataclass(frozen=True)
class Goal:
    """Its columns are the costs, and then the excess of each limit on targets. Each has a spread near one.

    A column that is one target is linear in its standardized value, where errors are symmetric. Any other
    is a formula in the user's units. So are several costs, since a front's volume is measured in those.
    A limit that is pass or fail has no column, since it is part of `success`.
    Autograd can differentiate all but `chance` by the encoded rows.
    """

    conditions: Conditions
    success: Success | None  # That a run gives the targets, and meets the limits that are pass or fail.
    predictive: Predictive  # Of the targets that are involved, and no others.
    formulas: tuple[Formula | None, ...]  # None for a column that is one target.
    targets: Tensor  # For such a column, its target in `predictive`.
    factors: Tensor
    offsets: Tensor
    # Where a formula finds its inputs among the encoded ones, and its targets among those of `predictive`.
    input_positions: dict[int, int]
    target_positions: dict[int, int]
    success_margin: float = field(default=-math.inf, kw_only=True)  # The least that a good design has.

    @classmethod
    def of(cls, saved: SavedModel, aims: Aims, sample: Tensor) -> "Goal":
        """The goal for these `aims`. The encoded rows in `sample` set the units of its columns."""
        conditions = Conditions.of(saved, aims)
        inputs, aims = len(saved.schema.inputs), conditions.other_aims
        formulas = [one.formula for one in aims.objectives] + [limit.excess for limit in aims.target_limits]
        involved = involved_targets(saved, aims)
        predictive = saved.predictive.only(involved)
        used = sorted(column for column in aims.columns if column < inputs)
        input_positions = {column: saved.schema.spans[column].start for column in used}
        target_positions = {inputs + target: position for position, target in enumerate(involved.tolist())}

        is_single = len(aims.objectives) == 1
        plain = [(one.formula.column if is_single else None, one.sign, 0.0) for one in aims.objectives]
        plain += [limit.as_bound() for limit in aims.target_limits]
        columns, directions, values = zip(*plain, strict=True)
        is_plain = torch.tensor([column in target_positions for column in columns], device="cpu")
        targets = torch.tensor([target_positions.get(column, 0) for column in columns], device="cpu")
        signs = sample.new_tensor(directions).where(
            is_plain | (torch.arange(len(plain), device="cpu") < len(aims.objectives)), 1
        )
        kept = tuple(
            None if flag else formula for flag, formula in zip(is_plain.tolist(), formulas, strict=True)
        )
        goal = cls(
            conditions,
            conditions.success,
            predictive,
            kept,
            targets,
            torch.ones_like(signs),
            0 * signs,
            input_positions,
            target_positions,
        )

        raw = goal._raw(sample, predictive.mean(sample))
        middle = raw.nanmedian(0).values.nan_to_num(0.0)
        spread = torch.where(is_plain, raw.std(0), 1.5 * (raw - middle).abs().nanquantile(0.6, 0))
        # Where the bounds leave a column no room to vary, any unit does.
        factors = signs / torch.where(
            spread > 1e-12 * middle.abs(), spread, middle.abs().where(~is_plain & (middle != 0), 1)
        )
        offsets = _limit_offsets(
            predictive.transform.of(targets), factors, sample.new_tensor(values), middle
        ).where(is_plain, 0)
        offsets[: goal.count] = (factors * middle)[: goal.count]
        return replace(goal, factors=factors, offsets=offsets)

    @property
    def aims(self) -> Aims:
        """The aims that have columns, and the limits on inputs."""
        return self.conditions.other_aims

    @property
    def count(self) -> int:
        """The number of costs."""
        return len(self.aims.objectives)

    def values(self, x: Tensor) -> Tensor:
        """(rows, columns): the costs and the excesses at encoded rows."""
        return self.columns(x, self.predictive.mean(x))

    def excess(self, values: Tensor) -> Tensor:
        """(…,): by how much the limits are missed, in all."""
        return values[..., self.count :].relu().sum(-1)

    def lacking_success(self, x: Tensor) -> Tensor:
        """(rows,): by how much the margin of success falls short of `success_margin`."""
        if self.success is None or self.success_margin == -math.inf or not len(x):
            return x.new_zeros(len(x))
        return (self.success_margin - self.success.margin(x)).relu()

    def conditioned_on(self, x: Tensor, y: Tensor | None = None) -> "Goal":
        """The goal after more runs, as in `Predictive.conditioned_on`."""
        return replace(self, predictive=self.predictive.conditioned_on(x, y))

    def of_columns(self, predictive: Predictive) -> "Goal":
        """The same aims, for a `predictive` distribution whose targets are this goal's columns."""
        ones, targets = torch.ones_like(self.factors), torch.arange(len(self.factors), device="cpu")
        formulas = (None,) * len(ones)
        goal = Goal(self.conditions, self.success, predictive, formulas, targets, ones, 0 * ones, {}, {})
        return replace(goal, success_margin=self.success_margin)

    def outlook(self, x: Tensor, trust: float = 1.0) -> Outlook:
        """At encoded rows, with the function's deviations divided by `trust`. Errors count as normal.

        A formula's figures come from a few fixed draws of its targets.
        """
        mean, variance, *_ = self.predictive.moments(x)
        spread = variance.clamp(min=_LEAST_VARIANCE).sqrt() / trust
        means, deviations = self.columns(x, mean), spread[:, self.targets] * self.factors.abs()
        log_chance = self._log_chance(-means / deviations)
        if not any(self.formulas):
            return Outlook(means, deviations, log_chance)
        draws = self.columns(x, mean + _normal_draws(mean.shape[1], _SEARCH_DRAWS) * spread)
        is_formula = torch.tensor([bool(one) for one in self.formulas], device="cpu")
        means = draws.mean(0).where(is_formula, means)
        deviations = ((draws - means).square().mean(0) + _LEAST_VARIANCE).sqrt().where(is_formula, deviations)
        if limits := [n for n in range(self.count, len(self.formulas)) if self.formulas[n]]:
            met = torch.special.log_ndtr(-(draws / (_SMOOTHING * deviations))[:, :, limits]).sum(2)
            log_chance = log_chance + met.logsumexp(0) - math.log(_SEARCH_DRAWS)
        return Outlook(means, deviations, log_chance)

    def cautious_values(self, x: Tensor, safety: float) -> Tensor:
        """(rows, columns): the `values` that a run stays below with the chance Φ(safety).

        A formula takes its worst value among the errors that are that many deviations away in all.
        """
        mean, *_, total = self.predictive.moments(x)
        reach = (
            with_tails(x.new_tensor(safety), self.predictive.tails) * total.clamp(min=_LEAST_VARIANCE).sqrt()
        )
        values = self.columns(x, mean) + reach[:, self.targets] * self.factors.abs()
        for column, formula in enumerate(self.formulas):
            if formula:
                used = [float(target in formula.columns) for target in self.target_positions]
                directions = _normal_draws(mean.shape[1], _SEARCH_DRAWS) * x.new_tensor(used)
                moved = self._formula_values(
                    formula, x, mean + torch.nn.functional.normalize(directions, dim=2) * reach
                )
                moved = (moved * self.factors[column] - self.offsets[column]).nan_to_num(
                    _CERTAIN, _CERTAIN, _CERTAIN
                )
                values[:, column] = moved.amax(0) if safety > 0 else moved.amin(0)
        return values

    def chance(self, x: Tensor) -> Tensor:
        """(rows,): the chance that a run succeeds and meets the limits. Formulas are judged draw by draw."""
        (mean, *_, total), tails = self.predictive.moments(x), self.predictive.tails
        spread = total.clamp(min=_LEAST_VARIANCE).sqrt()
        if any(self.formulas[self.count :]):
            errors = with_tails(_normal_draws(mean.shape[1], _DRAWS), tails)
            met = [
                self.excess(self.columns(x[rows], mean[rows] + errors * spread[rows])) == 0
                for rows in torch.arange(len(x), device="cpu").split(64)
            ]
            chance = torch.cat(met, 1).to(x.dtype).mean(0)
        else:
            room = -self.columns(x, mean) / (spread[:, self.targets] * self.factors.abs())
            chance = self._log_chance(
                without_tails(room, None if tails is None else tails[self.targets])
            ).exp()
        return chance * chance_of(self.success, x)

    def columns(self, x: Tensor, s: Tensor) -> Tensor:
        """(…, rows, columns): as `values`, if the standardized targets are s (…, rows, targets)."""
        values = self._raw(x, s).mul_(self.factors).sub_(self.offsets)
        return values.nan_to_num(_CERTAIN, _CERTAIN, _CERTAIN) if any(self.formulas) else values

    def _log_chance(self, room: Tensor) -> Tensor:
        """(rows,): of meeting the limits that are not formulas, given each column's `room` in deviations."""
        total = room.new_zeros(len(room))
        by_target: dict[int, dict[bool, list[int]]] = {}
        for column in range(self.count, len(self.formulas)):
            if not self.formulas[column]:
                sides = by_target.setdefault(int(self.targets[column]), {})
                sides.setdefault(bool(self.factors[column] > 0), []).append(column)
        for sides in by_target.values():
            least = torch.stack([room[:, columns].amin(1) for columns in sides.values()])
            chance = torch.special.log_ndtr(least.amin(0))
            if len(least) == 2:
                # Two limits on one target are not independent: Φ(a) − Φ(−b).
                beyond = torch.special.log_ndtr(-least.amax(0)) - chance
                chance = chance + torch.log1p(-beyond.clamp(max=-1e-12).exp())
            total = total + chance
        return total

    def _raw(self, x: Tensor, s: Tensor) -> Tensor:
        """(…, rows, columns), before they are scaled. The standardized targets s are (…, rows, targets)."""
        # Draws keep each target's rows together, and copying them whole is far quicker.
        raw = s.mT.index_select(-2, self.targets).mT
        if any(self.formulas):
            named = self._named(x, s)
            for column, formula in enumerate(self.formulas):
                if formula:
                    raw[..., column] = _evaluated(formula, named)
        return raw

    def _formula_values(self, formula: Formula, x: Tensor, s: Tensor) -> Tensor:
        """(…, rows), also for a formula of the inputs alone."""
        return _evaluated(formula, self._named(x, s)).expand(s.shape[:-1])

    def _named(self, x: Tensor, s: Tensor) -> dict[int, Tensor]:
        """The inputs and targets in the user's units, by the numbers that formulas have for them."""
        y = self.predictive.transform.from_standard(s)
        named = {column: x[:, position] for column, position in self.input_positions.items()}
        return named | {column: y[..., position] for column, position in self.target_positions.items()}


def involved_targets(saved: SavedModel, aims: Aims) -> Tensor:
    """The ascending numbers of the targets that a goal predicts for these `aims`. There is at least one."""
    inputs, columns = len(saved.schema.inputs), Conditions.of(saved, aims).other_aims.columns
    return torch.tensor(
        sorted(column - inputs for column in columns if column >= inputs) or [0], device="cpu"
    )


@cache
def _normal_draws(targets: int, count: int) -> Tensor:
    """(draws, 1, targets): quasi-random normal numbers, each with its opposite."""
    places = torch.from_numpy(spread_places(targets, count // 2, 0))
    with torch.inference_mode(False):
        half = torch.special.ndtri((places / 2 + 0.5 if targets == 1 else places).clamp(1e-12, 1 - 1e-12))
        return torch.cat([half, -half])[:, None]


def _evaluated(formula: Formula, named: dict[int, Tensor]) -> Tensor:
    """The formula's value by torch, whose functions have the names of NumPy's."""
    if formula.column is not None:
        return named[formula.column]
    if formula.function is None:
        return torch.tensor(formula.constant, dtype=torch.float64, device="cpu")
    function = getattr(torch, formula.function.__name__.replace("power", "pow"))
    arguments = [_evaluated(argument, named) for argument in formula.arguments]
    return function(*arguments) if len(arguments) == 1 else reduce(function, arguments)


def _limit_offsets(transform: TargetTransform, factors: Tensor, values: Tensor, middle: Tensor) -> Tensor:
    """The limits' `values` in the units of their columns, given the `transform` of each column's target."""
    # A limit that every possible prediction meets, or that none does, has no standardized form.
    misses = factors.sign() * (transform.reach - values) > 0
    is_settled = (misses[0] == misses[1]) | (transform.scale == 0)
    settled = factors * middle + torch.where(misses[0], -_CERTAIN, _CERTAIN)
    return torch.where(is_settled, settled, factors * transform.to_standard(values))
