"""The commands that ask a model for designs: optimize and suggest."""

import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from vkoga2l.commands.arguments import (
    bounds_for,
    read_whole,
    refuse_overwriting,
    study_of,
    tell,
    with_those_of_study,
)
from vkoga2l.decisions.optimization import optimum
from vkoga2l.decisions.optimization.suggestions import Suggestions
from vkoga2l.errors import InputError
from vkoga2l.jobs.progress import progress_bar
from vkoga2l.model.storage.file import model_file, read_model
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.tolerances import Tolerances
from vkoga2l.surrogate import Surrogate
from vkoga2l.tables.names import distinct_names
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted, yield_text

_MOST_TARGETS_SHOWN = 20


def optimize(arguments: Namespace) -> None:
    refuse_overwriting(arguments.output, model_file(arguments.model), arguments.study)
    saved = read_model(arguments.model)
    aims, bounds = Aims.parse(saved.schema, **_aims(arguments)), bounds_for(saved.schema, arguments)
    study, chance = study_of(arguments), arguments.chance
    if study and chance is None:
        chance = study.chance
    given = with_those_of_study(saved.schema, arguments.tolerance, study.tolerances if study else {})
    tolerances = Tolerances.of(saved.schema, aims, given, chance)
    if not aims.objectives and not tolerances:
        raise InputError("name a target or a formula with --minimize or --maximize")
    found = optimum.optimize(saved, aims, bounds, arguments.seed, chance, arguments.n, tolerances)
    first = found[0]
    names = distinct_names([*first.inputs, *first.targets, *(f"{name}_std" for name in first.std)])
    rows = [[*one.inputs.values(), *one.targets.values(), *one.std.values()] for one in found]
    write_csv([dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))], arguments.output)
    if len(found) > 1:
        return _describe_front(found, arguments.n)
    for name in (
        first.targets
        if len(first.targets) <= _MOST_TARGETS_SHOWN
        else first.targets.keys() & first.objectives
    ):
        low, high = first.interval[name]
        print(f"{name} = {first.targets[name]:.6g} (95%: {low:.6g} to {high:.6g})", file=sys.stderr)
    for text, value in first.objectives.items():
        if tolerances:
            print(f"The mean of {text} over the tolerances is {value:.6g}.", file=sys.stderr)
        elif text not in first.targets:
            print(f"{text} = {value:.6g}", file=sys.stderr)
    if tolerances:
        print(f"The yield is {yield_text(first.chance)}, the model's error included.", file=sys.stderr)
    if first.feasible:
        tell("note", first.notices)
    else:
        tell("warning", first.notices[:1])
        tell("note", first.notices[1:])
    if len(aims.objectives) > 1 and first.feasible:
        tell("note", ["One design is best in all objectives, so the front has no other."])


def _describe_front(found: list[optimum.Optimum], wanted: int) -> None:
    for text in found[0].objectives:
        values = [one.objectives[text] for one in found]
        print(f"{text} goes from {min(values):.6g} to {max(values):.6g}", file=sys.stderr)
    doubts = {
        "are far from the runs": sum(one.far for one in found),
        "have less than a 90% chance to succeed and meet the limits": sum(one.chance < 0.9 for one in found),
    }
    tell(
        "note", [f"{count} of the {len(found)} designs {doubt}." for doubt, count in doubts.items() if count]
    )
    if len(found) < wanted:
        tell("note", [f"Found only {counted(len(found), 'design')} on the front."])
    tell("warning", [one.notices[0] for one in found if not one.feasible][:1])


def suggest(arguments: Namespace) -> None:
    refuse_overwriting(
        arguments.output, model_file(arguments.model), arguments.table, arguments.known, arguments.study
    )
    saved = read_model(arguments.model)
    model, aims, bounds = Surrogate(saved), _aims(arguments), bounds_for(saved.schema, arguments)
    table = None if arguments.table is None else read_whole(arguments.table, arguments, model.input_names)
    known = read_whole(arguments.known, arguments, model.input_names) if arguments.known else None
    with (
        warnings.catch_warnings(record=True) as caught,
        progress_bar("Suggesting runs", arguments.n, sys.stderr.isatty()) as advance,
    ):
        warnings.simplefilter("always", UserWarning)
        model._suggest_progress = advance
        picks = model.suggest(table, arguments.n, known, **aims, bounds=bounds, seed=arguments.seed)
        advance(len(picks[model.input_names[0]] if table is None else picks))
    columns = picks if table is None else table.take(picks)
    if arguments.predictions:
        x = model.encode(picks) if table is None else model._encode(table).values[picks]
        outlook = Suggestions(
            saved, 1, x[:0], Aims.parse(saved.schema, **aims), bounds, arguments.seed
        ).outlook(x)
        columns = dict(
            zip(distinct_names([*columns, *outlook]), [*columns.values(), *outlook.values()], strict=True)
        )
    write_csv([columns], arguments.output)
    tell("note", [notice for read in (table, known) if read is not None for notice in read.notices])
    if known is None and (aims["minimize"] or aims["maximize"]):
        tell("note", ["Without --known, the best run so far is estimated from the model."])
    tell("warning", [str(warning.message) for warning in caught])


def _aims(arguments: Namespace) -> dict[str, Any]:
    """Objectives on the command line replace those of --study, and limits add to its."""
    study = study_of(arguments)
    source = arguments if arguments.minimize or arguments.maximize or study is None else study
    limits = [*(study.limits if study else ()), *(arguments.subject_to or ())]
    return {"minimize": source.minimize, "maximize": source.maximize, "subject_to": limits}
