"""`vkoga2l propagate`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vkoga2l.commands.arguments import (
    read_whole,
    refuse_clashing_outputs,
    study_of,
    tell,
    with_those_of_study,
)
from vkoga2l.decisions.propagation import propagation
from vkoga2l.files import write_atomically
from vkoga2l.model.storage.file import model_file, read_model
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import JointDistribution
from vkoga2l.reporting.propagation_report import propagation_html
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted


def propagate(arguments: Namespace) -> None:
    refuse_clashing_outputs(
        arguments, model_file(arguments.model), arguments.samples, arguments.at, arguments.study
    )
    saved, study = read_model(arguments.model), study_of(arguments)
    names = [column.name for column in saved.schema.inputs]
    samples, at = (name and read_whole(name, arguments, names) for name in (arguments.samples, arguments.at))
    ranges = {bound.name: bound for bound in study.ranges} if study else None
    tolerances = study.tolerances if study and at is not None and samples is None else {}
    inputs = with_those_of_study(saved.schema, arguments.inputs, tolerances)
    distribution = JointDistribution.of(saved.schema, inputs, samples, at, ranges)
    aims = Aims.parse(
        saved.schema, subject_to=[*(study.limits if study else ()), *(arguments.subject_to or ())]
    )
    found = propagation.propagate(
        saved, distribution, aims, arguments.seed, arguments.n if arguments.propose else 0
    )

    columns = map(np.array, zip(*_rows(found), strict=True))
    write_csv([dict(zip(("figure", "of", "value", "low", "high"), columns, strict=True))], arguments.output)
    tell("note", [notice for table in (samples, at) if table is not None for notice in table.notices])
    if at is not None or study:
        tell(
            "note",
            ["The inputs are " + ", ".join(f"{name}={text}" for name, text in distribution.texts.items())],
        )
    print(*propagation.summary_sentences(found), sep="\n", file=sys.stderr)
    tell("warning", found.notices)
    if arguments.propose:
        write_csv([found.proposals], arguments.propose)
        print(
            f"Wrote {counted(len(found.proposals[names[0]]), 'run')} to {arguments.propose}", file=sys.stderr
        )
    if arguments.report:
        page = propagation_html(found, saved, distribution, aims, arguments.seed)
        write_atomically(Path(arguments.report).expanduser(), page)
        print(f"Wrote {arguments.report}", file=sys.stderr)


def _rows(found: propagation.Propagation) -> Iterator[tuple[str, str, float, float, float]]:
    yield "chance", "all limits", found.chance, *found.chance_interval
    for text, chance in found.limit_chances.items():
        yield "chance", text, chance, *found.limit_chance_intervals[text]
    for name in found.mean:
        yield "mean", name, found.mean[name], *found.mean_interval[name]
        yield "std", name, found.std[name], *found.std_interval[name]
        for level, value in found.quantiles[name].items():
            yield f"quantile_{level}", name, value, *found.quantiles_interval[name][level]
