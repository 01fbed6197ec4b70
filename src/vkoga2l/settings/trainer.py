"""The settings of the machine that a fit runs on."""

from typing import Annotated, Literal

from pydantic import Field

from vkoga2l.settings.values import Count, Positive, Section


class TrainerSettings(Section):
    accelerator: Literal["auto", "cpu", "cuda"]
    devices: Count | Literal["auto"]
    threads: Annotated[Count, Field(le=4096)] | None
    timeout_seconds: Count
    progress: bool
    memory_limit_gb: Positive | None
