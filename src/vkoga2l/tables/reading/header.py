"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections import Counter
from itertools import pairwise
from statistics import median_low, mode

from vkoga2l.tables.reading.records import RawRow
from vkoga2l.tables.reading.shapes import filled, is_unit, shape

_JUDGED_ROWS = 100
RULE = re.compile(r"[-=_+: ]*(?:---|===|___)[-=_+: ]*")


class Head:
    """The first rows of a table. Their second half shows what a row of data looks like."""

    def __init__(self, records: list[RawRow]) -> None:
        self.records = [record for record in records if not _is_rule(record)]
        self.rows = [record for record in self.records if not record.is_comment]
        body = self.rows[len(self.rows) // 2 :][-_JUDGED_ROWS:]
        seen = Counter((column, shape(cell)) for row in body for column, cell in enumerate(row.cells))
        self.width = mode([len(row.cells) for row in reversed(body)] or [0])
        self.value_columns = {c for c in range(self.width) if seen[c, "value"] >= max(1, seen[c, "word"])}
        uses = Counter(column for row in body for column in filled(row.cells))
        self.used_columns = {column for column, count in uses.items() if 2 * count >= len(body)}
        self._line_spacing = min([b.number - a.number for a, b in pairwise(body)] or [1])
        self._usual_fill = median_low([len(filled(row.cells)) for row in body] or [0])

    def find_header(self) -> RawRow | None:
        if not self.value_columns:
            comment = next((r for r in reversed(self.records) if r.is_comment and not self.rows), None)
            return next((row for row in self.rows if self._spans_table(row)), comment)
        first_data = next((row for row in self.rows if self._is_typical(row)), self.rows[-1])
        above = [record for record in self.records if record.number < first_data.number]
        wide = [record for record in above if self._spans_table(record)]
        rows = [record for record in wide if not record.is_comment]
        comments = [record for record in wide if record.is_comment and self._comment_names_columns(record)]
        wordy = [row for row in rows if self._has_words(row) and "value" not in self._shapes(row)]
        if comments and all(self.is_units(row) for row in wordy):
            # A lone row of short names such as "m, s" is the header, whatever the comment says.
            return self._best(comments if self._has_brackets(wordy) or not wordy else wordy)
        if wordy:
            best = self._best(wordy)
            # Channels may be named by their numbers, which shows when a row of units follows.
            over = [row for row in rows if row.number == best.number - 1 and self._has_words(row)]
            is_whole = over and len(filled(over[0].cells)) == len(best.cells) > 2
            return over[0] if is_whole and all(map(is_unit, best.cells)) else best
        if partly := [
            row for row in rows if self._has_words(row) and len(filled(row.cells)) >= self._usual_fill
        ]:
            return partly[0]
        return next((row for row in [*rows, first_data] if self._has_numeric_names(row)), None)

    def first_data_row(self) -> RawRow | None:
        """Without a header, the data starts below any title."""
        return next((row for row in self.rows if self._spans_table(row) or not self._has_words(row)), None)

    def is_units(self, record: RawRow) -> bool:
        cells = [record.cells[c] for c in filled(record.cells) if c in self.value_columns]
        # Above plain numbers, [1] is a unit and not an array of one number.
        if not any(cell.lstrip().startswith("[") for cell in self.rows[-1].cells):
            cells = ["[-]" if cell.lstrip().startswith("[") else cell for cell in cells]
        if any(shape(cell) == "value" and cell.strip() != "1" for cell in cells):
            return False
        # Dashes over all numbers mark quantities without a dimension, not a row of gaps. Text has no unit.
        dashes = {column for column, cell in enumerate(record.cells) if cell.strip() in ("-", "–")}
        only_dashes = len(record.cells) > 1 and dashes and dashes == set(filled(record.cells))
        if only_dashes and (len(dashes) > 1 or dashes >= self.value_columns):
            return True
        units = [cell for cell in cells if is_unit(cell)]
        return any(shape(cell) == "word" for cell in units) and 2 * len(units) >= len(cells)

    def _best(self, candidates: list[RawRow]) -> RawRow:
        """Units, group titles and export details all have fewer distinct names than the header."""
        best = candidates[0]
        for record in candidates[1:]:
            gain = self._name_count(record) - self._name_count(best)
            follows = record.number <= best.number + self._line_spacing
            if follows and self.is_units(record) and len(filled(best.cells)) >= len(self.used_columns):
                continue
            # Under the header of a single number column, a word is a stray word and must be reported.
            is_stray = follows and len(self.value_columns) == 1 and not record.is_comment
            if gain > 0 or (gain == 0 and not is_stray):
                best = record
        return best

    def _name_count(self, record: RawRow) -> int:
        names = {cell.strip() for column, cell in enumerate(record.cells) if column < self.width}
        return sum(shape(name) != "value" and name != "" and not name.endswith(":") for name in names)

    def _shapes(self, record: RawRow) -> list[str]:
        return [shape(cell) for column, cell in enumerate(record.cells) if column in self.value_columns]

    def _has_words(self, record: RawRow) -> bool:
        return "word" in self._shapes(record)

    def _is_typical(self, row: RawRow) -> bool:
        shapes = self._shapes(row)
        return "value" in shapes and "word" not in shapes and len(filled(row.cells)) >= self._usual_fill

    def _spans_table(self, record: RawRow) -> bool:
        count = len(filled(record.cells))
        lacks_only_index = count == 1 and len(record.cells) == 2 and not record.cells[0].strip()
        return 2 * count > len(self.used_columns) or lacks_only_index

    def _comment_names_columns(self, record: RawRow) -> bool:
        names = [record.cells[column].strip() for column in filled(record.cells)]
        fits = len(record.cells) == self.width or filled(record.cells) == sorted(self.used_columns)
        return fits and all(shape(name) != "value" and not name.endswith((":", "=")) for name in names)

    def _has_numeric_names(self, row: RawRow) -> bool:
        """The 0, 1, 2, ... that pandas writes for a frame without names, or numbers in quotes."""
        cells = [cell.strip() for cell in row.cells]
        counting = [str(number) for number in range(len(cells))]
        stands_out = row.is_quoted and sum(other.is_quoted for other in self.rows if any(other.cells)) == 1
        if (stands_out and len(self.rows) > 1) or (len(cells) > 1 and cells == ["", *counting[:-1]]):
            return True
        has_fractions = any("." in cell for other in self.rows[-_JUDGED_ROWS:] for cell in other.cells[:2])
        return len(cells) > 2 and cells == counting and has_fractions

    @staticmethod
    def _has_brackets(records: list[RawRow]) -> bool:
        return any(cell.strip().startswith(("[", "(", "-")) for record in records for cell in record.cells)


def _is_rule(record: RawRow) -> bool:
    return all(RULE.fullmatch(record.cells[column][:200]) for column in filled(record.cells)) and any(
        cell.strip() for cell in record.cells
    )
