"""The JSON entry of a model file. The fields have the stored names, which layout.py explains."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from vkoga2l.settings.choices import ScalingKind, Structure

FORMAT_VERSION = 4

_Amount = Annotated[float, Field(ge=0)]
_Count = Annotated[int, Field(ge=1)]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class KernelEntry(_Entry):
    family: str
    order: int
    dimension: int = Field(le=10**6)
    name: str = ""  # Of a user's. It is only shown, never imported.


class NetworkEntry(_Entry):
    kind: Literal["deep", "user"]
    depth: _Count = 1
    name: str = ""


class KernelPartEntry(_Entry):
    kind: Literal["kernel"]
    kernel: KernelEntry


class TrendEntry(_Entry):
    kind: Literal["trend"]


class QuadraticEntry(_Entry):
    kind: Literal["quadratic"]


class NonlinearEntry(_Entry):
    kind: Literal["nonlinear"]
    kernel: KernelEntry


PartEntry = Annotated[
    KernelPartEntry | TrendEntry | QuadraticEntry | NonlinearEntry, Field(discriminator="kind")
]


class SubmodelEntry(_Entry):
    scaling: ScalingKind
    structure: Structure
    regularization: _Amount
    parts: list[PartEntry] = Field(min_length=1)
    network: NetworkEntry | None = None


class ScaleEntry(_Entry):
    kernel: KernelEntry
    width: _Count
    amplitude: _Amount


class SumEntry(_Entry):
    scales: list[ScaleEntry] = Field(min_length=1)
    constant: _Amount
    quadratic: int = Field(0, ge=0)
    modulated: bool = False


class VarianceTermEntry(_Entry):
    role: Literal["fit", "gaps", "base", "layer"]
    scaling: ScalingKind
    kernel: KernelEntry | SumEntry
    shift: _Amount
    network: NetworkEntry | None = None


class LocalScaleEntry(_Entry):
    scaling: ScalingKind


class PredictorEntry(_Entry):
    branches: list[SubmodelEntry] = Field(min_length=1)
    errors: list[VarianceTermEntry] = Field(min_length=1)
    local_scales: list[LocalScaleEntry] = []


class SuccessEntry(PredictorEntry):
    rate: float = Field(gt=0, le=1)
    odds_factor: float = Field(gt=0)


class ClassifierEntry(SuccessEntry):
    targets: list[Annotated[int, Field(ge=0)]] = Field(min_length=1)
    value: Literal[0, 1] | None


class CurveEndEntry(PredictorEntry):
    along: int = Field(ge=0)
    side: Literal[-1, 1]
    step: float = Field(gt=0)


class InactiveEntry(_Entry):
    level: int = Field(ge=0)
    input: int = Field(ge=0)
    value: float


class CorrelationEntry(_Entry):
    first: int = Field(ge=0)
    second: int = Field(ge=0)
    correlation: float = Field(ge=-1, le=1)


class RangeEntry(_Entry):
    low: float
    high: float
    knee: _Amount
    whole: bool
    choices: list[float]


class Description(PredictorEntry):
    format_version: Literal[4]
    columns: dict[str, Any]
    method: Literal["auto", "paper"]
    rows: _Count
    centers: _Count
    success: SuccessEntry | None = None
    classifiers: list[ClassifierEntry] = []
    curve_ends: list[CurveEndEntry] = []
    inactive: list[InactiveEntry] = []
    correlated: list[CorrelationEntry] = []
    ranges: list[RangeEntry] | None = None
