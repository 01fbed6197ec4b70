"""The JSON entry of a model file."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from vkoga2l.settings.choices import ScalingKind, Structure

FORMAT_VERSION = 2

_Amount = Annotated[float, Field(ge=0)]
_Count = Annotated[int, Field(ge=1)]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class KernelEntry(_Entry):
    family: str
    order: int
    dimension: int = Field(le=10**6)


class BranchEntry(_Entry):
    scaling: ScalingKind
    structure: Structure
    regularization: _Amount
    parts: list[KernelEntry | None] = Field(min_length=1)  # None is a trend.


class ScaleEntry(_Entry):
    kernel: KernelEntry
    width: _Count
    amplitude: _Amount


class SumEntry(_Entry):
    scales: list[ScaleEntry] = Field(min_length=1)
    constant: _Amount


class ErrorEntry(_Entry):
    role: Literal["fit", "gaps", "base"]
    scaling: ScalingKind
    kernel: KernelEntry | SumEntry
    shift: _Amount


class Description(_Entry):
    format_version: Literal[2]
    columns: dict[str, Any]
    method: Literal["auto", "paper"]
    rows: _Count
    centers: _Count
    branches: list[BranchEntry] = Field(min_length=1)
    errors: list[ErrorEntry] = Field(min_length=1)
