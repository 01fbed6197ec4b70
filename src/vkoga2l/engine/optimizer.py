"""Adam, with the learning-rate schedule that both Lightning stages share."""

import math
from collections.abc import Iterable
from typing import Any

import torch

_WARM_UP_SHARE = 0.05


def adam(parameters: Iterable[Any], rate: float) -> torch.optim.Adam:
    """Adam at a constant learning rate."""
    # The fused form is one call instead of a dozen, which is most of what a small step costs.
    return torch.optim.Adam(parameters, lr=rate, fused=True)


def decaying_adam(parameters: Iterable[Any], rate: float, steps: int) -> Any:
    """Adam with a short warm-up, then a cosine decay to zero. Its short memories suit a few hundred steps."""
    optimizer = torch.optim.Adam(parameters, lr=rate, betas=(0.8, 0.95), fused=True)

    def factor(step: int) -> float:
        return (
            min(1, (step + 1) / (_WARM_UP_SHARE * steps + 1))
            * (1 + math.cos(math.pi * step / (steps + 1)))
            / 2
        )

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
