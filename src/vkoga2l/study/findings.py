"""From a study's runs and its model to what its summary and its page say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.problem import Problem
from vkoga2l.reporting.study_report import StudyFindings
from vkoga2l.study.doubts import doubts_about
from vkoga2l.study.noise import best_estimate
from vkoga2l.study.robust import robust_costs


def findings_of(
    problem: Problem,
    rows: np.ndarray,
    numbers: np.ndarray,
    reasons: Sequence[str],
    saved: SavedModel | None = None,
) -> StudyFindings:
    """Of the runs (runs, inputs + targets). Only a model can tell of noise, and of robust designs."""
    costs = np.full((len(rows), 1), np.nan) if problem.tolerances else problem.costs(rows)
    findings = StudyFindings(
        problem, rows, costs, numbers, list(reasons), doubts_about(problem, rows, numbers)
    )
    if saved is None:
        return findings
    if problem.tolerances:
        costs, yields = robust_costs(saved, problem, rows)
        return replace(findings, costs=costs, yields=yields)
    return replace(findings, estimate=best_estimate(saved, problem, rows))
