"""The commands that use a saved model: predict, inspect, suggest and export."""

import os
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from vkoga2l.data.inputs import encode
from vkoga2l.errors import InputError
from vkoga2l.model import inspection
from vkoga2l.model.storage.file import model_file, read_model
from vkoga2l.model.surrogate import (
    check_level,
    describe_problems,
    evaluate,
    load,
    outside_range,
    target_index,
)
from vkoga2l.tables.table import ReadOptions, iter_table, read_table
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted

_MOST_DIRECTIONS_SHOWN = 20


def predict(arguments: Namespace) -> None:
    _refuse_overwriting(arguments, arguments.table)
    record, options = read_model(arguments.model), _read_options(arguments)
    network, targets = record.network, record.schema.targets
    if (level := arguments.interval) is not None:
        check_level(level)
    names = [
        *targets,
        *[f"{name}_std" for name in targets if arguments.std],
        *[f"{name}_{end}" for end in ("low", "high") for name in targets if level is not None],
        *["power_function"] * arguments.power,
    ]
    if len(set(names)) < len(names):
        raise InputError(
            "a target has the name of a column that one of the flags would add; leave that flag out"
        )
    problems: Counter[str] = Counter()
    filled: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    notices: dict[str, None] = {}

    functions = [network.mean] + [network.std] * arguments.std
    if level is not None:
        functions.append(lambda x: network.interval(x, level).flatten(1))
    functions += [network.power] * arguments.power

    def chunks() -> Iterator[dict[str, np.ndarray]]:
        for table in iter_table(arguments.table, options):
            encoded = encode(record.schema, table)
            problems.update(encoded.problems)
            filled.update(encoded.filled)
            counts.update(rows=len(table), outside=int(outside_range(record, encoded).sum()))
            notices.update(dict.fromkeys(table.notices))
            columns = np.column_stack([evaluate(function, encoded) for function in functions])
            yield dict(zip(names, columns.T, strict=True))

    write_csv(chunks(), arguments.output)
    _tell("note", list(notices))
    _tell("warning", describe_problems(problems, "got no result"))
    _tell(
        "note", [f"Filled in {cause} as in training, in {counted(n, 'row')}." for cause, n in filled.items()]
    )
    if counts["outside"]:
        _tell(
            "warning",
            [f"{counts['outside']:,} of {counted(counts['rows'], 'row')} outside the training range."],
        )


def inspect(arguments: Namespace) -> None:
    record = read_model(arguments.model)
    target = None if arguments.target is None else target_index(record.schema, arguments.target)
    kernel, found = record.network.leading(target).leading.kernel, inspection.inspect(record, target)
    print(f"Targets: {', '.join(record.schema.targets)}")
    print(f"{counted(record.centers, 'center')}, {kernel} kernel, method={record.method}")
    print(f"Effective dimension: {found.effective_dimension:.2f} of {record.schema.width}")
    print("\n     singular value  cumulative power  direction")
    spectrum = list(zip(found.singular_values, found.cumulative_power, found.directions, strict=True))
    for number, (value, power, direction) in enumerate(spectrum[:_MOST_DIRECTIONS_SHOWN], 1):
        print(f"{number:3}  {value:14.4g}  {power:16.1%}  {inspection.describe_direction(direction, 6)}")
    print("\nInput ranking, by share of the effect")
    for number, (name, share) in enumerate(found.ranking.items(), 1):
        print(f"{number:3}  {share:7.2%}  {name}")


def suggest(arguments: Namespace) -> None:
    _refuse_overwriting(arguments, arguments.table, arguments.known)
    model, options = load(arguments.model), _read_options(arguments)
    table = read_table(arguments.table, options)
    known = read_table(arguments.known, options) if arguments.known else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        picks = model.suggest(table, arguments.n, known)
    write_csv([table.take(picks)], arguments.output)
    _tell("note", table.notices)
    _tell("warning", [str(warning.message) for warning in caught])


def export(arguments: Namespace) -> None:
    _refuse_overwriting(arguments)
    load(arguments.model).export(arguments.output)
    print(f"Wrote {arguments.output}", file=sys.stderr)


def _read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**{option.name: getattr(arguments, option.name) for option in fields(ReadOptions)})


def _refuse_overwriting(arguments: Namespace, *tables: str | None) -> None:
    output = arguments.output
    for path in filter(None, [model_file(arguments.model), *tables]):
        if output and os.path.isfile(output) and os.path.exists(path) and os.path.samefile(path, output):
            raise InputError(f"-o {output} would overwrite an input; choose another name")


def _tell(kind: str, sentences: list[str]) -> None:
    for sentence in sentences:
        print(f"{kind}: {sentence}", file=sys.stderr)
