"""The two-layer VKOGA of Wenzel, Marchetti and Perracchione (2024), from top to bottom.

1. Learn A from the Rippa loss of mini-batches.       learn_metric
2. Select centers greedily when that training ends.   GreedyCallback
3. Refine the centers and A (method=auto only).       refine
4. Solve for the coefficients.                        solve
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from vkoga2l.compat.kernel_trials import kernel_by_trial
from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.side_runtime import for_next_targets
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.errors import InputError
from vkoga2l.fitting.assembly import assemble
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.heuristics import Heuristic
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.selection import score_table, select
from vkoga2l.fitting.sizing import sized
from vkoga2l.fitting.strategies.vkoga.curves import log_hyperparameters
from vkoga2l.fitting.strategies.vkoga.data_module import TensorDataModule
from vkoga2l.fitting.strategies.vkoga.extension import extendable, extended_scales, saved_centers
from vkoga2l.fitting.strategies.vkoga.greedy import interpolant, select_centers
from vkoga2l.fitting.strategies.vkoga.pilot import with_pilot_directions
from vkoga2l.fitting.strategies.vkoga.refinement.stage import refine
from vkoga2l.fitting.strategies.vkoga.rippa_module import RippaModule
from vkoga2l.fitting.target_sets import correlated_sets
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.greedy import Selection
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import Options, paper_settings
from vkoga2l.surrogate import Surrogate

# Below this normalized score, an earlier candidate leaves refinement nothing worth its time.
_SETTLED = 1e-7


def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """One candidate for each set of targets that share A and the centers."""
    if not data.plan.vkoga:
        return []
    everyone, candidates = torch.arange(len(data.targets), device="cpu"), []
    best = score_table(earlier, data).amin(0) if earlier else everyone + torch.inf
    for columns in [everyone] if settings.targets.sharing == "all" else correlated_sets(data.fitting):
        part = data.of_columns(columns)
        if best[columns].max() > _SETTLED * part.variance or not Heuristic.SETTLED.is_on:
            candidates.append(two_layer_vkoga(part, settings, for_next_targets(runtime)))
    return candidates


def two_layer_vkoga(data: TrainingData, settings: Settings, runtime: Runtime) -> Candidate:
    """All four steps. A model from init_from gives A and the first centers instead of step 1."""
    if saved := extendable(data, settings):
        learned, given = Hyperparameters.of(saved).on(runtime.device), saved_centers(saved, settings, runtime)
        selection = select_centers(learned, data.fitting, settings, runtime.monitor, given)
    else:
        learned, selection = learn_metric(data, settings, runtime)
    return on_centers(learned, selection, data, settings, runtime, extended_scales(saved, selection))


def learn_metric(
    data: TrainingData, settings: Settings, runtime: Runtime
) -> tuple[Hyperparameters, Selection]:
    """Step 1: train a RippaModule. Returns what it learned, and the centers that its hook selected."""
    rows, rippa, monitor = data.fitting, settings.rippa, runtime.monitor
    start = with_pilot_directions(Hyperparameters.initial(rows, settings), rows, settings, monitor)
    # Epoch 0, unless a search has logged its kernels already.
    step = max(monitor.history["rippa/regularization"], default=-1) + 1
    log_hyperparameters(monitor, start.embedding.matrix, start.embedding.warp, start.regularization, step)

    module, batches = (
        RippaModule(settings, _start=start),
        TensorDataModule(rows, None, settings, _monitor=monitor),
    )
    hook = GreedyCallback(settings, _adjust=partial(kernel_by_trial, data=data, settings=settings))
    is_free = start.structure != "fixed" or start.embedding.warp or rippa.learn_regularization
    epochs, callbacks = rippa.epochs if is_free else 0, [StepProgress(monitor, "rippa"), hook]
    runtime.train("rippa", module, batches, epochs, rippa.patience, callbacks, rippa.tolerance)
    return hook.hyperparameters, hook.selection


class GreedyCallback(Callback):
    """Step 2: runs VKOGA with a RippaModule's A when its training ends. `model` is the result.

    `options` are configuration keys that differ from method=paper, as in {"greedy.max_centers": 200}.
    """

    def __init__(
        self, options: Options = None, *, _adjust: Callable[[Hyperparameters], Hyperparameters] | None = None
    ) -> None:
        self.settings, self._adjust = paper_settings(options), _adjust
        self._model: Surrogate | None = None

    # Unlike on_train_end, this also runs when there was no epoch to do.
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, RippaModule):
            raise InputError("GreedyCallback needs the A of a RippaModule")
        pl_module.restore_best()
        learned = pl_module.hyperparameters()
        self.hyperparameters = self._adjust(learned) if self._adjust else learned
        self.selection = select_centers(
            self.hyperparameters, pl_module.rows, self.settings, pl_module.monitor
        )
        self._batches, self._model = trainer.datamodule, None  # type: ignore[attr-defined]

    @property
    def model(self) -> Surrogate:
        """As from `vkoga2l.load`: it predicts in the units of y, saves and exports."""
        if not hasattr(self, "selection"):
            raise InputError("GreedyCallback has a model only after trainer.fit")
        if self._model is None:
            data, settings = self._batches.data, self.settings
            runtime = Runtime(self.selection.centers.device, monitor=self._batches.monitor)
            candidate = on_centers(self.hyperparameters, self.selection, data, settings, runtime)
            self._model = Surrogate(assemble([select([candidate], data, settings)], data, settings)[0])
        return self._model


def on_centers(
    learned: Hyperparameters,
    selection: Selection,
    data: TrainingData,
    settings: Settings,
    runtime: Runtime,
    inverse_scales: torch.Tensor | None = None,
) -> Candidate:
    """Steps 3 and 4, on as many of the selected centers as are wanted."""

    def points(size: int) -> InducingPoints:
        scales = None if inverse_scales is None else inverse_scales[:size]
        return InducingPoints(learned, selection.centers[:size], scales)

    def unrefined(size: int) -> Candidate:
        return solve(points(size), selection, data, settings, runtime)

    def refined(size: int) -> Candidate:
        # With a center for every other row, moving them has nothing left to gain.
        moved = refine(points(size), data, settings, runtime) if 2 * size < data.total else points(size)
        return solve(moved, selection, data, settings, runtime)

    build = refined if settings.refines and data.validation.total else unrefined
    return sized(build, len(selection), settings, nested=unrefined)


@torch.no_grad()
def solve(
    points: InducingPoints, selection: Selection, data: TrainingData, settings: Settings, runtime: Runtime
) -> Candidate:
    """Step 4: interpolate at the centers, as the paper does, or fit all rows by least squares."""
    monitor, size = runtime.monitor, len(points.centers)
    # With every row a center, least squares could only change μ, and the marginal likelihood has chosen that.
    if not settings.least_squares.enabled or (size == data.total and settings.are_few(size)):
        exact = interpolant(points.hyperparameters, selection.first(size), data)
        monitor.retried("greedy", exact.retried_with)
        return Candidate.of(exact, data, selection.stop)
    with monitor.stage("least_squares", data.total) as progress:
        sparse = SparsePosterior(points, data, settings, progress)
    monitor.retried("least_squares", sparse.retried_with)
    scalars = {"validation_mse": sparse.validation_mse, "regularization": sparse.noise}
    monitor.scalars({f"least_squares/{name}": value for name, value in scalars.items()}, size)
    return Candidate.of(sparse, data, selection.stop)
