"""The parts of the method that a user has replaced with their own code."""

from collections.abc import Callable
from typing import Any, NamedTuple


class UserParts(NamedTuple):
    """Each is None, or follows its contract in docs/guide/extend.md."""

    layer: Any = None  # An nn.Module, or a LayerFactory.
    kernel: Callable[..., Any] | None = None
    loss: Callable[..., Any] | None = None
    optimizer: Callable[..., Any] | None = None
    score: Callable[..., Any] | None = None


class LayerFactory(NamedTuple):
    """Builds a user's layer once the number of inputs is known."""

    build: Callable[[int], Any]


# The configuration key of each part.
PART_KEYS = dict(
    zip(UserParts._fields, ("layer", "kernel", "loss", "optimizer", "greedy.score"), strict=True)
)
