"""Header lines of whitespace-aligned files, where a space may also lie inside a name."""

import re
from statistics import mode

from vkoga2l.tables.reading.records import Record, split_loosely
from vkoga2l.tables.reading.shapes import shape

# Tecplot's VARIABLES line, and the comment marks of MATLAB, Fortran and C.
_LEAD_IN = re.compile(r"\s*(?:#+|%+|!|//)?\s*(?:(?i:variables|columns|fields)\s*[=:])?\s*")
_TECPLOT_SETTING = re.compile(r"\s*(?:TITLE\s*=|ZONE\b.*=)", re.IGNORECASE)


def regroup_names(records: list[Record], lines: list[str]) -> list[Record]:
    """Split the lines above the data so that they have one cell for each column, where that can be done."""
    rows = [record for record in records if not record.is_comment]
    if not rows:
        return records
    width = mode(len(row.cells) for row in rows[len(rows) // 2 :])
    regrouped = list(records)
    for index, record in enumerate(records):
        line = lines[record.number - 1]
        if _TECPLOT_SETTING.match(line):
            regrouped[index] = Record(record.number, [line], is_comment=True)
            continue
        marked = record.is_comment or line.lstrip().startswith(("%", "!", "//"))
        if not marked and len(record.cells) == width and any(shape(cell) == "value" for cell in record.cells):
            break
        text = _LEAD_IN.sub("", line, count=1).strip()
        cells = next((cells for cells in _readings(text) if len(cells) == width), record.cells)
        regrouped[index] = record._replace(cells=cells, is_comment=marked)
    return regrouped


def _readings(text: str) -> list[list[str]]:
    by_gaps = re.split(r"\s{2,}|\t", text)
    with_units = re.findall(r"[^\s\[(]\S*(?:\s+(?:\[[^\[\]]*\]|\([^()]*\)))?|\S+", text)
    by_commas = split_loosely(text, ",")
    is_list = all(" " not in cell.strip() for cell in by_commas) or '"' in text
    return [by_commas if is_list else [], split_loosely(text, " "), by_gaps, with_units]
