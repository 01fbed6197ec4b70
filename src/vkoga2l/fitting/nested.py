"""The leading member as a sequence of models on its first centers, for a run's curves."""

import torch

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.blending import Blend
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.greedy_pass import GreedyPass
from vkoga2l.fitting.least_squares import Candidate
from vkoga2l.numerics.expansion import Expansion


@torch.no_grad()
def nested_models(blend: Blend, greedy: GreedyPass, monitor: Monitor) -> Candidate | None:
    """Where every row is a center, the fit has no use for their order, so the greedy pass runs only here."""
    leader = blend.leader
    if leader.base_factors is not None or leader.member.branch.has_derivatives:
        return None  # The first centers of a correction, or without their gradients, are no model.
    if leader.member.nested:
        return leader.member.nested
    term, device = leader.member.term, blend.judged.x.device
    geometry = Geometry(term.embedding, term.kernel, term.regularization, leader.member.branch.structure).on(
        device
    )
    selection = greedy.run(geometry, blend.judged.of_targets(leader.targets), monitor)
    return Candidate(geometry, Expansion.interpolating(selection), float(leader.mse.mean()))
