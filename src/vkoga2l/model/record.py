"""Everything that a model file holds."""

from dataclasses import dataclass

from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.model.network import Network


@dataclass(frozen=True)
class Record:
    schema: Schema
    network: Network
    method: str
    structure: str  # Of A.
    regularization: float  # The noise level λ that goes with the kernel and A.
    rows: int  # How many it was trained on.
    low: Tensor  # (d,), the training range of each encoded input
    high: Tensor
    importance: Tensor  # One share of the variance for each input column.
