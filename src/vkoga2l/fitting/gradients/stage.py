"""For each target that has gradients, members that use them. They compete with those that do not."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.blending import Offer
from vkoga2l.fitting.geometry import Geometry, initial_geometry
from vkoga2l.fitting.gradients.contradictions import contradicted
from vkoga2l.fitting.gradients.member import gradient_member
from vkoga2l.fitting.gradients.shape import GradientShape, Observed, learned_shape
from vkoga2l.fitting.gradients.starts import (
    Start,
    along_directions,
    along_inputs,
    as_learned,
    evened,
    roughened,
)
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.target_groups import of_targets
from vkoga2l.numerics.hermite import is_smooth_enough
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import concatenated
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import listed

# Gradients are reported if their model is this much worse than that of the values, and not all but exact.
_USELESS, _EXACT = 3.0, 1e-6
# Below this normalized MSE, the model of the values has found an A worth starting from.
_INFORMED = 0.1
# The likelihood sees too few gradients to learn the warps of more inputs.
_MOST_BENT_INPUTS = 10
# The values and derivatives of all members that are built for one target, beyond the first.
_JUDGED_NUMBERS = 12_000


@dataclass(frozen=True)
class GivenGradients:
    values: Tensor  # (rows, targets, d) in the fit's units, in the data set's order, with NaN for none.
    names: Mapping[tuple[int, int], str]


@torch.no_grad()
def gradient_offers(
    given: GivenGradients,
    targets: Tensor,
    split: Split,
    on_values: list[Offer],
    scaling: Scaling,
    settings: Settings,
    monitor: Monitor,
) -> Iterator[Offer]:
    with monitor.stage("gradients", len(targets)) as progress:
        for place, target in enumerate(targets.tolist()):
            own = of_targets(split, single := torch.tensor([place], device="cpu"))
            rows = concatenated([part.gathered(settings.validation.max_rows) for part in own.parts])
            assert rows.ids is not None
            gradients = given.values[rows.ids[:, 0].long().cpu(), target].to(rows.x.device)
            # Rows with gradients are the first to become centers.
            order = gradients.isnan().all(1).long().argsort(stable=True)
            observed = Observed(rows.take(order), gradients[order]).first(settings.greedy.max_centers)
            mse, modelled, geometry = _on_values_alone(on_values, place, observed.rows.x)
            nmse = mse / (float(rows.y.var()) or 1)
            wrong = contradicted(observed, modelled, nmse) & ~observed.gradients.isnan().all(0)
            names = [given.names.get((target, column), "") for column in range(len(wrong))]
            if bad := [name for name, flag in zip(names, wrong.tolist(), strict=True) if flag]:
                monitor.notice(
                    f"The values contradict {listed(bad)}, so they are unused. Check sign, units, order."
                )
            observed = Observed(observed.rows, observed.gradients.masked_fill(wrong, torch.nan))
            if not observed.gradients.isnan().all() and rows.y.any():
                judged = own.judged(settings.validation.max_rows)
                offers = [
                    Offer.of(single, gradient_member(shape, observed, judged, scaling), judged)
                    for shape in _shapes(observed, geometry if nmse < _INFORMED else None, settings)
                ]
                if min(float(offer.mse) for offer in offers) > _USELESS * mse + _EXACT and not bad:
                    monitor.notice(
                        f"The model is better without {listed([name for name in names if name])}. Check them."
                    )
                yield from offers
            progress(place + 1)


def _shapes(observed: Observed, learned: Geometry | None, settings: Settings) -> list[GradientShape]:
    """The likeliest, as many as there is time to judge by their held-out errors."""
    initial = initial_geometry(observed.rows, settings.metric, settings.warp, settings.kernel, 0.0)
    is_open = settings.kernel.family == "auto" or not is_smooth_enough(initial.radial)
    kernels = [Kernel("matern", 2), Kernel("gaussian")] if is_open else [initial.radial]
    u, warp = observed.rows.x, initial.embedding.warp
    bends = u.shape[1] <= _MOST_BENT_INPUTS
    starts: list[Start | None] = [along_inputs(observed.gradients, warp if bends else None)]
    if warp and not bends:
        starts.append(evened(u, observed.gradients, warp))
    if settings.metric.structure in ("auto", "full"):
        starts.append(along_directions(observed.gradients))
    if learned:
        starts.append(as_learned(learned.embedding.matrix, learned.embedding.warp))
    rough = Observed(observed.rows, roughened(observed.gradients))
    found = [learned_shape(rough, kernel, start) for start in starts if start for kernel in kernels]
    found.sort(key=lambda pair: pair[0])
    return [shape for _, shape in found[: max(1, _JUDGED_NUMBERS // int(observed.known.sum()))]]


def _on_values_alone(offers: list[Offer], place: int, u: Tensor) -> tuple[float, Tensor, Geometry]:
    """The best member's held-out MSE, its gradients at scaled inputs, and its geometry."""
    serving = [(offer, offer.targets.tolist().index(place)) for offer in offers if place in offer.targets]
    offer, output = min(serving, key=lambda pair: float(pair[0].mse[pair[1]]))
    branch = offer.member.branch
    gradients = branch.scaled_gradients(u.cpu())[:, output].to(u.device)
    return float(offer.mse[output]), gradients, Geometry.of(branch).on(u.device)
