"""What a run must do for some aims, as far as classifiers judge it: give the targets, and pass."""

from dataclasses import dataclass, replace

import numpy as np

from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import Success, SuccessModel, jointly
from vkoga2l.problem.aims import Aims, Limit


@dataclass(frozen=True)
class Condition:
    """An event that a classifier predicts. A run without it misses the `limits`."""

    model: SuccessModel
    limits: tuple[Limit, ...] = ()
    value: int | None = None  # The value that passes, if the limits are on a target of zeros and ones.

    @property
    def least_chance(self) -> float:
        """The chance of a pass from which the limits count as met, as in 0.9 for ok>=0.9 or failed<=0.1."""
        if self.value is None:
            return 0.0
        bounds = [bound for column, _, bound in (limit.as_bound() for limit in self.limits) if column]
        return max((abs(1 - self.value - bound) for bound in bounds if 0 < bound < 1), default=0.5)


@dataclass(frozen=True)
class Conditions:
    """All that classifiers have to say about some aims. The events count as independent."""

    each: tuple[Condition, ...]
    other_aims: Aims  # Without the limits that are pass or fail.

    @classmethod
    def of(cls, saved: SavedModel, aims: Aims) -> "Conditions":
        """Aims that name no target need them all."""
        inputs, limits = len(saved.schema.inputs), aims.target_limits
        named = {column for column in aims.columns if column >= inputs}
        each = [] if saved.success is None else [Condition(saved.success)]
        each += [Condition(end) for end in saved.curve_ends]
        judged: set[Limit] = set()
        for classifier in saved.classifiers:
            columns, value = {inputs + target for target in classifier.targets}, classifier.value
            if value is None:
                if columns & named or not named:
                    needing = tuple(limit for limit in limits if limit.excess.columns & columns)
                    each.append(Condition(classifier.model, needing))
                continue
            alone = [limit for limit in limits if limit.excess.columns == columns]
            holds = [limit.holds(dict.fromkeys(columns, np.array([value, 1 - value]))) for limit in alone]
            # Limits that neither value meets are a band for the predicted rate.
            if all(met for met, _ in holds):
                judged.update(alone)
                if deciding := tuple(limit for limit, met in zip(alone, holds, strict=True) if not met[1]):
                    each.append(Condition(classifier.model, deciding, value))
        others = tuple(limit for limit in limits if limit not in judged)
        return cls(tuple(each), replace(aims, target_limits=others))

    @property
    def success(self) -> Success | None:
        """That a run gives the targets and passes. None if every run does."""
        return jointly([one.model for one in self.each])

    @property
    def results(self) -> Success | None:
        """That a run gives the targets. None if every run does."""
        return jointly([one.model for one in self.each if one.value is None])
