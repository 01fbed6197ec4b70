"""Refining the centers, A and the warps by variable projection, as a second Lightning stage."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.engine.batches import Batch, Batches, sampled
from vkoga2l.engine.optimizer import decaying_adam
from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.stage_module import WATCHED, StageModule, StepProgress
from vkoga2l.fitting.first_layer import FirstLayer
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import LeastSquares, Split
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.projection import projected_loss
from vkoga2l.settings.fit import RefineSettings

# Multiples of refine.learning_rate. A center's is in units of the rows' spread along A's first direction.
_PACES = {"moves": 4.0, "layer.change": 2.0, "layer.gain": 0.6, "layer.scales": 0.6, "layer.bends": 1.0}
# λ counts as noise all that a batch could not resolve, so in full it would hold the centers back.
_PENALTY_SHARE = 0.3
# float32 serves while its rounding, magnified by the coefficients, stays this far below the errors.
_ROUNDING_SHARE = 0.05


class RefineModule(StageModule):
    anchors: Tensor
    remainder: Tensor
    unit: Tensor

    def __init__(
        self,
        start: Geometry,
        centers: Tensor,
        split: Split,
        settings: RefineSettings,
        solver: LeastSquares,
        runtime: Runtime,
    ) -> None:
        super().__init__()
        self.settings, self.runtime, self.split = settings, runtime, split.for_trials(len(centers))
        self.solver = solver
        self.sample_rows = min(settings.sample_rows(len(centers)), split.fitting.total)
        share = _PENALTY_SHARE * self.sample_rows / split.fitting.total
        self.penalty = max(share * solver.greedy.penalty(start.regularization), LEAST_REGULARIZATION)

        self.start, centers = _aligned(start, centers)
        matrix, projection = self.start.embedding.matrix, self.start.embedding.projection
        inputs = matrix.shape[1]
        pace = min(inputs**-0.5, 4 / inputs)
        self.layer = FirstLayer(self.start.embedding, start.structure, learn_scales=True, pace=pace)

        # Centers are pinned to points of input space, so that they move along when A changes.
        self.register_buffer("anchors", centers @ torch.linalg.pinv(projection, rtol=1e-6))
        self.register_buffer("remainder", centers - self.anchors @ projection)
        self.register_buffer("unit", matrix.norm(dim=1).max() / inputs**0.5)
        self.moves = nn.Parameter(torch.zeros_like(centers))

    def forward(self) -> tuple[Geometry, Tensor]:
        embedding = self.layer()
        centers = self.anchors @ embedding.projection + self.remainder + self.unit * self.moves
        return replace(self.start, embedding=embedding), centers

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        (u, y, *_), (geometry, centers) = batch, self()
        dtype = torch.float32 if self.reviewed["float32"] else torch.float64
        z = geometry.embedding(u)
        loss = projected_loss(geometry.radial, z, y, centers, self.penalty, self.runtime.world, dtype)
        # Dividing by the value gives the gradient of the logarithm.
        return loss / (loss.detach() + NEGLIGIBLE)

    def on_train_epoch_end(self) -> None:
        self.log(WATCHED, self.review(self.current_epoch + 1), logger=False)

    @torch.no_grad()
    def review(self, epoch: int) -> float:
        """Measure the validation error, and remember the parameters if they are the best so far."""
        geometry, centers = self()
        trial = self.solver.fit(geometry, centers, self.split)
        reach = 1 + float(centers.square().sum(1).median())
        rounding = torch.finfo(torch.float32).eps * reach * float(trial.expansion.coefficients.norm())
        self.reviewed["float32"] = self.settings.float32 and rounding < _ROUNDING_SHARE * trial.error**0.5
        self.remember_if_best(trial.error, epoch)
        self.runtime.monitor.scalars({"refine/validation_mse": trial.error}, epoch)
        return trial.error

    def configure_optimizers(self) -> Any:
        rate = self.settings.learning_rate
        groups = [{"params": [value], "lr": rate * _PACES[name]} for name, value in self.named_parameters()]
        return decaying_adam(groups, rate, int(self.trainer.estimated_stepping_batches))


def refine(
    geometry: Geometry,
    centers: Tensor,
    split: Split,
    schedule: RefineSettings,
    solver: LeastSquares,
    seed: int,
    runtime: Runtime,
) -> tuple[Geometry, Tensor] | None:
    """The best geometry and centers on validation, or None if that is what was given."""
    module = RefineModule(geometry, centers, split, schedule, solver, runtime)
    module.review(0)
    batches = Batches(*sampled(split.fitting, module.sample_rows, schedule.steps_per_epoch, seed))
    callbacks = [StepProgress(runtime.monitor, "refine")]
    runtime.train(f"refine-{len(centers)}", module, batches, schedule.epochs, schedule.patience, callbacks)
    if module.reviewed["best_epoch"] == 0:
        return None
    module.to(runtime.device).restore_best()
    with torch.no_grad():
        refined, centers = module()
    return refined.on(runtime.device), centers


def _aligned(geometry: Geometry, centers: Tensor) -> tuple[Geometry, Tensor]:
    """The same model with A = Σ Vᵀ, where each row has a size of its own to move in proportion to."""
    if geometry.structure not in ("full", "rectangular"):
        return geometry, centers
    rotation = torch.linalg.svd(geometry.embedding.matrix, full_matrices=False).U
    embedding = replace(geometry.embedding, matrix=rotation.T @ geometry.embedding.matrix)
    return replace(geometry, embedding=embedding), centers @ rotation
