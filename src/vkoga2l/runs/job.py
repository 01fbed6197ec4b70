"""One run from the command line, as plain, checked values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from vkoga2l.data.dataset import Dataset, RowRules, TableSource, load_table
from vkoga2l.data.functions import FUNCTIONS
from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.settings.values import Fraction, Section, Several

if TYPE_CHECKING:
    from vkoga2l.model.record import Record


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
    base_model: Path | None
    folder: Path
    resume: bool
    config: dict[str, Any]  # All of the above as it is written to the folder.
    # These two run code, so they come from the present command, and never from a stored config.
    make_callbacks: Callable[[], list[Any]]
    make_loggers: Callable[[Path], list[Any]]
    _read: list[tuple[Dataset, "Record | None"]] = field(default_factory=list)

    def read_ahead(self) -> Dataset:
        """Read the inputs now, so that a mistake in them is found before the slow imports."""
        self._read.append(self.take_inputs())
        return self._read[0][0]

    def forget_inputs(self) -> None:
        self._read.clear()

    def take_inputs(self) -> tuple[Dataset, "Record | None"]:
        """The rows and the model to extend. The job keeps neither, so that the caller can free them."""
        if self._read:
            return self._read.pop()
        saved = _model_at(self.init_from)
        known = saved or self.base()
        return self.load(known.schema if known else None), saved

    def base(self) -> "Record | None":
        """The model of the cheap runs."""
        return _model_at(self.base_model)

    def load(self, schema: Schema | None) -> Dataset:
        if isinstance(self.source, TableSource):
            return load_table(self.source, self.settings.seed, schema, RowRules.of(self.settings))
        return FUNCTIONS[self.source.source].dataset(
            self.source.rows, self.source.test_fraction, self.settings.seed
        )


def _model_at(path: Path | None) -> "Record | None":
    if path is None:
        return None
    if not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    from vkoga2l.model.storage.file import read_model

    return read_model(path)
