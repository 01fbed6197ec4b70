"""A goal for designs whose parts scatter: the mean of each cost, and limits that most parts keep."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import Success
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.input_limits import spread_places
from vkoga2l.problem.tolerances import Tolerances

# The parts of a design within a search, and the least and the most for a yield that is reported.
_SEARCH_PARTS, _PARTS = 64, (1024, 2**15)
# A yield takes so many parts that this many of them miss a limit.
_MISSES = 50
_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Scatter:
    """Fixed samples of the tolerances. A part is an encoded design times a factor, plus an offset."""

    factors: Tensor  # (parts, 1, d)
    offsets: Tensor
    inactive: tuple[tuple[int, int, float], ...]  # As in InputRules.

    @classmethod
    def of(cls, saved: SavedModel, tolerances: Tolerances, least: int) -> "Scatter":
        """At least so many parts. Each has its opposite, so a straight response keeps its mean."""
        half = spread_places(len(tolerances.by_input), least // 2, 0).clip(1e-9, 1 - 1e-9)
        places = np.vstack([half, 1 - half])
        factors, offsets = np.ones((2, len(places), 1, saved.schema.width))
        offsets[:] = 0
        for (number, tolerance), column in zip(tolerances.by_input.items(), places.T, strict=True):
            samples = factors if tolerance.is_relative else offsets
            samples[:, 0, saved.schema.spans[number].start] = tolerance.marginal.quantiles(column)
        return cls(torch.from_numpy(factors), torch.from_numpy(offsets), saved.rules.inactive)

    def parts(self, x: Tensor) -> Tensor:
        """(parts, rows, d), of the encoded designs x."""
        parts = x * self.factors + self.offsets
        for level, column, value in self.inactive:
            parts[:, x[:, level] == 1, column] = value
        return parts

    def of_parts(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """(parts, rows, …): a function of encoded rows, at the parts of each design."""
        found = []
        for chunk in x.split(max(1, _CHUNK_ROWS // len(self.factors))):
            parts = self.parts(chunk)
            found.append(function(parts.flatten(0, 1)).unflatten(0, parts.shape[:2]))
        return torch.cat(found, 1)


@dataclass(frozen=True)
class SuccessOfParts:
    """That a run of a part succeeds, as a function of its design. It has the methods of a SuccessModel."""

    nominal: Success
    scatter: Scatter

    def margin(self, x: Tensor) -> Tensor:
        """(rows,). If the parts' margins m are normal, the mean of Φ(m) is Φ(mean / √(1 + variance))."""
        margins = self.scatter.of_parts(self.nominal.margin, x)
        return margins.mean(0) / (1 + margins.var(0)).sqrt()

    def margin_for(self, chance: float) -> float:
        return self.nominal.margin_for(chance)

    def chance(self, x: Tensor) -> Tensor:
        return self.scatter.of_parts(self.nominal.chance, x).mean(0)


@dataclass(frozen=True)
class RobustGoal(Goal):
    """Its columns are the means over a design's parts. Each excess also has its margin for the scatter.

    A search takes that scatter as normal, which makes the columns smooth. `chance` is the yield itself.
    """

    nominal: Goal  # The same aims for one part. It is never conditioned, as its mean is then far quicker.
    search_scatter: Scatter
    scatter: Scatter
    margin: float = 0.0  # In deviations of the scatter.

    @classmethod
    def with_tolerances(
        cls, saved: SavedModel, aims: Aims, tolerances: Tolerances, sample: Tensor
    ) -> "RobustGoal":
        """As `Goal.of`. A limit on inputs that scatter becomes a column, since parts can miss it too."""
        scattered = [one for one in aims.input_limits if one.excess.columns & tolerances.by_input.keys()]
        nominal = Goal.of(saved, replace(aims, target_limits=(*aims.target_limits, *scattered)), sample)
        few = Scatter.of(saved, tolerances, max(_SEARCH_PARTS, 4 * len(tolerances.by_input)))
        many = Scatter.of(saved, tolerances, int(np.clip(_MISSES / (1 - (tolerances.chance or 0)), *_PARTS)))
        goal = cls(**vars(nominal), nominal=nominal, search_scatter=few, scatter=many)
        return replace(goal, success=nominal.success and SuccessOfParts(nominal.success, few))

    def with_margin_for(self, chance: float | None) -> "RobustGoal":
        """With the margin that gives this yield if all limits, and success, are missed equally often."""
        if chance is None:
            return self
        risks = len(self.factors) - self.count + (self.success is not None)
        margin = -NormalDist().inv_cdf((1 - chance) / max(risks, 1))
        return replace(self, margin=margin, success_margin=margin)

    def frozen_at(self, x: Tensor) -> Goal:
        """A goal of single parts, to whose columns the scatter adds everywhere what it does at x (1, d)."""
        s = self.predictive.mean(x)
        offsets = self.offsets - (self.columns(x, s) - super().columns(x, s))[0]
        return replace(
            self.nominal, offsets=offsets, predictive=self.predictive, success_margin=self.success_margin
        )

    def columns(self, x: Tensor, s: Tensor) -> Tensor:
        """A run at the design itself gives s. The model adds what the scatter changes."""
        means, deviations = self._moments(x)
        is_limit = torch.arange(len(self.factors), device=x.device) >= self.count
        return super().columns(x, s) + means + self.margin * deviations * is_limit - self.nominal.values(x)

    def cautious_values(self, x: Tensor, safety: float) -> Tensor:
        """The deviations of the scatter and of the model's error add in squares."""
        means, deviations = self._moments(x)
        errors = self.nominal.cautious_values(x, safety) - self.nominal.values(x)
        return means + np.sign(safety) * (errors.square() + (safety * deviations).square() + 1e-30).sqrt()

    def chance(self, x: Tensor) -> Tensor:
        """(rows,): the yield, which includes the model's error."""
        return self.scatter.of_parts(self.nominal.chance, x).mean(0)

    def cautious_yield(self, x: Tensor, safety: float) -> float:
        """The yield at x (1, d) if the model flatters each limit by `safety` deviations at all parts."""
        outlook = self.nominal.outlook(self.scatter.parts(x)[:, 0])
        excesses = (outlook.means + safety * outlook.deviations)[:, self.count :]
        return float((excesses <= 0).all(1).double().mean())

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the deviation (rows, columns) of the predicted columns over each design's parts."""
        nominal, parts = self.nominal, self.search_scatter.parts(x)
        s = self.search_scatter.of_parts(nominal.predictive.mean, x)
        values = nominal.columns(parts.flatten(0, 1), s.flatten(0, 1)).unflatten(0, s.shape[:2])
        means, transform = values.mean(0), nominal.predictive.transform
        if self.count and not self.formulas[0] and not transform.is_linear:
            # The objective's mean is that in the user's units, and not that of its logarithm.
            cost = nominal.columns(x, transform.to_standard(transform.from_standard(s).mean(0)))[:, :1]
            means = torch.cat([cost, means[:, 1:]], 1)
        return means, (values.var(0) + 1e-30).sqrt()
