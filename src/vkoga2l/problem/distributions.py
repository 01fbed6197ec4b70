"""The distribution of a model's inputs, as a user states it: by name, around a design, or as a table."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from vkoga2l.data.encoding import Screen, parse_inputs
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.problem.given_ranges import by_position, given_range
from vkoga2l.problem.input_limits import spread_places
from vkoga2l.problem.ranges import Bounds, Range
from vkoga2l.tables.names import match_names
from vkoga2l.tables.reading.frames import as_table
from vkoga2l.wording import counted, listed, shown

# The samples come in independent blocks, whose differences give the sampling error.
BLOCKS = 8
_LEAST_SAMPLES = 2 * BLOCKS
_CALL = re.compile(r"\s*([A-Za-z_]\w*)\s*\((.*)\)\s*")
_FORMS = {
    "normal": "normal(MEAN,STD) with a positive STD",
    "lognormal": "lognormal(MEAN,STD) with both positive",
    "uniform": "uniform(LOW,HIGH) with LOW below HIGH",
    "triangular": "triangular(LOW,PEAK,HIGH) in ascending order",
}
_EDGE = 1e-12
# A widened sample is this many times less precise in the bulk, and has at most this many times the variance.
_WEIGHTS_MEAN_SQUARE, _LARGEST_WIDENING = 3.0, 4.0


class Marginal(NamedTuple):
    text: str
    quantiles: Callable[[np.ndarray], np.ndarray]  # A category's values are the numbers of its levels.


@dataclass(frozen=True)
class JointDistribution:
    """Each input, by its position, has an independent marginal or else a column of joint samples."""

    schema: Schema
    marginals: dict[int, Marginal]
    samples: dict[int, np.ndarray]

    @classmethod
    def of(
        cls, schema: Schema, inputs: Any, samples: Any = None, at: Any = None, ranges: Bounds = None
    ) -> "JointDistribution":
        """Read the arguments of `propagate`. An input that none of them gives is uniform in its `ranges`."""
        if not isinstance(inputs, Mapping | None):
            inputs, samples = None, _only_table(inputs, samples)
        elif columns := {name: given for name, given in (inputs or {}).items() if _is_column(given)}:
            by_position(schema, columns)
            inputs = {name: given for name, given in (inputs or {}).items() if name not in columns}
            samples = _only_table(columns, samples)
        table = {} if samples is None else columns_in(schema, samples, "the table of samples")
        if table and (rows := len(next(iter(table.values())))) < _LEAST_SAMPLES:
            raise InputError(
                f"the table of samples has {counted(rows, 'row')}; it needs at least {_LEAST_SAMPLES}"
            )
        design, stated = _design(schema, at), by_position(schema, inputs)
        if twice := [schema.inputs[number].name for number in stated if number in table]:
            raise InputError(
                f"{listed(twice)} is in the table of samples, and has a distribution too; give one"
            )

        marginals = {
            number: _uniform(given_range(schema.inputs[number], bound))
            for number, bound in by_position(schema, ranges).items()
        }
        for number, value in design.items():
            column = schema.inputs[number]
            marginals[number] = _uniform(Range.among(column.name, [value], column.kind, column.levels))
        marginals |= {
            number: _marginal(schema.inputs[number], one, design.get(number))
            for number, one in stated.items()
        }
        if lacking := [
            column.name for number, column in enumerate(schema.inputs) if number not in marginals | table
        ]:
            raise InputError(
                f"every input needs a distribution or a fixed value, and there is none for "
                f"{listed(lacking)}; give one as in thick=normal(5,0.1) or thick=5, or a design with --at"
            )
        marginals = {number: one for number, one in marginals.items() if number not in table}
        return cls(schema, marginals, table)

    @property
    def texts(self) -> dict[str, str]:
        """What each input follows, by its name."""
        return {
            column.name: self.marginals[number].text if number in self.marginals else "the table of samples"
            for number, column in enumerate(self.schema.inputs)
        }

    @property
    def table_rows(self) -> float:
        """How many joint samples there are. It is infinite without a table."""
        return len(next(iter(self.samples.values()))) if self.samples else math.inf

    def block(self, number: int, size: int, seed: Sequence[int]) -> np.ndarray:
        """Values (size, inputs) at scrambled Sobol points. Each block has its share of the table's rows."""
        return self._values(number, spread_places(len(self.marginals) + 1, size, [*seed, number]).T)

    def widened_block(self, number: int, size: int, seed: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """As `block`, but with far more rows in the tails. Also gives each row's importance weight."""
        places = spread_places(len(self.marginals) + 1, size, [*seed, number]).clip(_EDGE, 1 - _EDGE).T
        ends = np.array([_EDGE, 1 - _EDGE])
        varying = [
            n for n, (_, one) in enumerate(sorted(self.marginals.items())) if np.ptp(one.quantiles(ends))
        ]
        # Normal scores of the variance v have weights whose mean square is v / √(2v − 1) for each input.
        each = _WEIGHTS_MEAN_SQUARE ** (2 / max(len(varying), 1))
        variance = min(each + math.sqrt(each**2 - each), _LARGEST_WIDENING)
        scores = special.ndtri(places[varying]) * math.sqrt(variance)
        places[varying] = special.ndtr(scores)
        weights = np.exp((math.log(variance) - scores**2 * (1 - 1 / variance)).sum(0) / 2)
        return self._values(number, places), weights

    def _values(self, number: int, places: np.ndarray) -> np.ndarray:
        """The rows of a block, from `places` (marginals + 1, rows). The last chooses the row of the table."""
        places = places.clip(_EDGE, 1 - _EDGE)
        columns = {
            position: one.quantiles(p)
            for (position, one), p in zip(sorted(self.marginals.items()), places, strict=False)
        }
        if self.samples:
            rows = np.random.default_rng(0).permutation(int(self.table_rows))[number::BLOCKS]
            columns |= {
                position: values[rows[(places[-1] * len(rows)).astype(int)]]
                for position, values in self.samples.items()
            }
        return np.column_stack([columns[position] for position in sorted(columns)]).astype(float)


def _is_column(given: Any) -> bool:
    """A pair is a range, and a set holds choices."""
    return not isinstance(given, str | Mapping | set | frozenset | range) and length_hint(given) > 2


def _only_table(table: Any, other: Any) -> Any:
    if other is not None:
        raise InputError("there are two tables of samples; join them, so that each row is one sample")
    return table


def columns_in(schema: Schema, given: Any, what: str) -> dict[int, np.ndarray]:
    """The values of those inputs that a table has, by position. An array has all inputs, in order."""
    table, names = as_table(given), [column.name for column in schema.inputs]
    is_in_order = isinstance(given, np.ndarray | list) and len(table.names) == len(names)
    positions = range(len(names)) if is_in_order else match_names(names, table.names)
    if not (found := {number: column for number, column in enumerate(positions) if column is not None}):
        raise InputError(f"{what} has none of the model's inputs, which are {listed(names)}")
    part = replace(schema, inputs=tuple(replace(schema.inputs[number], fill=None) for number in found))
    values = parse_inputs(part, table, list(found.values()))
    if (screen := Screen(part.inputs, values, np.arange(len(table)))).problems:
        row = table.row_name(int(np.argmin(screen.usable)))
        raise InputError(f"{what} has {next(iter(screen.problems))}, starting at {row}")
    return dict(zip(found, values, strict=True))


def _design(schema: Schema, at: Any) -> dict[int, float]:
    if at is None:
        return {}
    if isinstance(at := getattr(at, "inputs", at), Mapping):
        at = {name: [value] if np.ndim(value) == 0 else value for name, value in at.items()}
    columns = columns_in(schema, at, "the design")
    if (rows := len(next(iter(columns.values())))) != 1:
        raise InputError(f"the design must be one row, but it has {rows:,}; keep the row that you mean")
    return {number: float(values[0]) for number, values in columns.items()}


def _uniform(bound: Range) -> Marginal:
    return Marginal(str(bound), bound.values)


def _marginal(column: Column, given: Any, center: float | None) -> Marginal:
    if isinstance(given, Mapping):
        return _weighted(column, given)
    if column.levels and isinstance(given, str):
        # A level's name may look like weights.
        with suppress(InputError):
            return _uniform(given_range(column, given))
        if all(":" in item for item in given.split(",")):
            return _weighted(column, dict(item.rsplit(":", 1) for item in given.split(",")))
    elif isinstance(given, str) and (call := _CALL.fullmatch(given)):
        return parsed_marginal(column, call[1].lower(), call[2].split(","), center)
    elif hasattr(given, "rvs") or hasattr(given, "icdf"):
        return _from_scipy(column, given)
    return _uniform(given_range(column, given))


def _weighted(column: Column, weights: Mapping[Any, Any]) -> Marginal:
    choices = [given_range(column, [key] if column.levels else key) for key in weights]
    try:
        shares = np.array([float(weight) for weight in weights.values()])
    except (TypeError, ValueError):
        shares = np.full(1, np.nan)
    if not (0 < shares.sum() < np.inf and (shares >= 0).all()) or any(one.count != 1 for one in choices):
        raise InputError(
            f"{shown(column.name)} needs single values with weights that are not negative and not all zero, "
            "as in steel:0.7,alu:0.3"
        )
    values, shares = np.array([one.low for one in choices]), shares / shares.sum()
    text = ",".join(f"{one}:{share:.3g}" for one, share in zip(choices, shares, strict=True))
    return Marginal(text, lambda places: values[np.searchsorted(shares.cumsum()[:-1], places, "right")])


def parsed_marginal(column: Column, family: str, words: list[str], center: float | None) -> Marginal:
    """From text such as normal(5,0.1), or normal(2%) around a `center`."""
    of_input = shown(f"{family}({','.join(words)})") + f" for {shown(column.name)}"
    if family not in _FORMS:
        raise InputError(f"cannot read {of_input}; the distributions are {', '.join(_FORMS)}")
    if len(words) == 1 and center is None:
        raise InputError(
            f"{of_input} is a tolerance, which needs a design from --at; or write {_FORMS[family]}"
        )
    has_spread = len(words) == 1 or family.endswith("normal")
    try:
        numbers = [float(word) for word in (words[:-1] if has_spread else words)]
        if has_spread:
            (middle,), last = numbers or [center or 0.0], words[-1].strip()
            spread = abs(middle) * float(last[:-1]) / 100 if last.endswith("%") else float(last)
            ends = {
                "uniform": [middle - spread, middle + spread],
                "triangular": [middle - spread, middle, middle + spread],
            }
            numbers = ends.get(family, [middle, spread])
        frozen = _frozen(family, numbers)
        if not (all(map(math.isfinite, numbers)) and np.isfinite(frozen.ppf([_EDGE, 1 - _EDGE])).all()):
            raise ValueError("scipy gives NaN for impossible parameters")
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"cannot use {of_input}; write {_FORMS[family]}") from error
    return Marginal(f"{family}({','.join(f'{number:.6g}' for number in numbers)})", frozen.ppf)


