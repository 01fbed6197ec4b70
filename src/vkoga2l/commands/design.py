"""`vkoga2l design`, which needs no model, and so no torch."""

from argparse import Namespace

import numpy as np

from vkoga2l.commands.arguments import read_whole, refuse_overwriting, tell
from vkoga2l.data import designs
from vkoga2l.data.encoding import Screen, locate_inputs, parse_inputs
from vkoga2l.data.ranges import Range, as_columns, by_name, parse_range
from vkoga2l.data.schema import Column, Schema
from vkoga2l.tables.table import Table
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted


def design(arguments: Namespace) -> None:
    refuse_overwriting(arguments.output, arguments.extend)
    ranges = [parse_range(name, text) for name, text in by_name(arguments.ranges).items()]
    names = [one.name for one in ranges]
    known = _rows(read_whole(arguments.extend, arguments, names), ranges) if arguments.extend else None
    rows = designs.design(ranges, arguments.n, arguments.seed, known)
    write_csv([as_columns(ranges, rows)], arguments.output)
    if len(rows) < arguments.n:
        tell("warning", [f"The ranges hold only {counted(len(rows), 'new row')}, not {arguments.n:,}."])


def _rows(table: Table, ranges: list[Range]) -> np.ndarray:
    schema = Schema(tuple(Column(bound.name, bound.kind, bound.labels) for bound in ranges), ())
    parsed = parse_inputs(schema, table, locate_inputs(schema, table))
    screen = Screen(schema.inputs, parsed, np.arange(len(table)))
    tell("note", table.notices)
    tell("note", [f"Ignored {counted(n, 'row')} with {cause}." for cause, n in screen.problems.items()])
    return np.column_stack(parsed).astype(float)[screen.usable]
