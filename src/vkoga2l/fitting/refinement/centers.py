"""What refinement moves, however it finds the coefficients."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.optimizer import decaying_adam
from vkoga2l.engine.stage_module import WATCHED, StageModule
from vkoga2l.fitting.first_layer import FirstLayer
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.settings.fit import RefineSettings

# float32 serves while its rounding, magnified by the coefficients, stays this far below the errors.
_ROUNDING_SHARE = 0.05


class MovingCenters(StageModule):
    """The centers, A and the warps as parameters. A subclass adds the step and the validation error."""

    anchors: Tensor
    remainder: Tensor
    unit: Tensor
    # Multiples of refine.learning_rate. A center's is in units of the rows' spread along A's first direction.
    paces: dict[str, float]

    def __init__(self, start: Geometry, centers: Tensor, settings: RefineSettings, monitor: Monitor) -> None:
        super().__init__()
        self.start, self.settings, self.monitor = start, settings, monitor
        matrix, projection = start.embedding.matrix, start.embedding.projection
        inputs = matrix.shape[1]
        pace = min(inputs**-0.5, 4 / inputs)
        self.layer = FirstLayer(start.embedding, start.structure, learn_scales=True, pace=pace)

        # Centers are pinned to points of input space, so that they move along when A changes.
        self.register_buffer("anchors", centers @ torch.linalg.pinv(projection, rtol=1e-6))
        self.register_buffer("remainder", centers - self.anchors @ projection)
        self.register_buffer("unit", matrix.norm(dim=1).max() / inputs**0.5)
        self.moves = nn.Parameter(torch.zeros_like(centers))

    def forward(self) -> tuple[Geometry, Tensor]:
        embedding = self.layer()
        centers = self.anchors @ embedding.projection + self.remainder + self.unit * self.moves
        return replace(self.start, embedding=embedding), centers

    def widths(self) -> Tensor | None:
        return None

    def validation_error(self) -> float:
        raise NotImplementedError

    def on_train_epoch_end(self) -> None:
        with torch.no_grad():
            error = self.validation_error()
        self.review(error, self.current_epoch + 1)
        self.log(WATCHED, error, logger=False)

    def review(self, error: float, epoch: int) -> None:
        self.remember_if_best(error, epoch)
        self.monitor.scalars({"refine/validation_mse": error}, epoch)

    def choose_precision(self, centers: Tensor, coefficients: Tensor, error: float) -> None:
        reach = 1 + float(centers.square().sum(1).median())
        rounding = torch.finfo(torch.float32).eps * reach * float(coefficients.norm())
        self.reviewed["float32"] = self.settings.float32 and rounding < _ROUNDING_SHARE * error**0.5

    @property
    def step_dtype(self) -> torch.dtype:
        return torch.float32 if self.reviewed["float32"] else torch.float64

    def parameter_groups(self) -> dict[str, dict[str, Any]]:
        rate = self.settings.learning_rate
        return {
            name: {"params": [own], "lr": rate * self.paces[name]} for name, own in self.named_parameters()
        }

    def configure_optimizers(self) -> Any:
        steps = int(self.trainer.estimated_stepping_batches)
        return decaying_adam(self.parameter_groups().values(), self.settings.learning_rate, steps)


def aligned(geometry: Geometry, centers: Tensor) -> tuple[Geometry, Tensor]:
    """The same model with A = Σ Vᵀ, where each row has a size of its own to move in proportion to."""
    if geometry.structure not in ("full", "rectangular"):
        return geometry, centers
    rotation = torch.linalg.svd(geometry.embedding.matrix, full_matrices=False).U
    embedding = replace(geometry.embedding, matrix=rotation.T @ geometry.embedding.matrix)
    return replace(geometry, embedding=embedding), centers @ rotation
