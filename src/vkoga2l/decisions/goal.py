"""The aims of a user as functions of a model: costs to make small, and excesses to keep at most zero."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from vkoga2l.decisions.conditions import Conditions
from vkoga2l.decisions.draws import draws_at
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import Success, chance_of
from vkoga2l.numerics.calibration import without_tails
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.formulas import Formula

# So many spreads away, a limit is met or missed for sure. An undefined formula counts as that far off.
_CERTAIN = 1e3
_STEP = 1e-6
_DRAWS = 4096


@dataclass(frozen=True)
class Goal:
    """Its columns are the costs, and then the excess of each limit on targets. Each has a spread near one.

    A column that is one target is linear in its standardized value, where errors are symmetric. Any other
    is a formula in the user's units. So are several costs, since a front's volume is measured in those.
    A limit that is pass or fail has no column, since it is part of `success`.
    """

    conditions: Conditions
    predictor: Predictor  # Of the targets that are involved, and no others.
    formulas: tuple[Formula | None, ...]  # None for a column that is one target.
    targets: Tensor  # For such a column, its target in `predictor`.
    factors: Tensor
    offsets: Tensor
    # Where a formula finds its inputs among the encoded ones, and its targets among those of `predictor`.
    input_places: dict[int, int]
    target_places: dict[int, int]

    @classmethod
    def of(cls, saved: SavedModel, aims: Aims, sample: Tensor) -> "Goal":
        """The goal for these `aims`. The encoded rows in `sample` set the units of its columns."""
        conditions = Conditions.of(saved, aims)
        inputs, aims = len(saved.schema.inputs), conditions.other_aims
        formulas = [one.formula for one in aims.objectives] + [limit.excess for limit in aims.target_limits]
        used = sorted(aims.columns)
        involved = [column for column in used if column >= inputs] or [inputs]
        predictor = saved.predictor.only(torch.tensor(involved, device="cpu") - inputs)
        input_places = {column: saved.schema.spans[column].start for column in used if column < inputs}
        target_places = {column: place for place, column in enumerate(involved)}

        is_single = len(aims.objectives) == 1
        plain = [(one.formula.column if is_single else None, one.sign, 0.0) for one in aims.objectives]
        plain += [limit.as_bound() for limit in aims.target_limits]
        columns, directions, values = zip(*plain, strict=True)
        is_plain = torch.tensor([column in target_places for column in columns], device="cpu")
        targets = torch.tensor([target_places.get(column, 0) for column in columns], device="cpu")
        signs = sample.new_tensor(directions).where(
            is_plain | (torch.arange(len(plain), device="cpu") < len(aims.objectives)), 1
        )
        kept = tuple(
            None if flag else formula for flag, formula in zip(is_plain.tolist(), formulas, strict=True)
        )
        goal = cls(
            conditions,
            predictor,
            kept,
            targets,
            torch.ones_like(signs),
            0 * signs,
            input_places,
            target_places,
        )

        raw = goal._raw(sample, predictor.standardized(sample))
        middle = raw.nanmedian(0).values.nan_to_num(0.0)
        spread = torch.where(is_plain, raw.std(0), 1.5 * (raw - middle).abs().nanquantile(0.6, 0))
        # Where the bounds leave a column no room to vary, any unit does.
        factors = signs / torch.where(
            spread > 1e-12 * middle.abs(), spread, middle.abs().where(~is_plain & (middle != 0), 1)
        )
        offsets = _limit_offsets(predictor, targets, factors, sample.new_tensor(values), middle).where(
            is_plain, 0
        )
        offsets[: goal.count] = (factors * middle)[: goal.count]
        return replace(goal, factors=factors, offsets=offsets)

    @property
    def aims(self) -> Aims:
        """The aims that have columns, and the limits on inputs."""
        return self.conditions.other_aims

    @property
    def success(self) -> Success | None:
        """That a run gives the targets that are involved, and meets the limits that are pass or fail."""
        return self.conditions.success

    @property
    def count(self) -> int:
        """The number of costs."""
        return len(self.aims.objectives)

    def values(self, x: Tensor) -> Tensor:
        """(rows, columns): the costs and the excesses at encoded rows."""
        return self.columns(x, self.predictor.standardized(x))

    def excess(self, values: Tensor) -> Tensor:
        """(…,): by how much the limits are missed, in all."""
        return values[..., self.count :].relu().sum(-1)

    def gradients(self, x: Tensor) -> Tensor:
        """(rows, columns, d): the derivatives of `values`. Only a formula's own are finite differences."""
        jacobian = self.predictor.standardized_jacobian(x)
        if not any(self.formulas):
            return jacobian[:, self.targets] * self.factors[:, None]
        s, moves = (
            self.predictor.standardized(x),
            _STEP * torch.eye(jacobian.shape[1], dtype=x.dtype, device=x.device)[:, None],
        )
        by_targets = (self.columns(x, s + moves) - self.columns(x, s - moves)) / (2 * _STEP)
        gradients = torch.einsum("trc,rtd->rcd", by_targets, jacobian)
        for place in self.input_places.values():
            move = torch.zeros_like(x)
            move[:, place] = _STEP * x[:, place].abs().where(x[:, place] != 0, _STEP)
            gradients[:, :, place] += (self.columns(x + move, s) - self.columns(x - move, s)) / (
                2 * move[:, place, None]
            )
        return gradients

    def deviations(self, x: Tensor, variance: Tensor) -> Tensor:
        """(rows, columns): the deviations of `values`, from the targets' standardized `variance` at x.

        A formula's comes from moving each target by one deviation to either side.
        """
        if not any(self.formulas):
            return (variance[:, self.targets].sqrt() * self.factors.abs()).clamp(min=1e-9)
        s = self.predictor.standardized(x)
        moves = variance.sqrt() * torch.eye(s.shape[1], dtype=x.dtype, device=x.device)[:, None]
        return ((self.columns(x, s + moves) - self.columns(x, s - moves)).norm(dim=0) / 2).clamp(min=1e-9)

    def log_chance(self, values: Tensor, deviations: Tensor, is_normal: bool = False) -> Tensor:
        """(rows,): the log probability of meeting every limit, if different targets are independent."""
        room = without_tails(-values / deviations, None if is_normal else self.tails)
        total = values.new_zeros(len(values))
        alike: dict[Any, dict[bool, list[int]]] = {}
        for column in range(self.count, len(self.formulas)):
            sides = alike.setdefault(self.formulas[column] or int(self.targets[column]), {})
            sides.setdefault(bool(self.factors[column] > 0), []).append(column)
        for sides in alike.values():
            least = torch.stack([room[:, columns].amin(1) for columns in sides.values()])
            chance = torch.special.log_ndtr(least.amin(0))
            if len(least) == 2:
                # Two limits on one target are not independent: Φ(a) − Φ(−b).
                beyond = torch.special.log_ndtr(-least.amax(0)) - chance
                chance += torch.log1p(-beyond.exp().clamp(max=1 - 1e-12))
            total += chance
        return total

    def chance(self, x: Tensor) -> Tensor:
        """(rows,): the chance that a run succeeds and meets the limits. Formulas are judged draw by draw."""
        if any(self.formulas[self.count :]):
            met = [
                self.excess(self.columns(rows, draws_at(self.predictor, rows, _DRAWS))) == 0
                for rows in x.split(64)
            ]
            chance = torch.cat(met, 1).to(x.dtype).mean(0)
        else:
            deviations = self.deviations(x, self.predictor.standardized_variance(x))
            chance = self.log_chance(self.values(x), deviations).exp()
        return chance * chance_of(self.success, x)

    @property
    def tails(self) -> Tensor | None:
        """(columns,): those of a column's target. A formula's errors count as normal."""
        if self.predictor.tails is None:
            return None
        return self.predictor.tails[self.targets] * self.factors.new_tensor(
            [not one for one in self.formulas]
        )

    def columns(self, x: Tensor, s: Tensor) -> Tensor:
        """(…, rows, columns): as `values`, if the standardized targets are s (…, rows, targets)."""
        values = self._raw(x, s).mul_(self.factors).sub_(self.offsets)
        return values.nan_to_num(_CERTAIN, _CERTAIN, _CERTAIN) if any(self.formulas) else values

    def _raw(self, x: Tensor, s: Tensor) -> Tensor:
        """(…, rows, columns), before they are scaled. The standardized targets s are (…, rows, targets)."""
        # Draws keep each target's rows together, and copying them whole is far quicker.
        raw = s.mT.index_select(-2, self.targets).mT
        if any(self.formulas):
            y = self.predictor.transform.from_standard(s).numpy()
            named = {column: x[:, place].numpy() for column, place in self.input_places.items()}
            named |= {column: y[..., place] for column, place in self.target_places.items()}
            for column, formula in enumerate(self.formulas):
                if formula:
                    raw[..., column] = torch.from_numpy(formula(named))
        return raw


def _limit_offsets(
    predictor: Predictor, targets: Tensor, factors: Tensor, values: Tensor, middle: Tensor
) -> Tensor:
    """The limits' `values` in the units of their columns."""
    transform = predictor.transform.of(targets)
    # A limit that every possible prediction meets, or that none does, has no standardized form.
    misses = factors.sign() * (transform.reach - values) > 0
    is_settled = (misses[0] == misses[1]) | (transform.scale == 0)
    settled = factors * middle + torch.where(misses[0], -_CERTAIN, _CERTAIN)
    return torch.where(is_settled, settled, factors * transform.to_standard(values))
