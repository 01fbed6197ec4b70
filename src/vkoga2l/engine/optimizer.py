"""The optimizers of the Lightning stages, and the learning-rate schedule that they share."""

import inspect
import math
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule

from vkoga2l.engine.batches import Batches
from vkoga2l.engine.soap import Soap
from vkoga2l.errors import UserPartError
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import first_line

_WARM_UP_SHARE = 0.05
# Short memories suit a few hundred steps.
_SHORT_MEMORIES = (0.8, 0.95)


def optimizer_for(module: LightningModule, settings: Settings) -> Any:
    """The chosen optimizer of the first layer, as `configure_optimizers` returns it."""
    rippa, trainer = settings.rippa, module.trainer
    if not (parameters := [values for values in module.parameters() if values.requires_grad]):
        return None
    decays = rippa.decay and trainer.max_epochs
    optimizer: torch.optim.Optimizer
    if settings.optimizer.kind == "user":
        optimizer = _users_optimizer(settings.parts.optimizer, parameters, rippa.learning_rate)
    elif settings.optimizer.kind == "soap":
        groups: list[dict[str, Any]] = [{"params": [values for values in parameters if values.ndim]}]
        # λ, the one scalar, has orders of magnitude to cover.
        groups.append(
            {"params": [values for values in parameters if not values.ndim], "lr": 2 * rippa.learning_rate}
        )
        optimizer = Soap(groups, rippa.learning_rate)
    elif settings.optimizer.kind == "sgd":
        optimizer = torch.optim.SGD(parameters, rippa.learning_rate)
    else:
        # The fused form is one call instead of a dozen, which is most of what a small step costs.
        betas = _SHORT_MEMORIES if decays else (0.9, 0.999)
        optimizer = torch.optim.Adam(parameters, rippa.learning_rate, betas, fused=True)
    if not decays:
        return optimizer
    steps, batches = trainer.estimated_stepping_batches, trainer.datamodule  # type: ignore[attr-defined]
    if isinstance(batches, Batches) and trainer.max_epochs and trainer.max_epochs > 0:
        steps *= batches.relative_steps(trainer.max_epochs)
    return with_decay(optimizer, round(steps))


def decaying_adam(parameters: Iterable[Any], rate: float, steps: int) -> Any:
    return with_decay(torch.optim.Adam(parameters, rate, _SHORT_MEMORIES, fused=True), steps)


def with_decay(optimizer: torch.optim.Optimizer, steps: int) -> Any:
    """The optimizer with a short warm-up, and then a cosine decay to zero."""

    def factor(step: int) -> float:
        return (
            min(1, (step + 1) / (_WARM_UP_SHARE * steps + 1))
            * (1 + math.cos(math.pi * step / (steps + 1)))
            / 2
        )

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def _users_optimizer(make: Any, parameters: list[Any], rate: float) -> torch.optim.Optimizer:
    """It gets rippa.learning_rate if it takes an `lr`, and has not been given one."""
    try:
        lacks_rate = "lr" in inspect.signature(make).parameters and "lr" not in getattr(make, "keywords", {})
        optimizer = make(parameters, lr=rate) if lacks_rate else make(parameters)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"it gave a {type(optimizer).__name__}")
    except Exception as error:  # A user's code can fail in any way.
        raise UserPartError(
            f"the optimizer must map parameters to a torch optimizer: {first_line(error)}"
        ) from error
    return optimizer
