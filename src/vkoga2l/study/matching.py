"""A study whose aim is to calibrate: its measurements, and the runs that narrow the result."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vkoga2l.decisions.calibration.calibration import Calibration, calibrate
from vkoga2l.decisions.calibration.measurements import Measurements
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.input_limits import InputLimits
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import are_covered
from vkoga2l.study.curves import with_input_along
from vkoga2l.study.study_file import MatchKeys
from vkoga2l.tables.cells import Table
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.names import match_names, no_such_column
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.frames import as_table

# So many times more runs are proposed than are wanted, since some may miss the ranges or the limits.
_SURPLUS, _MOST_PROPOSED = 4, 200


@dataclass(frozen=True)
class Match:
    keys: MatchKeys
    table: Table

    @classmethod
    def read(cls, keys: MatchKeys, home: Path, problem: Problem) -> "Match":
        """Read the measurements, and check all of them that needs no model."""
        wanted = [*problem.names, *problem.result_names]
        table = read_tables([home / os.path.expanduser(keys.table)], ReadOptions(), wanted)
        if problem.along:
            if match_names(problem.result_names, table.names)[0] is None:
                raise InputError(f"match: {no_such_column(problem.along, table.names, table.origin)}")
            problem = with_input_along(problem, 0, 1)
        Measurements.within(
            Space(problem.schema, InputLimits(problem.ranges), ()), table, keys.noise, keys.priors
        )
        return cls(keys, table)

    def calibrated(self, saved: SavedModel, seed: int, propose: int = 0) -> tuple[Calibration, Measurements]:
        measured = Measurements.of(saved, self.table, self.keys.noise, self.keys.priors)
        return calibrate(saved, measured, seed, propose), measured

    def proposals(self, saved: SavedModel, problem: Problem, count: int, seed: int) -> np.ndarray:
        """At most `count` designs (rows, inputs) within the ranges and the limits, most useful first."""
        found, _ = self.calibrated(saved, seed, min(_SURPLUS * count, _MOST_PROPOSED))
        rows, limits = (
            problem.inputs_in(as_table(found.proposals)),
            InputLimits(problem.ranges, problem.aims.input_limits),
        )
        return rows[are_covered(problem.ranges, rows) & limits.hold(rows)][:count]
