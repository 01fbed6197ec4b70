"""Acquisitions: what a run at each of some rows is worth, as a cost that the search makes small.

Each is a function of a goal, which holds the predictive distribution, and autograd differentiates it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.pareto import Front, log_volume_gain

Acquisition = Callable[[Goal, Front, Tensor], Tensor]

# An optimum often lies on a limit or at the edge of the failures, and the improvement just beyond looks
# large. So the chances of meeting the limits and of success count with this power.
_CHANCE_POWER = 3
# Beyond this many nats, the cost grows only logarithmically, which keeps a descent's steps in proportion.
_HOPELESS = 20.0
_PENALTY = 100.0


def expected_improvement(goal: Goal, front: Front, x: Tensor, trust: float = 1.0) -> Tensor:
    """−log(expected gain in the front's volume · chance of meeting the limits · chance of success).

    For one cost, that gain is the improvement. While the front is empty, the chances alone count.
    The costs' deviations are divided by `trust`, and those of the limits by its fourth root.
    """
    means, deviations, log_chance = goal.outlook(x, trust**0.25)
    log_gain = _CHANCE_POWER * log_chance
    if len(front.costs):
        costs = slice(goal.count)
        log_gain = log_gain + log_volume_gain(
            front.boxes, means[:, costs], deviations[:, costs] / trust**0.75
        )
    if goal.success:
        log_gain = log_gain + _CHANCE_POWER * torch.special.log_ndtr(goal.success.margin(x))
    return _HOPELESS * torch.asinh(-log_gain / _HOPELESS)


def confidence_bound(goal: Goal, front: Front, x: Tensor, deviations: float = 1.0) -> Tensor:
    """The sum of the costs at so many `deviations` above their means, with a penalty for missed limits."""
    outlook = goal.outlook(x)
    bounds = outlook.means + deviations * outlook.deviations
    missed = goal.excess(bounds)
    if goal.success:
        missed = missed + (-goal.success.margin(x)).relu()
    return bounds[:, : goal.count].sum(1) + _PENALTY * missed
