"""What a user should know about a study's runs before trusting its best one."""

import numpy as np

from vkoga2l.data.wild_values import far_values
from vkoga2l.problem.problem import Problem
from vkoga2l.wording import counted, listed, shown

# A target is reported as absent once so many runs have given others.
_LEAST_RUNS = 5
_MOST_NAMED = 5


def doubts_about(problem: Problem, runs: np.ndarray, numbers: np.ndarray) -> list[str]:
    """Sentences on the `runs` (rows, inputs + targets), which have these `numbers`."""
    doubts, results = [], runs[:, len(problem.ranges) :]
    if outside := int((~problem.is_inside(runs)).sum()):
        doubts.append(
            f"The study has {counted(outside, 'run')} outside the ranges. "
            "Such a run informs the model, but cannot be the best."
        )
    is_absent = np.isnan(results).all(0) & ((~np.isnan(results)).any(1).sum() >= _LEAST_RUNS)
    if is_absent.any():
        doubts.append(f"No run has given a value for {listed(np.array(problem.schema.targets)[is_absent])}.")
    far = [
        f"Run {numbers[values == value][0]} gave {shown(name)} = {value:g}, which lies far from all other "
        "values. If it marks a failure, the result should be empty instead."
        for name, values in zip(problem.schema.targets, results.T, strict=True)
        for value in far_values(values)
    ]
    return doubts + far[:_MOST_NAMED]
