"""Which columns of a table are targets, and which may be inputs."""

import re
from collections.abc import Sequence

from vkoga2l.data.schema import Schema
from vkoga2l.data.source import ColumnKey, TableSource
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import fold, match_names, no_such_column
from vkoga2l.wording import counted, listed, setting, shown


def find_columns(table: Table, keys: Sequence[ColumnKey], key: str) -> list[int]:
    """The positions of the columns that setting `data.<key>` lists.

    A name goes before a number, and before a pattern such as V*.
    """
    positions = []
    for wanted in keys:
        text = str(wanted).strip()
        (position,) = match_names([text], table.names)
        if position is None and text.removeprefix("-").isdecimal() and len(text) < 10:
            if not 1 <= int(text) <= len(table.names):
                raise InputError(
                    f"data.{key}: {table.origin} has {counted(len(table.names), 'column')}, numbered from 1, "
                    f"so there is no column {text}"
                )
            position = int(text) - 1
        if position is None:
            # Hydra reads the name [run number] as a list, and passes on what is inside the brackets.
            (position,) = match_names([f"[{text}]"], table.names)
        if position is None and (matching := _matching(text, table.names)):
            positions += matching
            continue
        if position is None:
            message = f"data.{key}: {no_such_column(text, table.names, table.origin)}"
            if not table.named and not table.default_targets:
                message += f"; no header was found, so give a column number, or {setting('header', 'ROW')}"
            raise InputError(message)
        positions.append(position)
    return list(dict.fromkeys(positions))


def _matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The names that fit, where * is any text and ? is one character. Letter case counts if any name fits."""
    for spelling in (str, fold):
        expression = re.escape(spelling(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
        if found := [n for n, name in enumerate(names) if re.fullmatch(expression, spelling(name))]:
            return found
    return []


def find_targets(table: Table, keys: Sequence[ColumnKey] | None) -> list[int]:
    if not (keys := keys or table.default_targets):
        raise InputError(
            f"set data.target to the column to predict, by name or by number from 1; {table.origin} has "
            f"{listed(table.names, most=40)}"
        )
    return find_columns(table, keys, "target")


def find_about_rows(table: Table, keys: Sequence[ColumnKey], key: str, targets: list[int]) -> list[int]:
    """The columns of data.group or data.weight."""
    columns = find_columns(table, keys, key)
    if both := [column for column in columns if column in targets]:
        raise InputError(f"{shown(table.names[both[0]])} is in both data.target and data.{key}")
    return columns


def find_inputs(table: Table, source: TableSource, targets: list[int], about_rows: list[int]) -> list[int]:
    """The columns `about_rows` are inputs only if data.inputs lists them."""
    dropped = find_columns(table, source.drop, "drop")
    if source.inputs is None:
        chosen = default_inputs(table, {*targets, *dropped, *about_rows})
    else:
        chosen = find_columns(table, source.inputs, "inputs")
    categorical = find_columns(table, source.categorical, "categorical")
    for key, columns in {"inputs": chosen, "drop": dropped, "categorical": categorical}.items():
        if both := [column for column in targets if column in columns]:
            raise InputError(f"{shown(table.names[both[0]])} is in both data.target and data.{key}")
    return [column for column in chosen if column not in dropped]


def default_inputs(table: Table, besides: set[int]) -> list[int]:
    others = [
        column
        for column, name in enumerate(table.names)
        if column not in besides and column not in table.keys and name not in table.default_targets
    ]
    for column in others:
        if column in table.spare and table.columns[column].null_count() < len(table):
            table.notices.append(
                f"Left out {shown(table.names[column])}, which looks like a saved row index or a margin "
                "note; list it in data.inputs to use it."
            )
    return [column for column in others if column not in table.spare]


def locate_targets(schema: Schema, table: Table) -> list[int]:
    found = match_names(schema.targets, table.names)
    if None not in found:
        return [column for column in found if column is not None]
    if len(table.default_targets) == len(schema.targets):
        return find_targets(table, None)
    raise InputError(no_such_column(schema.targets[found.index(None)], table.names, table.origin))


def in_model_order(schema: Schema, table: Table, targets: list[int]) -> list[int]:
    """Targets chosen by the user, ordered by name where the names are the model's."""
    given = [table.names[target] for target in targets]
    found = match_names(schema.targets, given)
    if len(given) == len(found):
        if None not in found:
            return [targets[index] for index in found if index is not None]
        if not table.named or schema.targets == Schema.numeric(0, len(found)).targets or not schema.named:
            return targets
    raise InputError(
        f"the model predicts {listed(schema.targets)}, but the targets given are {listed(given)}"
    )


def add_file_settings(table: Table) -> None:
    """Make a column of each number that the files state outside their rows, and in which they differ."""
    names = [
        name
        for name, values in table.implied.items()
        if values.dtype.is_numeric() and values.n_unique() > 1 and match_names([name], table.names) == [None]
    ]
    if names:
        table.names = (*table.names, *names)
        table.columns = [*table.columns, *(table.implied[name] for name in names)]
        table.notices.append(f"Took {listed(names)} from the lines above the rows of {table.origin}.")
