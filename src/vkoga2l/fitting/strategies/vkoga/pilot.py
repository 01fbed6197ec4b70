"""A starting A for many inputs.

Among hundreds of inputs all rows of a batch are about equally far apart, and the Rippa loss finds
little but the linear trend. A small network sees all rows cheaply, and the directions along which its
gradient lies are a start from which the loss can go on.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from vkoga2l.engine.batches import Draws
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.optimizer import decaying_adam
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.spectrum import Spectrum
from vkoga2l.settings.fit import Settings

_HIDDEN = 64
_BATCH = 512
_RATE = 0.02
_WEIGHT_DECAY = 1.0
_GRADIENT_ROWS = 4096


def pilot_directions(rows: Rows, settings: Settings, monitor: Monitor) -> Tensor | None:
    """An A along the network's gradients, if A is free and there are enough inputs."""
    pilot = settings.pilot
    if not pilot.enabled or rows.x.shape[1] < pilot.min_inputs or settings.layer.kind == "user":
        return None
    start = Hyperparameters.initial(rows, settings)
    if start.structure not in ("full", "rectangular"):
        return None
    weights = _train(rows, pilot.steps, settings.seed, monitor)
    x = rows.gathered(_GRADIENT_ROWS).x.float().requires_grad_()
    outputs = _network(weights, x).sum(0)
    gradients = torch.cat([torch.autograd.grad(output, x, retain_graph=True)[0] for output in outputs])
    identity = start.embedding.matrix
    leading = Spectrum.of(gradients.to(identity.dtype)).leading(len(identity))
    if leading.shape != identity.shape or not leading.norm() > 0:
        return None
    # As large as εI would be, so that distances start near ε.
    return leading * (float(identity[0, 0]) * identity.shape[1] ** 0.5 / leading.norm())


def _network(weights: list[Tensor], x: Tensor) -> Tensor:
    for layer in range(0, len(weights), 2):
        x = torch.addmm(weights[layer + 1], silu(x) if layer else x, weights[layer])
    return x


def _train(rows: Rows, steps: int, seed: int, monitor: Monitor) -> list[Tensor]:
    generator = np.random.default_rng(seed)
    sizes = [rows.x.shape[1], _HIDDEN, _HIDDEN, rows.y.shape[1]]
    weights = [
        torch.tensor(values, dtype=torch.float32, device=rows.x.device, requires_grad=True)
        for inputs, outputs in pairwise(sizes)
        for values in (generator.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs))
    ]
    # The first layer adds up many inputs, so each of its weights must move less.
    first = {"params": weights[:1], "lr": _RATE * 4 / sizes[0] ** 0.5, "weight_decay": _WEIGHT_DECAY}
    schedule = decaying_adam(
        [{**first, "decoupled_weight_decay": True}, {"params": weights[1:]}], _RATE, steps
    )
    optimizer, scheduler = schedule["optimizer"], schedule["lr_scheduler"]["scheduler"]
    size = min(_BATCH, rows.total)
    with monitor.stage("pilot", steps) as progress:
        for step, ids in enumerate(Draws(rows, (size,), steps, seed), 1):
            batch = rows.take(ids)
            errors = _network(weights, batch.x.float()) - batch.y.float()
            loss = batch.weighted(errors).square().sum() / (size * sizes[-1])
            for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
                weight.grad = rows.world.sum_(gradient.contiguous())
            optimizer.step()
            scheduler.step()
            progress(step)
            if step % 50 == 0:
                monitor.scalars({"pilot/loss": float(rows.world.sum_(loss.detach()))}, step)
    return weights
