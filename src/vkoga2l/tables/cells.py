"""A table of cells. A column is interpreted only when asked for, so unused ones cannot get in the way."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.parsing import dates, numbers
from vkoga2l.tables.parsing.categories import Categories, parse_categories
from vkoga2l.tables.parsing.conventions import Conventions, comma_notice
from vkoga2l.tables.parsing.missing import present_values
from vkoga2l.wording import setting, shown

# Leading zeros, or more digits than a float holds: writing these back as numbers would change them.
CODE = r"^\s*(?:0[0-9]+|[0-9]{16,})\s*$"


class Jacobian(NamedTuple):
    """The array dY beside X and Y, as it was stored, and the names of the columns of X."""

    values: np.ndarray
    inputs: tuple[str, ...]


@dataclass
class Table:
    """A file's rows, or one chunk of them. Interpreting a column can add to `notices`."""

    names: tuple[str, ...]
    columns: list[pl.Series]
    row_numbers: np.ndarray  # as an editor or a spreadsheet shows them
    origin: str
    conventions: Conventions
    named: bool = True  # False if the names are ours
    spare: frozenset[int] = frozenset()  # a saved row index, and columns with neither name nor values
    is_bare_array: bool = False  # its columns can be matched only by position
    default_targets: tuple[str, ...] = ()
    notices: list[str] = field(default_factory=list)
    jacobian: Jacobian | None = None
    categorical: frozenset[int] = frozenset()  # declared so by the file
    keys: frozenset[int] = frozenset()  # the file's name and the key of a join, which are no inputs
    files: pl.Series | None = None  # each row's origin, if there are several
    # The labels of a file's only section, its `name=value` folders, and the numbers in which the preambles
    # of several files differ. A model may ask for them.
    implied: dict[str, pl.Series] = field(default_factory=dict)
    # Numbers of separator lines as they were written, such as 5mm, for use as categories.
    with_units: dict[str, pl.Series] = field(default_factory=dict)
    preamble: Sequence[str] = ()  # the lines above the table; of several files, those that all have

    def __len__(self) -> int:
        return len(self.row_numbers)

    def where(self, column: int, row: int) -> str:
        return f"{self.origin_of(row)}, row {self.row_numbers[row]}, column {shown(self.names[column])}"

    def origin_of(self, row: int) -> str:
        return self.origin if self.files is None else self.files[int(row)]

    def row_name(self, row: int) -> str:
        return f"row {self.row_numbers[row]}" + ("" if self.files is None else f" of {self.origin_of(row)}")

    def holds_dates(self, column: int) -> bool:
        return self.columns[column].dtype in (pl.Date, pl.Datetime, pl.Time)

    def numbers(self, column: int, advice: str = "") -> np.ndarray:
        """Float64 with NaN for missing values. A cell that is not a number is refused."""
        cells = self.flat(column)
        if cells.dtype == pl.Duration:
            return cells.dt.total_microseconds().cast(pl.Float64).to_numpy() / 1e6
        if cells.dtype != pl.String and not self.holds_dates(column):
            return cells.cast(pl.Float64).to_numpy()
        text = present_values(cells.cast(pl.String))
        mark = self.conventions.decimal_mark(column, text)
        if mark is None:
            example = numbers.depends_on_mark(text)[0]
            raise InputError(
                f"{self.where(column, text.index_of(example) or 0)}: {shown(example)} may have a decimal "
                f"mark or a thousands separator; {setting('decimal', 'comma')} if the decimal mark is a "
                "comma, or point if it is a point"
            )
        values = numbers.parse_numbers(text, mark)
        if (row := _first_failure(text, values)) is not None:
            other = "comma" if mark == "point" else "point"
            if numbers.is_number(text)[row]:
                advice = f" with a decimal {mark}; correct it, or {setting('decimal', other)}"
            raise InputError(f"{self.where(column, row)}: {shown(text[row])} is not a number{advice}")
        if mark == "comma" and not self.conventions.announced:
            self.conventions.announced = True
            self.notices.append(comma_notice(self.origin))
        return values.to_numpy()

    def days(self, column: int, advice: str = "") -> np.ndarray:
        """Days since 1970 with NaN for missing values. A cell that is not a date is refused."""
        if self.holds_dates(column):
            return dates.native_days(self.columns[column]).to_numpy()
        text = present_values(self.flat(column).cast(pl.String))
        order = self.conventions.date_order(column, text)
        if order is None:
            example = dates.depends_on_order(text)[0]
            raise InputError(
                f"{self.where(column, text.index_of(example) or 0)}: the order of day and month in dates "
                f"such as {shown(example)} is ambiguous; {setting('date_order', 'dmy')} if the day is first, "
                "mdy if the month is, or ymd if the year is"
            )
        values = dates.parse_dates(text, order)
        if (row := _first_failure(text, values)) is not None:
            if not dates.depends_on_order(text.slice(row, 1)).is_empty():
                advice = f" in the order {order}; correct it, or {setting('date_order', 'ORDER')}"
            raise InputError(f"{self.where(column, row)}: {shown(text[row])} is not a date{advice}")
        return values.to_numpy()

    def categories(self, column: int, levels: Sequence[str] = ()) -> Categories:
        cells = self.with_units.get(self.names[column], self.flat(column))
        if cells.dtype == pl.Duration:
            cells = pl.Series(self.numbers(column))
        return parse_categories(cells, levels)

    def flat(self, column: int) -> pl.Series:
        """The cells of a column that holds one plain value in each."""
        cells = self.columns[column]
        if not is_flat(cells):
            raise InputError(
                f"column {shown(self.names[column])} of {self.origin} holds {cells.dtype.base_type()} "
                "values, not numbers, dates or text; leave it out with data.drop"
            )
        return cells

    def take(self, rows: Sequence[int] | np.ndarray) -> dict[str, np.ndarray | list]:
        """The cells of some rows by column name, for writing out: numbers as numbers, the rest as text."""
        picked = np.asarray(rows, dtype=np.int64)
        return {
            name: self._take_column(column, picked)
            for column, name in enumerate(self.names)
            if column not in self.spare or self.columns[column].null_count() < len(self)
        }

    def _take_column(self, column: int, rows: np.ndarray) -> np.ndarray | list:
        cells = self.columns[column].gather(rows)
        if cells.dtype == pl.String:
            text = present_values(cells)
            mark = self.conventions.decimal_mark(column, text)
            if mark is None or must_stay_text(text):
                return cells.str.strip_chars().to_list()
            values = numbers.parse_numbers(text, mark)
            if values.count() == 0 or _first_failure(text, values) is not None:
                return cells.str.strip_chars().to_list()
            cells = values
        if cells.dtype == pl.Duration:
            return self.numbers(column)[rows]
        if not cells.dtype.is_float():
            return cells.to_list()
        floats = cells.cast(pl.Float64).to_numpy()
        is_whole = (np.abs(floats) < 2**53) & (floats == np.round(floats))
        return floats.astype(np.int64) if is_whole.all() else floats


def must_stay_text(text: pl.Series) -> bool:
    """Codes and truth values can be read as numbers, but would not be written back as they were."""
    return text.str.contains(f"{CODE}|(?i:true|false)").any()


def is_flat(cells: pl.Series) -> bool:
    dtype = cells.dtype
    return dtype.is_numeric() or dtype.is_temporal() or dtype in (pl.String, pl.Boolean, pl.Null)


def _first_failure(text: pl.Series, values: pl.Series) -> int | None:
    if values.null_count() == text.null_count():
        return None
    return (values.is_null() & text.is_not_null()).arg_true()[0]
