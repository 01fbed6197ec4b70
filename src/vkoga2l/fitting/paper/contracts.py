"""Checking a user's parts on a few rows, so that a mistake is named before any training."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.errors import UserPartError
from vkoga2l.numerics.networks import frozen_copy
from vkoga2l.numerics.user_kernel import UserKernel
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.user_parts import PART_KEYS
from vkoga2l.wording import first_line, listed

_CONTRACTS = {
    "layer": "map scaled inputs (rows, d) to finite numbers (rows, b)",
    "kernel": "map squared distances to finite values of the same shape, with φ(0) = 1",
    "loss": "map a kernel matrix (…, B, B) and targets (…, B, q) to a finite scalar that has a gradient",
    "score": "map the residuals' norms and the power function, each (rows,), to scores (rows,)",
}


def check_supplied(settings: Settings) -> None:
    """Refuse settings that speak of a user's part without its code, as a stored configuration does."""
    kinds = settings.layer.kind, settings.kernel.family, settings.loss.kind, settings.optimizer.kind
    for role, kind in zip(PART_KEYS, (*kinds, settings.greedy.score), strict=True):
        if kind == "user" and getattr(settings.parts, role) is None:
            raise UserPartError(f"the {role} is user-defined, so give its code as {role}=...")


def check_layer(layer: nn.Module, u: Tensor) -> int:
    """Returns b."""
    rows = u[:7]
    with _trying("layer", f"inputs {tuple(rows.shape)}"), torch.no_grad():
        module = frozen_copy(layer, u.device)
        z = module(rows)
        _require(_is_finite(z) and z.ndim == 2 and len(z) == len(rows) and z.shape[1] > 0, z)
        if not torch.allclose(module(rows[:1]), z[:1], rtol=1e-5, atol=1e-7):
            raise ValueError("what it gives for a row depends on the other rows, or is random")
    return z.shape[1]


def check_kernel(function: Callable[[Tensor], Tensor]) -> UserKernel:
    squared = torch.linspace(0, 2, 12, dtype=torch.float64, device="cpu").view(1, 3, 4)
    with _trying("kernel", f"squared distances {tuple(squared.shape)}"):
        values = _on_cpu(function)(squared.clone())
        _require(_is_finite(values) and values.shape == squared.shape, values)
        if abs((at_zero := float(values[0, 0, 0])) - 1) > 1e-4:
            raise ValueError(f"it has φ(0) = {at_zero:g}")
        UserKernel(function=_on_cpu(function)).evaluate_with_slope_(squared)
    return UserKernel(function=function)


def check_loss(loss: Callable[[Tensor, Tensor], Tensor], y: Tensor) -> None:
    y = y[None].cpu()
    matrix = (torch.eye(y.shape[1], dtype=y.dtype, device="cpu")[None] + 0.5).requires_grad_()
    with _trying("loss", f"a matrix {tuple(matrix.shape)} and targets {tuple(y.shape)}"), torch.enable_grad():
        value = _on_cpu(loss)(matrix, y)
        _require(_is_finite(value) and value.ndim == 0, value)
        if not value.requires_grad:
            raise ValueError("its value does not depend on the matrix through torch operations")


def check_score(settings: Settings) -> None:
    if (score := settings.parts.score) is None:
        return
    norms = torch.linspace(0.1, 0.9, 5, dtype=torch.float64, device="cpu")
    with _trying("score", "two tensors (5,)"):
        scores = score(norms, norms.flip(0))
        _require(_is_finite(scores) and scores.shape == norms.shape, scores)


def check_whole_model(module: nn.Module) -> None:
    """Refuse a module that trains parameters which the greedy model would leave out."""
    known = ("layer.", "radial_function.", "loss.", "log_ratio")
    if others := [
        name
        for name, values in module.named_parameters()
        if values.requires_grad and not name.startswith(known)
    ]:
        raise UserPartError(
            f"the module trains {listed(others, 3)}, which the greedy model would leave out. "
            "Give a network to RippaModule as layer=, and parameters of a penalty as part of loss="
        )


@contextmanager
def _trying(role: str, given: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A user's code can fail in any way.
        raise UserPartError(
            f"the {role} must {_CONTRACTS[role]}, but for {given}: {first_line(error)}"
        ) from error


def _on_cpu(part: Any) -> Any:
    return frozen_copy(part, "cpu") if isinstance(part, nn.Module) else part


def _is_finite(result: Any) -> bool:
    return isinstance(result, Tensor) and bool(result.isfinite().all())


def _require(is_right: bool, result: Any) -> None:
    if is_right:
        return
    if not isinstance(result, Tensor):
        raise ValueError(f"it gave a {type(result).__name__}")
    raise ValueError(
        f"it gave the shape {tuple(result.shape)}" if _is_finite(result) else "it gave NaN or infinity"
    )
