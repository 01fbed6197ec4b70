"""Mini-batches of rows. A seed and an epoch fix them, whatever the number of ranks."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from vkoga2l.numerics.rows import Rows

Batch = tuple[Tensor, ...]  # x, y and, if there are any, the weights.
Take = Callable[[Tensor], Batch]


class Draws(Sampler[Tensor]):
    """Row numbers for each step: one shuffled pass over all rows, or else `steps` random samples."""

    def __init__(self, rows: Rows, shape: tuple[int, ...], steps: int | None, seed: int) -> None:
        self.total, self.device = rows.total, rows.x.device
        self.shape, self.size = shape, int(np.prod(shape))
        self.steps, self.seed, self.epoch = steps, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps or self.total // self.size

    def __iter__(self) -> Iterator[Tensor]:
        generator = np.random.default_rng([self.seed, self.epoch, self.size])
        if self.steps is None:
            ids = generator.permutation(self.total)[: len(self) * self.size]
        else:
            ids = np.stack(
                [generator.choice(self.total, self.size, replace=False) for _ in range(self.steps)]
            )
        # A generator runs late. On resuming, Lightning asks for the iterator before it sets the epoch.
        yield from torch.from_numpy(ids).to(self.device).view(-1, *self.shape)


class _WholeBatches(Dataset[Batch]):
    """Slices a batch at once; collating it row by row would double the cost of a step."""

    def __init__(self, take: Take) -> None:
        self.take = take

    def __getitem__(self, ids: Tensor) -> Batch:
        return self.take(ids)


class Batches(LightningDataModule):
    def __init__(self, draws: Draws, take: Take) -> None:
        super().__init__()
        self.draws, self.take = draws, take

    def train_dataloader(self) -> DataLoader[Batch]:
        # Without its own generator a DataLoader draws from the global one.
        generator = torch.Generator()
        return DataLoader(_WholeBatches(self.take), batch_size=None, sampler=self.draws, generator=generator)

    def relative_steps(self, epochs: int) -> float:
        """The mean number of steps in so many epochs, over that of the present one."""
        return 1.0

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch if batch[0].device == device else tuple(part.to(device) for part in batch)


def stacked(rows: Rows, size: int, stack: int, steps: int | None, seed: int) -> tuple[Draws, Take]:
    """Steps of `stack` batches, of which each rank gets an equal number, whole."""
    world = rows.world
    size = min(size, rows.total // world.size)
    each = min(-(-stack // world.size), rows.total // (size * world.size))

    def take(ids: Tensor) -> Batch:
        return tuple(part[world.rank] for part in as_batch(rows.fetch(ids)))

    return Draws(rows, (world.size, each, size), steps, seed), take


def sampled(rows: Rows, size: int, steps: int, seed: int) -> tuple[Draws, Take]:
    """Steps of one sample, of which each rank gets the rows it holds."""
    return Draws(rows, (min(size, rows.total),), steps, seed), lambda ids: as_batch(rows.take(ids))


def shared(rows: Rows, size: int, steps: int, seed: int) -> tuple[Draws, Take]:
    """Steps of one sample, which every rank gets whole."""
    return Draws(rows, (min(size, rows.total),), steps, seed), lambda ids: as_batch(rows.fetch(ids))


def as_batch(rows: Rows) -> Batch:
    """The tensors of `rows` that a training step takes."""
    return (rows.x, rows.y) if rows.weights is None else (rows.x, rows.y, rows.weights)
