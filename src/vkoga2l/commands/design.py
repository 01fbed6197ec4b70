"""`vkoga2l design`, which needs no model, and so no torch."""

from argparse import Namespace

import numpy as np

from vkoga2l.commands.arguments import read_whole, refuse_overwriting, study_of, tell
from vkoga2l.data.encoding import Screen, locate_inputs, parse_inputs
from vkoga2l.errors import InputError
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.ranges import Range, as_columns, by_name, parse_range, schema_of
from vkoga2l.problem.space_filling import space_filling
from vkoga2l.tables.table import Table
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted


def design(arguments: Namespace) -> None:
    refuse_overwriting(arguments.output, arguments.extend, arguments.study)
    study = study_of(arguments)
    given = {name: parse_range(name, text) for name, text in by_name(arguments.ranges).items()}
    if not (ranges := [*({bound.name: bound for bound in (study.ranges if study else ())} | given).values()]):
        raise InputError("give a range for each input, as in span=8:12, or a study with --study")
    limits = Aims.parse(schema_of(ranges), subject_to=arguments.subject_to).input_limits
    if study and study.limits:
        targets = study.problem.schema.targets
        limits += Aims.parse(schema_of(ranges, targets), subject_to=study.limits).input_limits
    names = [one.name for one in ranges]
    known = _rows(read_whole(arguments.extend, arguments, names), ranges) if arguments.extend else None
    rows = space_filling(ranges, arguments.n, arguments.seed, known, limits)
    write_csv([as_columns(ranges, rows)], arguments.output)
    if len(rows) < arguments.n:
        tell("warning", [f"The ranges hold only {counted(len(rows), 'new row')}, not {arguments.n:,}."])


def _rows(table: Table, ranges: list[Range]) -> np.ndarray:
    schema = schema_of(ranges)
    parsed = parse_inputs(schema, table, locate_inputs(schema, table))
    screen = Screen(schema.inputs, parsed, np.arange(len(table)))
    tell("note", table.notices)
    tell("note", [f"Ignored {counted(n, 'row')} with {cause}." for cause, n in screen.problems.items()])
    return np.column_stack(parsed).astype(float)[screen.usable]
