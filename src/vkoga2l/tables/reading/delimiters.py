"""Finding what separates the cells of a text file."""

import re
from statistics import mode

from vkoga2l.tables.options import DELIMITERS
from vkoga2l.tables.reading.records import RawRow, Splitter
from vkoga2l.tables.reading.shapes import filled, shape

# No text file holds the unit separator, so splitting on it leaves one column.
NO_DELIMITER = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_TRIAL_ROWS = 20


def declared_delimiter(first_line: str) -> str | None:
    """Excel's `sep=;` line."""
    match = _DECLARATION.fullmatch(first_line.rstrip(" "))
    return match[1] if match and match[1] not in '"\0' else None


def detect_delimiter(lines: list[str]) -> str:
    """Prefer one that exposes values, best of all nothing else; then one that the header agrees with."""
    ranks = {}
    for priority, delimiter in enumerate(DELIMITERS.values()):
        records = list(Splitter(lines, 1, delimiter))
        rows = [record for record in records if not record.is_comment]
        body = rows[len(rows) // 2 :][-_TRIAL_ROWS:]
        if not body or 2 * sum(len(row.cells) > 1 for row in body) < len(body):
            continue
        width = mode(len(row.cells) for row in body if len(row.cells) > 1)
        last_above = rows[(len(rows) - 1) // 2].number
        has_header = any(_could_name(record, width) for record in records if record.number <= last_above)
        shapes: list[str] = [shape(cell) for row in body for cell in row.cells]
        # With no values to go by, only the first row can show that spaces separate columns.
        is_headed = has_header and ("value" in shapes or len(rows[0].cells) == width)
        if delimiter == " " and not _is_aligned(body, shapes, is_headed):
            continue
        if not has_header and _is_one_column(lines, rows, body, delimiter):
            continue
        clean = delimiter != "\t" or not _is_padded_with_tabs(lines, body)
        ranks[delimiter] = ("value" in shapes, "word" not in shapes, clean, has_header, -priority)
    return max(ranks, key=ranks.__getitem__, default=NO_DELIMITER)


def _could_name(record: RawRow, width: int) -> bool:
    names = [record.cells[column] for column in filled(record.cells)]
    fits = len(record.cells) == width or len(names) == width
    return fits and len(names) > 1 and all(shape(name) != "value" for name in names)


def _is_aligned(body: list[RawRow], shapes: list[str], has_header: bool) -> bool:
    """Spaces also occur inside text and after other delimiters."""
    edges = {char for row in body for cell in row.cells if cell for char in (cell[0], cell[-1])}
    inside = "".join(cell for row in body for cell in row.cells if shape(cell) == "word")
    marks = sum(inside.count(char) for char in ",;|")
    if edges & set(",;|") or marks >= len(body):
        return False
    return has_header or 2 * shapes.count("word") < len(shapes)


def _is_one_column(lines: list[str], rows: list[RawRow], body: list[RawRow], delimiter: str) -> bool:
    """Values such as 1,5 or 2024-01-31 12:00 under a single name."""
    whole = all(shape(lines[row.number - 1]) != "word" for row in body)
    has_time = delimiter == " " and ":" in lines[body[0].number - 1]
    return whole and (has_time or (delimiter == "," and len(rows[0].cells) == 1))


def _is_padded_with_tabs(lines: list[str], body: list[RawRow]) -> bool:
    """Tabs that only align, or follow another delimiter, do not separate cells one for one."""
    texts = [lines[row.number - 1] for row in body]
    if all(re.search(r"[,;|]\t", text) for text in texts):
        return True
    if len({len(text.split()) for text in texts}) > 1:
        return False
    # Rows with equally many values: a varying number of tabs between them is alignment.
    uneven = len({len(text.rstrip().split("\t")) for text in texts}) > 1
    crowded = any(_holds_several_values(cell) for row in body for cell in row.cells)
    return uneven or crowded


def _holds_several_values(cell: str) -> bool:
    parts = cell.split()
    return len(parts) > 1 and shape(cell) == "word" and all(shape(part) == "value" for part in parts)
