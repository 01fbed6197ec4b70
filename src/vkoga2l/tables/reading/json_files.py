"""JSON and JSON Lines. Nested keys become names such as `params.gain`."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import distinct_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.decoding import TextFile
from vkoga2l.tables.reading.frames import as_table
from vkoga2l.wording import listed

_OPENING = re.compile(r'\s*(?:(?:\[\s*)?\{\s*".*"\s*:|\[\s*\[[^\]]*,)')
_TITLE_OF_A_TABLE = re.compile(r"\s*\{.*\}[ \t\r,;]*\n\s*[^\s{},\]]")
_REMARK = re.compile(r"(?m)^[ \t]*(?:#|//|```).*")
_BETWEEN_VALUES = re.compile(r"\s*")


def is_json(text: TextFile) -> bool:
    """Whether a text starts as JSON does. One line of JSON above other text is only a title."""
    start = _REMARK.sub("", text.start).lstrip()
    first_line = start.partition("\n")[0]
    is_title = _TITLE_OF_A_TABLE.match(start) and first_line.count("{") == first_line.count("}")
    return _OPENING.match(start) is not None and not is_title


def read_json(text: TextFile, options: ReadOptions) -> Table:
    """A row for each record. Rows are numbered by their lines in JSON Lines, and else from 1."""
    content = _REMARK.sub("", b"".join(text.blocks(any_line_length=True)).decode())
    lines, values = zip(*_values(content, text.origin), strict=True)
    unread: list[str] = []
    records = list(values) if len(values) > 1 else _records(values[0], unread)
    if all(isinstance(record, list) for record in records):
        table = as_table(records, text.origin, options)
    elif all(isinstance(record, dict) for record in records):
        rows = [_flattened(record) for record in records]
        limits.check_columns(len(set().union(*rows)), text.origin)
        table = as_table(pl.from_dicts(rows, strict=False, infer_schema_length=None), text.origin, options)
    else:
        raise InputError(f'{text.origin} is JSON, but not a list of records such as {{"a": 1, "y": 2}}')
    if len(values) > 1:
        table.row_numbers[:] = lines
    if unread:
        table.notices.append(f"Ignored {listed(unread, most=40)} of {text.origin}: not part of its records.")
    return table


def _values(content: str, origin: str) -> Iterator[tuple[int, Any]]:
    """Each value at the top, with its line. polars would refuse the NaN that logs hold for a failed run."""
    decoder, line, start, end = json.JSONDecoder(), 1, 0, 0
    while (gap := _BETWEEN_VALUES.match(content, end)) and gap.end() < len(content):
        line, start = line + content.count("\n", start, gap.end()), gap.end()
        try:
            value, end = decoder.raw_decode(content, start)
        except json.JSONDecodeError as error:
            number = min(error.lineno, content.rstrip().count("\n") + 1)
            raise InputError(f"{origin}, line {number}: not valid JSON ({error.msg}); correct it") from error
        yield line, value


def _records(document: Any, unread: list[str]) -> list[Any]:
    """The rows of one document, in any of the forms that pandas writes. Adds what is left to `unread`."""
    if not isinstance(document, dict):
        return document
    parts = {key: value for key, value in document.items() if isinstance(value, list | dict) and value}
    lists = {key: value for key, value in parts.items() if isinstance(value, list)}
    mappings = {key: value for key, value in parts.items() if isinstance(value, dict)}
    tables = [key for key, value in lists.items() if all(isinstance(row, dict) for row in value)]
    columns = [key for key, value in mappings.items() if all(map(str.isdecimal, value))]
    if {"columns", "data"} <= lists.keys():
        used = ["columns", "data", "index"]
        records = [dict(zip(map(str, lists["columns"]), row, strict=True)) for row in lists["data"]]
    elif tables:
        used = [max(tables, key=lambda key: len(lists[key]))]
        records = lists[used[0]]
    elif columns:
        used, index = columns, dict.fromkeys(row for key in columns for row in mappings[key])
        records = [{key: mappings[key].get(row) for key in used} for row in index]
    elif len(mappings) > 1 and len(mappings) == len(document) and _are_alike(list(mappings.values())):
        used, records = list(mappings), list(mappings.values())
        unread += [] if all(map(str.isdecimal, used)) else used
    elif len(lengths := sorted(map(len, lists.values()))) > 1 and lengths[-1] == lengths[-2] > 1:
        used = [key for key, value in lists.items() if len(value) == lengths[-1]]
        records = [{key: lists[key][row] for key in used} for row in range(lengths[-1])]
    else:
        return [document]
    unread += sorted(document.keys() - used)
    return records


def _are_alike(records: list[dict[str, Any]]) -> bool:
    return bool(set(records[0]).intersection(*records))


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    cells = list(_cells("", record))
    if len(row := dict(cells)) == len(cells):
        return row
    # The first item of a list x has the same name as a key x1.
    names, values = zip(*cells, strict=True)
    return dict(zip(distinct_names(names), values, strict=True))


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The plain values of a record. The items of a list are numbered, as the columns of a matrix are."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _cells(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list):
        stem = f"{name}." if name[-1:].isdigit() else name
        for number, item in enumerate(value, 1):
            yield from _cells(f"{stem}{number}" if len(value) > 1 else name, item)
    else:
        yield name, value
