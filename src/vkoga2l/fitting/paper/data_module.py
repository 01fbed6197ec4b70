"""The rows that the first layer is learned from: those of a TensorDataModule, or of plain DataLoaders."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset

from vkoga2l.data.dataset import from_arrays
from vkoga2l.engine.batches import Batch, Batches, stacked
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.preparation.prepare import prepare
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.rows import Rows, concatenated
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import Options, paper_settings
from vkoga2l.surrogate import as_array_if_tensor


@dataclass(frozen=True)
class PreparedRows:
    data: TrainingData
    settings: Settings | None  # Those of a TensorDataModule. Plain DataLoaders have none.
    indices: np.ndarray | None = None  # By row id: each row's index in what the user gave.
    has_unseen_rows: bool = False  # Whether the first layer trains without the validation rows.

    def indices_of(self, positions: list[int]) -> np.ndarray:
        """The user's numbers for the rows at these `positions` among the fitting rows."""
        ids = self.data.fitting.fetch(torch.tensor(positions, device=self.data.fitting.x.device)).ids
        assert ids is not None
        numbers = ids[:, 0].long().cpu().numpy()
        return numbers if self.indices is None else self.indices[numbers]


class ScaledBatches(Batches):
    """Shuffles prepared rows into batches, whose size may change from epoch to epoch."""

    def __init__(self, data: TrainingData, settings: Settings, indices: np.ndarray | None = None) -> None:
        self.rows = PreparedRows(data, settings, indices, bool(data.validation.total))
        rippa = settings.rippa
        self._by_epoch = [
            stacked(data.fitting, size, rippa.stack, rippa.steps_per_epoch, settings.seed)
            for size in rippa.batch_sizes
        ]
        super().__init__(*self._by_epoch[0])

    def setup(self, stage: str) -> None:
        if self.trainer and len(self._by_epoch) > 1:
            self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def train_dataloader(self) -> DataLoader[Batch]:
        self.draws, self.take = self._of_epoch(self.trainer.current_epoch if self.trainer else 0)
        return super().train_dataloader()

    def relative_steps(self, epochs: int) -> float:
        return sum(len(self._of_epoch(epoch)[0]) for epoch in range(epochs)) / (epochs * len(self.draws))

    def _of_epoch(self, epoch: int) -> tuple[Any, Any]:
        return self._by_epoch[min(epoch, len(self._by_epoch) - 1)]


class TensorDataModule(ScaledBatches):
    """Scales X (rows, inputs) and y (rows,) or (rows, targets), and shuffles them into batches.

    `options` are configuration keys that differ from method=paper, as in {"rippa.batch_size": 128}.
    """

    def __init__(self, X: Any, y: Any, options: Options = None) -> None:
        settings = paper_settings(options)
        data, indices = _prepared(X, y, settings)
        super().__init__(data, settings, indices)


def rows_of(trainer: Trainer, stage: str, settings: Settings) -> PreparedRows:
    """The rows that the Trainer was given. Those of plain DataLoaders are scaled by these `settings`."""
    module = trainer.datamodule  # type: ignore[attr-defined]
    if isinstance(module, ScaledBatches):
        return module.rows
    loader, validation = _loaders(trainer, stage)
    x, y, sampled = _all_rows(loader)
    data, indices = _prepared(x, y, settings)
    if validation is not None:
        data = _with_validation(data, *_all_rows(validation)[:2])
    return PreparedRows(data, None, sampled[indices], validation is not None)


def checked_pair(batch: Any) -> tuple[Tensor, Tensor]:
    """x (rows, d) and y (rows, q) in float64, from a batch of a plain DataLoader."""
    is_pair = isinstance(batch, tuple | list) and len(batch) == 2 and all(map(torch.is_tensor, batch))
    if not is_pair or batch[0].ndim != 2 or batch[1].ndim not in (1, 2) or len(batch[0]) != len(batch[1]):
        raise InputError(
            "RippaModule needs a TensorDataModule, or batches (x, y) with x (rows, inputs) and y (rows,) or "
            "(rows, targets)"
        )
    return batch[0].double(), batch[1].double().reshape(len(batch[1]), -1)


def _prepared(x: Any, y: Any, settings: Settings) -> tuple[TrainingData, np.ndarray]:
    dataset = from_arrays(as_array_if_tensor(x), as_array_if_tensor(y))
    assert dataset.row_numbers is not None
    return prepare(dataset, settings, Runtime(torch.device("cpu"))), dataset.row_numbers - 1


def _loaders(trainer: Trainer, stage: str) -> tuple[Any, Any]:
    """The stage's loader and a fit's validation loader. Lightning names them only after a module's setup."""
    loops = {"fit": trainer.fit_loop, "validate": trainer.validate_loop, "test": trainer.test_loop}
    loop: Any = loops.get(stage, trainer.predict_loop)
    validation = trainer.fit_loop.epoch_loop.val_loop._data_source
    has_validation = stage == "fit" and validation.is_defined()
    return loop._data_source.dataloader(), validation.dataloader() if has_validation else None


def _all_rows(loader: Any) -> tuple[Tensor, Tensor, np.ndarray]:
    """x and y of a loader, in the order of its data set, with each row's index there."""
    sampled = None
    if (
        isinstance(loader, DataLoader)
        and loader.batch_size
        and not isinstance(loader.dataset, IterableDataset)
    ):
        # A sampler of a subset leaves the other rows to validation or testing.
        sampled = sorted(map(int, getattr(loader.sampler, "indices", range(len(loader.dataset)))))  # type: ignore[arg-type]
        subset = Subset(loader.dataset, sampled)
        loader = DataLoader(subset, 4096, collate_fn=loader.collate_fn, generator=torch.Generator())
    if not (pairs := [checked_pair(batch) for batch in loader]):
        raise InputError("the DataLoader gives no rows")
    x, y = (torch.cat(parts).cpu() for parts in zip(*pairs, strict=True))
    if not (x.isfinite().all() and y.isfinite().all()):
        raise InputError(
            "a DataLoader's values must be finite; a TensorDataModule skips the rows that are not"
        )
    return x, y, np.arange(len(x)) if sampled is None else np.array(sampled)


def _with_validation(data: TrainingData, x: Tensor, y: Tensor) -> TrainingData:
    """With these unscaled rows for validation, and all the others for fitting."""
    if (x.shape[1], y.shape[1]) != (data.fitting.x.shape[1], data.fitting.y.shape[1]):
        raise InputError("the validation rows must have as many inputs and targets as the training rows")
    transforms, fitting = data.table.transforms, concatenated(data.row_sets)
    ids = fitting.total + torch.arange(len(x), dtype=x.dtype)[:, None]
    # A group's rows would have to stay together, which a user's split does not promise.
    validation = Rows.whole(transforms.inputs(x), transforms.targets.to_standard(y), None, None, ids)
    return replace(data, fitting=replace(fitting, groups=None), validation=validation)
