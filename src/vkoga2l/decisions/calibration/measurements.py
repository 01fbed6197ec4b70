"""The statement of a calibration: the measured rows, their noise, and priors for the inputs they lack."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import target_index
from vkoga2l.problem.distributions import JointDistribution, Marginal, columns_in
from vkoga2l.problem.given_ranges import by_position
from vkoga2l.tables.names import match_names
from vkoga2l.tables.reading.frames import as_table
from vkoga2l.tables.table import Table
from vkoga2l.wording import counted, listed, shown

# Each of thousands of samples factorizes a matrix of this size.
_MOST_ROWS = 500
_WHAT = "the table of measurements"


@dataclass(frozen=True)
class Measurements:
    """Inputs and targets are numbered as in the model's schema."""

    space: Space
    values: np.ndarray  # (rows, inputs), of which the unknown inputs' columns mean nothing.
    priors: dict[int, Marginal]  # Of the unknown inputs.
    targets: list[int]  # Ascending.
    y: np.ndarray  # (rows, targets), with NaN where nothing was measured.
    noise: np.ndarray  # (targets,): its standard deviation, with NaN where it is to be estimated.

    @classmethod
    def of(cls, saved: SavedModel, measured: Any, noise: Any, priors: Any) -> "Measurements":
        """Read the arguments of `calibrate`."""
        return cls.within(Space.for_search(saved, None), measured, noise, priors)

    @classmethod
    def within(cls, space: Space, measured: Any, noise: Any, priors: Any) -> "Measurements":
        """The same for a `space`, which a study has before it has a model."""
        if isinstance(measured, Mapping) and all(np.ndim(value) == 0 for value in measured.values()):
            measured = {name: [value] for name, value in measured.items()}
        schema, table = space.schema, as_table(measured, _WHAT)
        y = _measured_targets(schema, table)
        names = [column.name for column in schema.inputs]
        has_inputs = any(column is not None for column in match_names(names, table.names))
        known = columns_in(schema, table, _WHAT) if has_inputs else {}
        if twice := [names[number] for number in by_position(schema, priors) if number in known]:
            raise InputError(f"{listed(twice)} is in {_WHAT}, and has a prior too; give one")
        distribution = JointDistribution.of(schema, priors, ranges={one.name: one for one in space.ranges})
        if distribution.samples:
            raise InputError("a prior must be a distribution, a range or one value, as in 'normal(5,0.1)'")

        values, unknown = np.empty((len(table), len(names))), {}
        for number, prior in distribution.marginals.items():
            low, high = prior.quantiles(np.array([1e-9, 1 - 1e-9]))
            values[:, number] = known.get(number, low)
            if number not in known and low < high:
                unknown[number] = prior
        if not unknown:
            raise InputError(f"no input is unknown; leave those that you seek out of {_WHAT}")
        if others := [names[number] for number in unknown if schema.inputs[number].kind != "number"]:
            raise InputError(
                f"only numbers can be calibrated; give {listed(others)} a column in {_WHAT}, or one value"
            )
        stated, columns = _stated_noise(schema, noise, list(y)), np.column_stack(list(y.values()))
        if np.isnan(stated).any() and (count := int(np.isfinite(columns).sum())) <= len(unknown) + 1:
            raise InputError(
                f"the noise cannot be estimated from {counted(count, 'measured value')} beside "
                f"{counted(len(unknown), 'unknown input')}; give it, as in --noise 0.005"
            )
        return cls(space, values, dict(sorted(unknown.items())), list(y), columns, stated)

    @property
    def unknown_names(self) -> list[str]:
        return [self.space.ranges[number].name for number in self.priors]

    @property
    def target_names(self) -> list[str]:
        return [self.space.schema.targets[target] for target in self.targets]

    @property
    def along(self) -> int | None:
        """The one input that varies among the rows, if they form a single curve."""
        varying = np.flatnonzero(np.ptp(self.values, axis=0))
        return int(varying[0]) if len(varying) == 1 and not self.space.ranges[varying[0]].labels else None

    def unknowns_at(self, places: np.ndarray) -> np.ndarray:
        """(samples, unknowns): the priors' quantiles at the first columns of `places`."""
        pairs = zip(self.priors.values(), places.T, strict=False)
        return np.column_stack([prior.quantiles(column) for prior, column in pairs])

    def completed(self, places: np.ndarray) -> np.ndarray:
        """(samples, rows, inputs): the measured rows, with the unknown inputs of each sample."""
        values = np.tile(self.values, (len(places), 1, 1))
        values[:, :, list(self.priors)] = self.unknowns_at(places)[:, None]
        return values

    def encoded(self, places: np.ndarray) -> Tensor:
        """(samples, rows, d): the same, encoded."""
        values = self.completed(places)
        return self.space.encoded(values.reshape(-1, values.shape[2])).unflatten(0, values.shape[:2])


def _measured_targets(schema: Schema, table: Table) -> dict[int, np.ndarray]:
    """The column of each target that has a value in the table."""
    names = schema.targets
    if len(table) > _MOST_ROWS:
        raise InputError(
            f"{_WHAT} has {len(table):,} rows, and the most is {_MOST_ROWS}; average neighbouring rows, and "
            "give the noise of those means"
        )
    # An input t must not be taken for a target T.
    positions = match_names([*names, *(column.name for column in schema.inputs)], table.names)
    columns = {n: table.numbers(at) for n, at in enumerate(positions[: len(names)]) if at is not None}
    if not columns:
        raise InputError(
            f"{_WHAT} has none of the model's targets, which are {listed(names)}; its columns are "
            f"{listed(table.names)}"
        )
    if infinite := [names[target] for target, column in columns.items() if np.isinf(column).any()]:
        raise InputError(f"{_WHAT} has an infinite value of {listed(infinite)}; leave that cell empty")
    if not (measured := {n: column for n, column in columns.items() if not np.isnan(column).all()}):
        raise InputError(f"{_WHAT} has no value of {listed(names[target] for target in columns)}")
    return measured


def _stated_noise(schema: Schema, noise: Any, targets: list[int]) -> np.ndarray:
    """(targets,), from a dict by target, from one number for all, or from None."""
    if not isinstance(noise, Mapping):
        noise = {} if noise is None else dict.fromkeys(targets, noise)
    stated = dict.fromkeys(targets, math.nan)
    for key, given in noise.items():
        name = shown(schema.targets[target := target_index(schema, key)])
        if target not in stated:
            raise InputError(f"{name} has a noise, but {_WHAT} has no value of it")
        try:
            stated[target] = float(given)
        except (TypeError, ValueError):
            stated[target] = math.nan
        if not 0 < stated[target] < math.inf:
            raise InputError(
                f"the noise of {name} must be a positive number, not {shown(given)}; it is the standard "
                "deviation of one measurement, in that target's units"
            )
    return np.array(list(stated.values()))
