"""The inputs that a decision may choose among: the training range, changed by the user's bounds."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.model.input_rules import relation_text
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Limit
from vkoga2l.problem.formulas import Formula
from vkoga2l.problem.given_ranges import by_position, given_range
from vkoga2l.problem.input_limits import InputLimits
from vkoga2l.problem.ranges import Bounds, Range, are_covered, between, encoded_rows, values_at

# A relation that stated equalities keep to within this much is theirs already.
_IMPLIED = 1e-3


@dataclass(frozen=True)
class Space:
    """A point has three forms: places in the unit cube, one value for each input, and encoded."""

    schema: Schema
    limits: InputLimits  # The ranges, and the limits on the inputs within them.
    given: tuple[int, ...]  # The inputs that the user has bounded.
    stated: tuple[Limit, ...] = ()  # Those of the limits that the user has stated.
    inactive: tuple[tuple[int, int, float], ...] = ()  # As in InputRules.

    @classmethod
    def of(cls, saved: SavedModel, bounds: Bounds) -> "Space":
        """The ranges of the model's study or else of its rows, changed by the user's `bounds`."""
        schema, low, high = saved.schema, saved.low.numpy(), saved.high.numpy()
        given, ranges = by_position(schema, bounds), []
        for number, (column, span) in enumerate(zip(schema.inputs, schema.spans, strict=True)):
            if number in given:
                ranges.append(given_range(column, given[number]))
            elif saved.ranges:
                ranges.append(saved.ranges[number])
            elif column.kind == "category":
                trained = high[span].nonzero()[0].tolist()
                ranges.append(Range.among(column.name, trained, "category", column.levels))
            else:
                ranges.append(between(column.name, [low[span].item(), high[span].item()], column.kind))
        return cls(schema, InputLimits(tuple(ranges)), tuple(given), inactive=saved.rules.inactive)

    @classmethod
    def for_search(cls, saved: SavedModel, bounds: Bounds, stated: tuple[Limit, ...] = ()) -> "Space":
        """As `of`, within the `stated` limits and the relations of the training rows.

        An input that the model sees through a logarithm is searched through it too.
        """
        space, asinh_scales = cls.of(saved, bounds), saved.predictor.leading().scaling.asinh_scales
        scales = [0.0] * len(space.ranges) if asinh_scales is None else asinh_scales[space.firsts].tolist()
        ranges = tuple(
            replace(one, knee=one.knee or scale) for one, scale in zip(space.ranges, scales, strict=True)
        )
        limits = InputLimits(ranges, stated)
        for relation in [] if saved.rules.relations is None else saved.rules.relations.tolist():
            limits = _with_relation(limits, relation, saved.schema)
        return replace(space, limits=limits, stated=stated)

    @property
    def ranges(self) -> tuple[Range, ...]:
        return self.limits.ranges

    @property
    def firsts(self) -> list[int]:
        """The first encoded column of each input."""
        return [span.start for span in self.schema.spans]

    def at(self, places: np.ndarray, rounded: bool = True) -> Tensor:
        """Encoded rows (rows, d) from places (rows, inputs)."""
        return self.encoded(values_at(self.ranges, places, rounded))

    def encoded(self, values: np.ndarray) -> Tensor:
        """Encoded rows (rows, d) from values (rows, inputs)."""
        x = encoded_rows(self.ranges, values)
        for level, column, value in self.inactive:
            x[x[:, level] == 1, column] = value
        return torch.from_numpy(x)

    def gradients(self, by_x: Tensor, places: np.ndarray) -> np.ndarray:
        """(rows, inputs): derivatives by the `places`, from those by their encoded rows (rows, d).

        A derivative that is not defined, as that of a root at zero, counts as zero.
        """
        values = values_at(self.ranges, places, rounded=False)
        slopes = np.column_stack([bound.slope(one) for bound, one in zip(self.ranges, values.T, strict=True)])
        if self.inactive:
            slopes *= [self.is_active(row) for row in self.encoded(values)]
        return by_x[:, self.firsts].nan_to_num(0.0, 0.0, 0.0).numpy() * slopes

    def settled(self, values: np.ndarray) -> np.ndarray:
        """The values (rows, inputs), with each inactive input at its one value in its category."""
        return self.decoded(self.encoded(values).numpy()) if self.inactive else values

    def is_active(self, x: Tensor) -> np.ndarray:
        """(inputs,): whether each input exists for the categories of one encoded row."""
        return ~np.isin(self.firsts, [column for level, column, _ in self.inactive if x[level] == 1])

    def decoded(self, x: np.ndarray) -> np.ndarray:
        """Values (rows, inputs) from encoded rows (rows, d)."""
        pairs = zip(self.ranges, self.schema.spans, strict=True)
        columns = [x[:, span].argmax(1) if bound.labels else x[:, span.start] for bound, span in pairs]
        return np.column_stack(columns).astype(np.float64)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Whether encoded rows keep the user's bounds and limits. The training range does not bind them."""
        values = self.decoded(x)
        allowed = InputLimits(self.ranges, self.stated).hold(values)
        for number in self.given:
            allowed &= self.ranges[number].holds(values[:, number])
        return allowed

    def can_reach(self, x: np.ndarray) -> np.ndarray:
        """Whether a search could pick encoded rows: they are allowed, and lie within all the ranges."""
        return self.allows(x) & are_covered(self.ranges, self.decoded(x))


def _with_relation(limits: InputLimits, relation: list[float], schema: Schema) -> InputLimits:
    """The `limits` and a linear relation among the encoded inputs, unless they imply it."""
    terms = [
        Formula(np.multiply, (Formula(constant=relation[span.start]), Formula(column=number)))
        for number, span in enumerate(schema.spans)
        if relation[span.start]
    ]
    total, text = Formula(np.add, (Formula(), *terms)), relation_text(relation, schema.feature_names)
    limit = Limit(f"{text}, as all training rows do", total, Formula(constant=relation[-1]), is_equality=True)
    is_implied = abs(InputLimits(limits.ranges, (limit,)).excesses(limits.pool(16, 0))).max() < _IMPLIED
    return limits if is_implied else replace(limits, limits=(*limits.limits, limit))
