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
        """The sum over the ranks, in place."""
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
        """The tensor of the rank `source`, in place."""
        if self.size > 1:
            dist.broadcast(tensor, source)
        return tensor

    def from_every(self, value: T) -> list[T]:
        """Each rank's value of a plain Python object."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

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
    weights: Tensor | None = None  # (rows, 1), with a mean of one over the table.
    groups: Tensor | None = None  # (rows, 1): rows with one number here are held out together.
    ids: Tensor | None = None  # (rows, 1): each row's place in the data set.

    @classmethod
    def whole(cls, x: Tensor, y: Tensor, *notes: Tensor | None) -> "Rows":
        """A table that one process holds whole. `notes` are the weights, groups and ids."""
        return cls(x, y, 0, len(x), ALONE, *notes)

    @classmethod
    def joined(cls, x: Tensor, y: Tensor, world: World, *notes: Tensor | None) -> "Rows":
        """The table made of every rank's rows, in rank order."""
        if world.size == 1:
            return cls.whole(x, y, *notes)
        sizes = world.stack(torch.tensor(len(x), device=x.device)).tolist()
        return cls(x, y, sum(sizes[: world.rank]), sum(sizes), world, *notes)

    @classmethod
    def share_of(
        cls,
        x: Tensor,
        y: Tensor,
        world: World,
        device: torch.device,
        *notes: Tensor | None,
        is_share: bool = False,
    ) -> "Rows":
        """This rank's even share of a table that every rank has, keeping no reference to the rest.

        With `is_share`, the tensors are this rank's share already.
        """
        if is_share:
            return cls.whole(x, y, *notes)._each(lambda part: part.to(device))._joined(world)
        start, stop = (len(x) * rank // world.size for rank in (world.rank, world.rank + 1))
        share = cls.whole(x, y, *notes)._each(lambda part: part[start:stop].to(device, copy=world.size > 1))
        return replace(share, start=start, world=world)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        """The same rows, with `function` applied to x."""
        return replace(self, x=function(self.x))

    def of_targets(self, targets: Tensor) -> "Rows":
        """The same rows, with only the numbered columns of y, which must ascend."""
        return (
            self if len(targets) == self.y.shape[1] else replace(self, y=self.y[:, targets.to(self.y.device)])
        )

    def weighted(self, values: Tensor, chunk: slice = slice(None)) -> Tensor:
        """Rows of `values` times the roots of their weights, so that squares count by weight."""
        return values if self.weights is None else values * self.weights[chunk].sqrt().to(values.dtype)

    def owns(self, ids: Tensor) -> Tensor:
        """Which of the numbered rows this rank holds."""
        return (ids >= self.start) & (ids < self.start + len(self.x))

    def take(self, ids: Tensor) -> "Rows":
        """Those of the numbered rows that this rank holds, as a whole table."""
        local = ids if self.world.size == 1 else ids[self.owns(ids)] - self.start
        return self._each(lambda part: part[local])._alone()

    def fetch(self, ids: Tensor) -> "Rows":
        """The numbered rows, on every rank. Leading axes of `ids` become leading axes of the tensors."""
        if self.world.size == 1:
            return self.take(ids)
        parts = [part for part in self.take(ids).columns if part is not None]
        widths = [part.shape[1] for part in parts]
        packed = self.x.new_zeros(*ids.shape, sum(widths))
        packed[self.owns(ids)] = torch.cat(parts, 1)
        shared = iter(self.world.sum_(packed).split(widths, -1))
        return self._each(lambda _: next(shared).contiguous())._alone()

    def where(self, kept: Tensor) -> "Rows":
        """The rows that each rank marks."""
        return self._each(lambda part: part[kept])._joined(self.world)

    def spaced_ids(self, most: int) -> Tensor:
        """At most `most` evenly spaced row numbers: a fair sample, as the rows are shuffled."""
        count = min(most, self.total)
        return torch.arange(count, device=self.x.device) * self.total // max(count, 1)

    def sample(self, most: int) -> "Rows":
        """At most `most` evenly spaced rows, each on the rank that holds it now."""
        return self if self.total <= most else self.take(self.spaced_ids(most))._joined(self.world)

    def gathered(self, most: int) -> "Rows":
        """A sample that every rank holds whole."""
        return self.fetch(self.spaced_ids(most))

    @property
    def columns(self) -> tuple[Tensor | None, ...]:
        """x and y, and then the notes in the order that `whole` takes them."""
        return self.x, self.y, self.weights, self.groups, self.ids

    def _each(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        x, y = function(self.x), function(self.y)
        notes = (None if part is None else function(part) for part in self.columns[2:])
        return Rows(x, y, self.start, self.total, self.world, *notes)

    def _joined(self, world: World) -> "Rows":
        return Rows.joined(self.x, self.y, world, *self.columns[2:])

    def _alone(self) -> "Rows":
        return replace(self, start=0, total=len(self.x), world=ALONE)


def concatenated(tables: list[Rows]) -> Rows:
    """One table from several, all of which are held whole."""
    x, y, *notes = zip(*(rows.columns for rows in tables), strict=True)
    return Rows.whole(
        torch.cat(x), torch.cat(y), *(None if parts[0] is None else torch.cat(parts) for parts in notes)
    )
