"""What an engineer wants of a design: objectives to make small or large, and limits to keep."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.problem.formulas import MOST_CHARACTERS, Formula, parse_comparisons, parse_formula
from vkoga2l.tables.names import match_names
from vkoga2l.wording import listed, shown

Target = str | int | None
Objectives = Target | Sequence[str | int]
Limits = str | Sequence[str] | None

MOST_OBJECTIVES = 5
_NUMBER = r"[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+−]?\d+)?"
_SIGN = "<=?|>=?|≤|≥"
# One name of any spelling, between numbers.
_PLAIN_LIMIT = re.compile(rf"(?:({_NUMBER})\s*({_SIGN}))?(.+?)(?:({_SIGN})\s*({_NUMBER}))?")
# A run keeps an equality if its two sides differ by less than this share.
_EQUAL = 1e-6


class Objective(NamedTuple):
    text: str
    formula: Formula
    sign: int  # 1 to minimize, and −1 to maximize.


class Limit(NamedTuple):
    """smaller ≤ larger, or smaller = larger."""

    text: str
    smaller: Formula
    larger: Formula
    is_equality: bool = False

    @property
    def excess(self) -> Formula:
        """By how much it is missed."""
        return self.smaller - self.larger

    def holds(self, values: Any) -> np.ndarray:
        """Whether it holds, given an array for each column as `values[column]`."""
        smaller, larger = self.smaller(values), self.larger(values)
        if not self.is_equality:
            return smaller <= larger
        size = sum(abs(values[column]) for column in self.excess.columns) + abs(smaller)
        return abs(smaller - larger) <= _EQUAL * size

    def as_bound(self) -> tuple[int | None, int, float]:
        """The column, sign and value in sign · (column − value) ≤ 0. Any other limit has no column."""
        for named, number, sign in ((self.smaller, self.larger, 1), (self.larger, self.smaller, -1)):
            if not number.columns:
                return named.column, sign, float(number(()))
        return None, 1, 0.0


@dataclass(frozen=True)
class Aims:
    objectives: tuple[Objective, ...]
    target_limits: tuple[Limit, ...]  # Each involves a target, and perhaps inputs.
    input_limits: tuple[Limit, ...]

    @classmethod
    def parse(
        cls,
        schema: Schema,
        minimize: Objectives = None,
        maximize: Objectives = None,
        subject_to: Limits = None,
    ) -> "Aims":
        """Read them as the user wrote them. Text that is the name of a target is never read as a formula."""
        objectives = [
            _objective(schema, one, sign)
            for given, sign in ((minimize, 1), (maximize, -1))
            for one in _each(given)
        ]
        if len(objectives) > MOST_OBJECTIVES:
            raise InputError(f"{len(objectives)} objectives are too many; the most is {MOST_OBJECTIVES}")
        if len({objective.formula for objective in objectives}) < len(objectives):
            raise InputError("an objective is given twice; name each once, either to minimize or to maximize")
        by_kind: tuple[list[Limit], list[Limit]] = [], []
        for limit in (limit for text in _each(subject_to) for limit in _limits(schema, str(text))):
            if not (columns := limit.excess.columns):
                raise InputError(f"the limit {shown(limit.text)} names no input or target")
            on_inputs = max(columns) < len(schema.inputs)
            if limit.is_equality and not on_inputs:
                raise InputError(
                    f"no run can meet {shown(limit.text)} exactly; "
                    "give a target a band, as in '1.19<=lift<=1.21'"
                )
            by_kind[on_inputs].append(limit)
        return cls(tuple(objectives), *map(tuple, by_kind))

    @property
    def columns(self) -> set[int]:
        """Those that the objectives and the limits on targets depend on."""
        formulas = [one.formula for one in self.objectives] + [limit.excess for limit in self.target_limits]
        return set().union(*(formula.columns for formula in formulas))

    def costs(self, values: np.ndarray) -> np.ndarray:
        """(rows, objectives), for runs (rows, inputs + targets). Lower is better, and NaN misses a limit."""
        costs = np.empty((len(values), len(self.objectives)))
        for column, objective in zip(costs.T, self.objectives, strict=True):
            column[:] = objective.sign * objective.formula(values.T)
        for limit in (*self.target_limits, *self.input_limits):
            costs[~limit.holds(values.T)] = np.nan
        return np.where(np.isfinite(costs).all(1, keepdims=True), costs, np.nan)


def position_of(key: Any, names: Sequence[str]) -> int | None:
    """The position in `names` of a name or an index, or None."""
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    return match_names([str(key)], names)[0]


def target_index(schema: Schema, target: Target) -> int:
    """The number of a target that is given by name or index. An unknown one is an InputError."""
    if (found := position_of(target, schema.targets)) is None:
        raise InputError(f"the model has no target {target!r}; it predicts {listed(schema.targets)}")
    return found


def _each(given: Any) -> list[Any]:
    return (
        [] if given is None else [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    )


def _objective(schema: Schema, given: Any, sign: int) -> Objective:
    if not isinstance(given, str) or position_of(given, schema.targets) is not None:
        target = target_index(schema, given)
        return Objective(schema.targets[target], Formula(column=len(schema.inputs) + target), sign)
    if not (formula := parse_formula(given, schema)).columns:
        raise InputError(f"the objective {shown(given)} names no target or input")
    return Objective(given.strip(), formula, sign)


def _limits(schema: Schema, text: str) -> Iterator[Limit]:
    match = _PLAIN_LIMIT.fullmatch(text.strip()) if len(text) <= MOST_CHARACTERS else None
    target = position_of(match[3].strip(), schema.targets) if match and (match[1] or match[5]) else None
    if match is None or target is None:
        yield from (Limit(text.strip(), *sides) for sides in parse_comparisons(text, schema))
        return
    named = Formula(column=len(schema.inputs) + target)
    for number, sign, is_left in ((match[1], match[2], True), (match[5], match[4], False)):
        if number and not math.isfinite(value := float(number.replace("−", "-"))):
            raise InputError(f"the limit {shown(text)} is not finite")
        if number:
            sides = Formula(constant=value), named
            yield Limit(text.strip(), *(sides if is_left == (sign[0] in "<≤") else sides[::-1]))
