"""How the parts that are made scatter around a design, and the share of them that must work."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import Marginal, parsed_marginal
from vkoga2l.problem.given_ranges import by_position
from vkoga2l.wording import shown

_FORM = re.compile(r"\s*([A-Za-z]+)\s*\(([^,]*)\)\s*")


class Tolerance(NamedTuple):
    text: str
    is_relative: bool
    marginal: Marginal  # Of a factor on the design's value if it is relative, and else of a term to add.


@dataclass(frozen=True)
class Tolerances:
    by_input: dict[int, Tolerance]
    chance: float | None  # The yield that is asked for.

    @classmethod
    def of(cls, schema: Schema, aims: Aims, given: Any, chance: float | None) -> "Tolerances | None":
        """Read a dict such as {"span": "normal(0.5%)"}. An empty one gives None."""
        check_chance(chance)
        if not hasattr(given or {}, "items"):
            raise InputError("tolerances must be a dict by input, as in {'span': 'normal(0.5%)'}")
        if not (texts := by_position(schema, given or None)):
            return None
        for limit in aims.input_limits:
            if limit.is_equality and limit.excess.columns & texts.keys():
                raise InputError(
                    f"no part can meet {shown(limit.text)} exactly if its inputs have tolerances; "
                    "give that limit a band"
                )
        if not (aims.objectives or aims.target_limits or aims.input_limits):
            raise InputError("tolerances need a limit, or something to minimize or to maximize")
        return cls({number: _tolerance(schema, number, texts[number]) for number in sorted(texts)}, chance)


def check_chance(chance: float | None) -> None:
    if chance is not None and not (isinstance(chance, Real) and 0 < chance < 1):
        raise InputError(f"the chance must lie between 0 and 1, as in 0.95, not {chance!r}")


def _tolerance(schema: Schema, number: int, given: Any) -> Tolerance:
    column = schema.inputs[number]
    if column.kind == "category":
        raise InputError(f"{shown(column.name)} is a category, so it cannot have a tolerance")
    if not (match := _FORM.fullmatch(given) if isinstance(given, str) else None):
        raise InputError(
            f"cannot read the tolerance {shown(given)} of {shown(column.name)}; "
            "write it with one number, as in normal(0.5%) or uniform(0.1)"
        )
    family, is_relative = match[1].lower(), match[2].strip().endswith("%")
    if family == "lognormal" and not is_relative:
        raise InputError(f"the lognormal tolerance of {shown(column.name)} must be a percentage")
    marginal = parsed_marginal(column, family, [match[2]], center=1.0 if is_relative else 0.0)
    return Tolerance(given.strip(), is_relative, marginal)
