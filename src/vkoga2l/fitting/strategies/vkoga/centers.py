"""From selected centers to a candidate: refinement, and the coefficients."""

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.sizing import sized
from vkoga2l.fitting.strategies.vkoga.greedy import interpolant
from vkoga2l.fitting.strategies.vkoga.refinement.stage import refine
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.numerics.networks import DeepNetwork
from vkoga2l.settings.fit import Settings


def on_centers(
    learned: Hyperparameters,
    center_set: CenterSet,
    data: TrainingData,
    settings: Settings,
    runtime: Runtime,
    inverse_scales: torch.Tensor | None = None,
) -> Candidate:
    """Steps 3 and 4, on as many of the selected centers as are wanted."""

    is_deep = isinstance(learned.embedding.network, DeepNetwork)

    def points(size: int) -> InducingPoints:
        scales = None if inverse_scales is None else inverse_scales[:size]
        return InducingPoints(learned, center_set.centers[:size], scales)

    def unrefined(size: int) -> Candidate:
        return solve(points(size), center_set, data, settings, runtime)

    def refined(size: int) -> Candidate:
        moved = points(size)
        # With a center for every other row, moving them has nothing left to gain.
        if 2 * size < data.total and (not is_deep or settings.refines_deep_layer(data.fitting.total)):
            moved = refine(moved, data, settings, runtime)
        return solve(moved, center_set, data, settings, runtime)

    build = refined if settings.refines and data.validation.total else unrefined
    return sized(build, len(center_set), settings, nested=unrefined)


@torch.no_grad()
def solve(
    points: InducingPoints, center_set: CenterSet, data: TrainingData, settings: Settings, runtime: Runtime
) -> Candidate:
    """Step 4: interpolate at the centers, as the paper does, or fit all rows by least squares."""
    monitor, size = runtime.monitor, len(points.centers)
    # With every row a center, least squares could only change μ, and the marginal likelihood has chosen that.
    if not settings.least_squares.enabled or (size == data.total and data.plan.exact_gp):
        exact = interpolant(points.hyperparameters, center_set.first(size), data)
        monitor.retried("greedy", exact.retried_with)
        return Candidate.of(exact, data, center_set.stop)
    with monitor.stage("least_squares", data.total) as progress:
        sparse = SparsePosterior(points, data, settings, progress)
    monitor.retried("least_squares", sparse.retried_with)
    scalars = {"validation_mse": sparse.validation_mse, "regularization": sparse.noise}
    monitor.scalars({f"least_squares/{name}": value for name, value in scalars.items()}, size)
    return Candidate.of(sparse, data, center_set.stop)
