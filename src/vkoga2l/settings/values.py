"""The kinds of value that a setting can take."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


_NUMBER = BeforeValidator(_no_flag)
Whole = Annotated[int, Field(ge=0, lt=2**62), _NUMBER]
Count = Annotated[int, Field(ge=1, lt=2**62), _NUMBER]
Several = Annotated[int, Field(ge=2, lt=2**62), _NUMBER]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False), _NUMBER]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), _NUMBER]
Fraction = Annotated[Amount, Field(lt=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")
