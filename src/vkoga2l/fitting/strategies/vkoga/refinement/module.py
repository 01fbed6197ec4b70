"""What refinement moves, however it finds the coefficients."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.optimizer import decaying_adam, with_decay
from vkoga2l.engine.soap import Soap
from vkoga2l.engine.stage_module import WATCHED, StageModule
from vkoga2l.fitting.layers.deep import TrainableNetwork
from vkoga2l.fitting.layers.first_layer import ReadableTensor
from vkoga2l.fitting.layers.linear import LinearLayer
from vkoga2l.fitting.posteriors.sparse import InducingPoints
from vkoga2l.numerics.networks import DeepNetwork
from vkoga2l.settings.fit import RefineSettings

# float32 serves while its rounding, magnified by the coefficients, stays this far below the errors.
_ROUNDING_SHARE = 0.05
# A deep layer moves at this multiple of refine.learning_rate. All else then moves at this share of its rate.
_NETWORK_RATE, _SHARE_BESIDE_A_NETWORK = 0.16, 0.3


class RefinementModule(StageModule):
    """The centers and the first layer as parameters. A subclass adds the step and the validation error."""

    anchors: Tensor
    remainder: Tensor
    unit: Tensor
    # Multiples of refine.learning_rate. A center's is in units of the rows' spread along A's first direction.
    rate_factors: dict[str, float]

    def __init__(self, points: InducingPoints, settings: RefineSettings, monitor: Monitor) -> None:
        super().__init__()
        self.start, self.settings, self.monitor = points.hyperparameters, settings, monitor
        embedding, centers = self.start.embedding, points.centers
        inputs = embedding.matrix.shape[1]
        self.layer = LinearLayer(embedding, self.start.structure, True, min(inputs**-0.5, 4 / inputs))

        # Centers are pinned to points of input space, so that they move along when A changes.
        self.register_buffer("anchors", centers @ torch.linalg.pinv(embedding.projection, rtol=1e-6))
        self.register_buffer("remainder", centers - self.anchors @ embedding.projection)
        self.register_buffer("unit", embedding.matrix.norm(dim=1).max() / inputs**0.5)
        self.moves = nn.Parameter(torch.zeros_like(centers))
        network = embedding.network
        self.deep = TrainableNetwork.of(network) if isinstance(network, DeepNetwork) else None

    @property
    def A(self) -> Tensor:
        return self.layer.A.as_subclass(ReadableTensor)

    def forward(self) -> InducingPoints:
        embedding = self.layer.embedding()
        if self.deep:
            # A step needs the form that has gradients.
            network: Any = self.deep if torch.is_grad_enabled() else self.deep.trained()
            embedding = replace(embedding, network=network)
        centers = self.anchors @ embedding.projection + self.remainder + self.unit * self.moves
        return InducingPoints(replace(self.start, embedding=embedding), centers)

    def validation_error(self) -> float:
        raise NotImplementedError

    def on_train_epoch_end(self) -> None:
        with torch.no_grad():
            error = self.validation_error()
        self.review(error, self.current_epoch + 1)
        self.log_dict({WATCHED: error, "refine/validation_mse": error}, logger=False)

    def review(self, error: float, epoch: int) -> None:
        """Log an epoch's validation error, and keep its parameters if it is the best."""
        self.remember_if_best(error, epoch)
        self.monitor.scalars({"refine/validation_mse": error}, epoch)

    def choose_precision(self, centers: Tensor, coefficients: Tensor, error: float) -> None:
        """Set `step_dtype` for a model with this MSE."""
        reach = 1 + float(centers.square().sum(1).median())
        rounding = torch.finfo(torch.float32).eps * reach * float(coefficients.norm())
        self.reviewed["float32"] = self.settings.float32 and rounding < _ROUNDING_SHARE * error**0.5

    @property
    def step_dtype(self) -> torch.dtype:
        return torch.float32 if self.reviewed["float32"] else torch.float64

    def configure_optimizers(self) -> Any:
        rate, steps = self.settings.learning_rate, int(self.trainer.estimated_stepping_batches)
        named = [(name, values) for name, values in self.named_parameters() if not name.startswith("deep.")]
        groups: list[dict[str, Any]] = [
            {"params": [one], "lr": rate * self.rate_factors[name]} for name, one in named
        ]
        if self.deep is None:
            return decaying_adam(groups, rate, steps)
        groups = [group | {"lr": _SHARE_BESIDE_A_NETWORK * group["lr"], "rotates": False} for group in groups]
        groups.append({"params": list(self.deep.parameters()), "lr": _NETWORK_RATE * rate})
        return with_decay(Soap(groups, rate, (0.85, 0.95)), steps)


def aligned(points: InducingPoints, shortest: float = 0.0) -> InducingPoints:
    """The same model with A = Σ Vᵀ, where each row has a size of its own to move in proportion to.

    Rows below the share `shortest` of the longest are then lengthened to that, which changes the model.
    """
    learned = points.hyperparameters
    if learned.structure not in ("full", "rectangular"):
        return points
    rotation = torch.linalg.svd(learned.embedding.matrix, full_matrices=False).U
    sizes = (matrix := rotation.T @ learned.embedding.matrix).norm(dim=1)
    factors = (shortest * sizes.max() / sizes).nan_to_num(1).clamp(1, 1e6)
    embedding = replace(learned.embedding, matrix=matrix * factors[:, None])
    return InducingPoints(replace(learned, embedding=embedding), points.centers @ rotation * factors)
