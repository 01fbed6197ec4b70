"""Runs whose results are curves. A curve is an array (points, 1 + targets), ordered by its first column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import Range, schema_of
from vkoga2l.study.run import Run

_MOST_POINTS = 500


def curve_of(points: np.ndarray) -> np.ndarray:
    """The `points` that have a result, in order. A long curve keeps an even spread of them, with its ends."""
    points = points[np.isfinite(points[:, 0]) & ~np.isnan(points[:, 1:]).all(1)]
    points = points[points[:, 0].argsort(kind="stable")]
    return points[np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round().astype(int)]


def runs_among(problem: Problem, rows: np.ndarray) -> list[tuple[list[float], np.ndarray]]:
    """The inputs and the results of each run in rows from `Problem.runs_in`. Equal inputs make one curve."""
    inputs, results = np.hsplit(rows, [len(problem.ranges)])
    if not problem.along:
        return list(zip(inputs.tolist(), results, strict=True))
    _, firsts, numbers = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    return [
        (inputs[first].tolist(), curve_of(results[numbers == numbers[first]])) for first in sorted(firsts)
    ]


def points_of(problem: Problem, runs: Sequence[Run], filler: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row (inputs + 1 + targets) for each point of each run, and the position of its run in `runs`.

    A run without a curve gets rows without results, at the values along the curve in `filler`.
    """
    blocks = [np.empty((0, len(problem.names) + 1))]
    for run in runs:
        curve = run.results
        if not run.curve:
            curve = np.column_stack([filler, np.full((len(filler), len(problem.schema.targets)), np.nan)])
        blocks.append(np.hstack([np.tile(run.inputs, (len(curve), 1)), curve]))
    return np.vstack(blocks), np.arange(len(runs)).repeat([len(block) for block in blocks[1:]])


def with_input_along(problem: Problem, low: float, high: float) -> Problem:
    """The problem of a single point, whose last input is the column along the curves. It has no aims."""
    ranges = (*problem.ranges, Range(problem.along, low, high))
    aims = replace(problem.aims, input_limits=())
    return Problem(ranges, schema_of(ranges, problem.schema.targets), aims)


def as_points(problem: Problem, runs: Sequence[Run]) -> tuple[Problem, np.ndarray, np.ndarray]:
    """What a fit needs: the problem of a single point, the rows, and the number of each row's curve."""
    if not (along := [run.results[:, 0] for run in runs if run.curve]):
        raise InputError("no run has given a curve")
    rows, groups = points_of(problem, runs, max(along, key=len))
    column = rows[:, len(problem.ranges)]
    return with_input_along(problem, column.min(), column.max()), rows, groups
