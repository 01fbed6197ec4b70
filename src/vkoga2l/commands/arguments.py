"""What the commands share: reading tables and studies, and telling the user."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.jobs.overwriting import files_of, is_among
from vkoga2l.problem.ranges import by_name
from vkoga2l.study.study_file import StudyFile, read_study
from vkoga2l.tables.combining import matching_files, read_tables
from vkoga2l.tables.names import match_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.table import Table, iter_table


def read_whole(table: str, arguments: Namespace, wanted: Sequence[str]) -> Table:
    """A file, a folder or a pattern, read as the command's flags say. `wanted` names its likely columns."""
    return read_tables([Path(os.path.expanduser(table))], _read_options(arguments), wanted)


def read_in_chunks(table: str, arguments: Namespace, wanted: Sequence[str]) -> Iterator[Table]:
    """Like `read_whole`, but a single file is streamed."""
    path = Path(os.path.expanduser(table))
    if matching_files(path) == [path]:
        return iter_table(path, _read_options(arguments), wanted)
    return iter([read_whole(table, arguments, wanted)])


def _read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**{option.name: getattr(arguments, option.name) for option in fields(ReadOptions)})


def refuse_overwriting(output: str | None, *inputs: str | os.PathLike[str] | None) -> None:
    """Raise an InputError if `output` is a file that the command reads, also as standard input."""
    standard_input = [0] if "-" in inputs else []
    if output and is_among(output, [*files_of(filter(None, inputs)), *standard_input]):
        raise InputError(f"writing {output} would overwrite an input; choose another name")


def refuse_clashing_outputs(arguments: Namespace, *inputs: str | os.PathLike[str] | None) -> None:
    """Raise an InputError if -o, --propose and --report share a file, or name one of the `inputs`."""
    outputs = [name for name in (arguments.output, arguments.propose, arguments.report) if name]
    if len({Path(name).expanduser().resolve() for name in outputs}) < len(outputs):
        raise InputError("-o, --propose and --report must name different files")
    for output in outputs:
        refuse_overwriting(output, *inputs)


def tell(kind: str, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        print(f"{kind}: {sentence}", file=sys.stderr)


def study_of(arguments: Namespace) -> StudyFile | None:
    """The file that --study names, if it is given."""
    return read_study(os.path.expanduser(arguments.study)) if arguments.study else None


def bounds_for(schema: Schema, arguments: Namespace) -> dict[str, Any]:
    """The ranges of --study, and those of --bound in their place."""
    study = study_of(arguments)
    return with_those_of_study(
        schema, arguments.bound, {one.name: one for one in study.ranges} if study else {}
    )


def with_those_of_study(schema: Schema, words: Sequence[str], stated: Mapping[str, Any]) -> dict[str, Any]:
    """The values of words such as span=8:12 by input, and those that a study has `stated` for the others."""
    names = [column.name for column in schema.inputs]
    given = by_name(words, names)
    replaced = set(match_names(list(given), names)) - {None}
    return {
        name: one for name, one in stated.items() if match_names([name], names)[0] not in replaced
    } | given