def _frozen(family: str, numbers: list[float]) -> Any:
    if family == "triangular":
        low, peak, high = numbers
        return stats.triang((peak - low) / (high - low), low, high - low)
    first, second = numbers
    if family == "lognormal":
        growth = 1 + (second / first) ** 2
        return stats.lognorm(math.copysign(math.log(growth) ** 0.5, second), scale=first / growth**0.5)
    return stats.norm(first, second) if family == "normal" else stats.uniform(first, second - first)


def _from_scipy(column: Column, distribution: Any) -> Marginal:
    name = shown(column.name)
    if column.levels:
        raise InputError(
            f"{name} is a category, so give its levels with weights, as in {{'steel': 0.7, 'alu': 0.3}}"
        )
    if getattr(stats, str(getattr(distribution, "name", "")), None) is distribution:
        raise InputError(f"the distribution of {name} needs its parameters, as in scipy.stats.norm(5, 0.1)")
    quantiles = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if quantiles is None or np.ndim(quantiles(0.5)):
        raise InputError(
            f"the distribution of {name} must be of one number; give correlated inputs as samples"
        )
    if not np.isfinite(quantiles([1e-6, 0.5, 1 - 1e-6])).all():
        raise InputError(f"the distribution of {name} gives no finite numbers; check its parameters")
    return Marginal(
        getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__), quantiles
    )
