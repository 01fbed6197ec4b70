"""Rows shared out over processes. A single process is a world of size one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    """Every rank must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def stack(self, tensor: Tensor) -> Tensor:
        """Every rank's tensor, along a new first axis."""
        if self.size == 1:
            return tensor[None]
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        dist.all_gather(parts, tensor)
        return torch.stack(parts)

    def broadcast_(self, tensor: Tensor, source: int) -> Tensor:
        if self.size > 1:
            dist.broadcast(tensor, source)
        return tensor

    def from_first(self, value: T) -> T:
        """Rank 0's value of a plain Python object."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box)
        return box[0]


ALONE = World()


@dataclass(frozen=True)
class Rows:
    """This rank's run of a table: rows `start` to `start + len(x)` out of `total`."""

    x: Tensor
    y: Tensor
    start: int
    total: int
    world: World

    @classmethod
    def whole(cls, x: Tensor, y: Tensor) -> "Rows":
        return cls(x, y, 0, len(x), ALONE)

    @classmethod
    def joined(cls, x: Tensor, y: Tensor, world: World) -> "Rows":
        """The table made of every rank's rows, in rank order."""
        counts = world.stack(torch.tensor(len(x), device=x.device)).tolist()
        return cls(x, y, sum(counts[: world.rank]), sum(counts), world)

    @classmethod
    def share_of(cls, x: Tensor, y: Tensor, world: World, device: torch.device) -> "Rows":
        """This rank's even share of a table that every rank has, keeping no reference to the rest."""
        start, stop = (len(x) * rank // world.size for rank in (world.rank, world.rank + 1))
        x_own, y_own = (part[start:stop].to(device, copy=world.size > 1) for part in (x, y))
        return cls(x_own, y_own, start, len(x), world)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        return replace(self, x=function(self.x))

    def owns(self, ids: Tensor) -> Tensor:
        return (ids >= self.start) & (ids < self.start + len(self.x))

    def own(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the numbered rows that this rank holds."""
        local = ids[self.owns(ids)] - self.start
        return self.x[local], self.y[local]

    def fetch(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """The numbered rows, on every rank."""
        if self.world.size == 1:
            return self.x[ids], self.y[ids]
        widths = [self.x.shape[1], self.y.shape[1]]
        packed = self.x.new_zeros(*ids.shape, sum(widths))
        packed[self.owns(ids)] = torch.cat(self.own(ids), 1)
        x, y = self.world.sum_(packed).split(widths, -1)
        return x.contiguous(), y.contiguous()

    def spaced_ids(self, most: int) -> Tensor:
        """At most `most` evenly spaced row numbers: a fair sample, as the rows are shuffled."""
        count = min(most, self.total)
        return torch.arange(count, device=self.x.device) * self.total // max(count, 1)

    def sample(self, most: int) -> "Rows":
        return self if self.total <= most else Rows.joined(*self.own(self.spaced_ids(most)), self.world)

    def gathered(self, most: int) -> "Rows":
        """A sample that every rank holds whole."""
        return Rows.whole(*self.fetch(self.spaced_ids(most)))
