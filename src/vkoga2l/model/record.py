"""Everything that a model file holds."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.model.network import Network
from vkoga2l.model.storage import layout
from vkoga2l.model.storage.migrations import from_pickle


@dataclass(frozen=True)
class Record:
    schema: Schema
    network: Network
    method: str
    rows: int  # How many it was trained on.
    centers: int  # The most that any one target uses.
    low: Tensor  # (d,), the training range of each encoded input
    high: Tensor
    importance: Tensor  # (q, input columns): shares of the variance. Format 1 has one row, their mean.

    # A pickle holds what the file would, so it names no class but this one.
    def __getstate__(self) -> dict[str, Any]:
        description, tensors = layout.flatten(vars(self))
        return {"description": description, "tensors": {name: t.numpy() for name, t in tensors.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(layout.unflatten(*from_pickle(state)))
