"""One run from the command line, as plain, checked values."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from vkoga2l.data.dataset import Dataset, RowRules, TableSource, from_arrays, load_table, with_test_rows
from vkoga2l.data.functions import FUNCTIONS
from vkoga2l.data.schema import Schema
from vkoga2l.data.shares import load_share, shareable
from vkoga2l.errors import InputError
from vkoga2l.jobs.overwriting import files_of
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.settings.values import Fraction, Section, Several
from vkoga2l.tables.parquet_runs import ParquetFiles
from vkoga2l.wording import counted, first_line

if TYPE_CHECKING:
    from vkoga2l.model.saved_model import SavedModel
    from vkoga2l.numerics.rows import World


class FunctionSource(Section):
    source: Literal["f5", "f6", "f7", "friedman", "borehole"]
    protocol: Literal["function", "dataset"]
    rows: Annotated[Several, Field(le=10**8)]
    test_fraction: Fraction


@dataclass(frozen=True)
class UserSource:
    """A user's function that returns X and y."""

    function: Callable[[], Any]
    test_fraction: float

    def dataset(self, seed: int, schema: Schema | None, rules: RowRules) -> Dataset:
        try:
            x, y = (
                part.detach().cpu().numpy() if hasattr(part, "detach") else part for part in self.function()
            )
        except Exception as error:  # A user's code can fail in any way.
            raise InputError(f"the function of data must return X and y: {first_line(error)}") from error
        return with_test_rows(
            from_arrays(x, y, schema, replace(rules, copies="keep")), self.test_fraction, seed
        )


@dataclass(frozen=True)
class Job:
    settings: Settings
    trainer: TrainerSettings
    source: FunctionSource | TableSource | UserSource
    init_from: Path | None
    base_model: Path | None
    folder: Path
    resume: bool
    config: dict[str, Any]  # All of the above as it is written to the folder.
    # These two run code, so they come from the present command, and never from a stored config.
    make_callbacks: Callable[[], list[Any]]
    make_loggers: Callable[[Path], list[Any]]
    _read: list[tuple[Dataset, "SavedModel | None"]] = field(default_factory=list)
    swept: dict[str, float | str] = field(default_factory=dict)  # Its values of the keys that a sweep varies.

    def read_ahead(self, has_ranks: bool = False) -> str:
        """Read the inputs now, so that a mistake is found before the slow imports. Counts the rows."""
        if has_ranks and (files := self._shareable()):
            return counted(sum(files.counts), "row")
        self._read.append(self.take_inputs())
        return counted(len(self._read[0][0].x), "training row")

    @property
    def rows_read(self) -> int | None:
        return len(self._read[0][0].x) if self._read else None

    def input_files(self) -> list[Path]:
        """The files that the run reads, and so must not replace."""
        source = self.source
        tables = [*source.paths, *source.test_path, *source.join] if isinstance(source, TableSource) else []
        # Earlier releases could start a run that extends the model in its own folder, and it must resume.
        models = [] if self.resume else filter(None, [self.init_from, self.base_model])
        return [
            *files_of(tables),
            *(path / "model.safetensors" if path.is_dir() else path for path in models),
        ]

    def _shareable(self) -> ParquetFiles | None:
        return (
            shareable(self.source) if isinstance(self.source, TableSource) and not self.base_model else None
        )

    def forget_inputs(self) -> None:
        self._read.clear()

    def take_inputs(self, world: "World | None" = None) -> tuple[Dataset, "SavedModel | None"]:
        """The rows and the model to extend. The job keeps neither, so that the caller can free them."""
        if self._read:
            return self._read.pop()
        saved = _model_at(self.init_from)
        known = saved or self.base()
        schema = known.schema if known else None
        if world and world.size > 1 and (files := self._shareable()):
            assert isinstance(self.source, TableSource)
            ranks = world.rank, world.size, world.from_every
            return load_share(
                self.source, files, self.settings.seed, schema, RowRules.of(self.settings), *ranks
            ), saved
        return self.load(schema), saved

    def base(self) -> "SavedModel | None":
        """The model of the cheap runs."""
        return _model_at(self.base_model)

    def load(self, schema: Schema | None) -> Dataset:
        if isinstance(self.source, TableSource):
            return load_table(self.source, self.settings.seed, schema, RowRules.of(self.settings))
        if isinstance(self.source, UserSource):
            return self.source.dataset(self.settings.seed, schema, RowRules.of(self.settings))
        return FUNCTIONS[self.source.source].dataset(
            self.source.rows, self.source.test_fraction, self.settings.seed
        )


def _model_at(path: Path | None) -> "SavedModel | None":
    if path is None:
        return None
    if not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    from vkoga2l.model.storage.file import read_model

    return read_model(path)
