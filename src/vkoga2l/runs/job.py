"""One run from the command line, as plain, checked values."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from vkoga2l.data.dataset import Dataset, RowRules, TableSource, load_table
from vkoga2l.data.functions import FUNCTIONS
from vkoga2l.data.schema import Schema
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.settings.values import Fraction, Section, Several


class FunctionSource(Section):
    source: Literal["f5", "f6", "f7", "borehole"]
    protocol: Literal["function", "dataset"]
    rows: Annotated[Several, Field(le=10**8)]
    test_fraction: Fraction


@dataclass(frozen=True)
class Job:
    settings: Settings
    trainer: TrainerSettings
    source: FunctionSource | TableSource
    init_from: Path | None
    folder: Path
    resume: bool
    config: dict[str, Any]  # All of the above as it is written to the folder.

    def load(self, schema: Schema | None) -> Dataset:
        if isinstance(self.source, TableSource):
            return load_table(self.source, self.settings.seed, schema, RowRules.of(self.settings))
        return FUNCTIONS[self.source.source].dataset(
            self.source.rows, self.source.test_fraction, self.settings.seed
        )
