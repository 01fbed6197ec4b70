"""The decimal mark and the date order of each column, decided once for a whole file."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl

from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing import dates, numbers
from vkoga2l.tables.parsing.missing import present_values

Chunks = Callable[[], Iterable[Sequence[pl.Series]]]
_ROWS_A_LOOK = 20_000


def comma_notice(origin: str) -> str:
    return f"Read the numbers in {origin} with a decimal comma."


class Conventions:
    """Shared by all chunks of a file. `chunks` reads it again from the top, as far as doubt remains."""

    def __init__(self, options: ReadOptions, chunks: Chunks, delimiter: str | None = None) -> None:
        self.options = options
        self._chunks = chunks
        self._delimiter = delimiter
        self.marks: dict[int, str] = {}
        self._orders: dict[int, list[str]] = {}
        self.announced = options.decimal is not None

    def decimal_mark(self, column: int, text: pl.Series) -> str | None:
        """The mark to read these cells of a column with, or None if nothing settles it."""
        if known := self.options.decimal or self.marks.get(column):
            return known
        doubtful = numbers.depends_on_mark(text)
        if doubtful.is_empty():
            return "point"
        proofs = (numbers.proven_mark(piece) for piece in self._pieces(column))
        mark = next(filter(None, proofs), None) or self._mark_from_context(doubtful)
        if mark:
            self.marks[column] = mark
        return mark

    def date_order(self, column: int, text: pl.Series) -> str | None:
        """The order to read these cells of a column in, or None if nothing settles it."""
        if self.options.date_order:
            return self.options.date_order
        doubtful = dates.depends_on_order(text)
        if doubtful.is_empty():
            return dates.ORDERS[0]
        if column not in self._orders:
            self._orders[column] = self._possible_orders(column)
        first, *others = self._orders[column]
        if all(dates.parse_dates(doubtful, first).equals(dates.parse_dates(doubtful, o)) for o in others):
            return first
        return None

    def _possible_orders(self, column: int) -> list[str]:
        possible = list(dates.ORDERS)
        for piece in self._pieces(column):
            doubtful = dates.depends_on_order(piece).unique()
            if not doubtful.is_empty():
                possible = [order for order in dates.likely_orders(doubtful) if order in possible] or possible
            if len(possible) == 1:
                break
        return possible

    def _mark_from_context(self, doubtful: pl.Series) -> str | None:
        """Every cell is like 1.234 or 1,234, so ask the other columns, and then the delimiter."""
        proven = set(self.marks.values())
        for cells in next(iter(self._chunks()), ()):
            if cells.dtype == pl.String:
                text = present_values(cells.head(_ROWS_A_LOOK)).drop_nulls()
                if numbers.is_number(text).all() and (mark := numbers.proven_mark(text)):
                    proven.add(mark)
        if proven:
            return proven.pop() if len(proven) == 1 else None
        has_comma = doubtful.str.contains(",", literal=True).any()
        if self._delimiter == "," or not (has_comma or self._delimiter == ";"):
            return "point"
        return None

    def _pieces(self, column: int) -> Iterator[pl.Series]:
        for chunk in self._chunks():
            if chunk[column].dtype == pl.String:
                for start in range(0, len(chunk[column]), _ROWS_A_LOOK):
                    yield present_values(chunk[column].slice(start, _ROWS_A_LOOK))
