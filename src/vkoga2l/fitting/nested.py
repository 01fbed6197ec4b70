"""The leading member as a sequence of models on its first centers, for a run's curves."""

import torch

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.blending import Blend
from vkoga2l.fitting.greedy_pass import GreedyPass
from vkoga2l.fitting.least_squares import Candidate
from vkoga2l.numerics.expansion import Expansion


@torch.no_grad()
def nested_models(blend: Blend, greedy: GreedyPass, monitor: Monitor) -> Candidate:
    """Where every row is a center, the fit has no use for their order, so the greedy pass runs only here."""
    leader = blend.leader
    if leader.member.nested:
        return leader.member.nested
    assert leader.shape
    selection = greedy.run(leader.shape.geometry, blend.judged.of_targets(leader.targets), monitor)
    return Candidate(leader.shape.geometry, Expansion.interpolating(selection), float(leader.mse.mean()))
