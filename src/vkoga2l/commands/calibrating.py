"""`vkoga2l calibrate`."""

import sys
from argparse import Namespace
from pathlib import Path

from vkoga2l.commands.arguments import read_whole, refuse_clashing_outputs, tell
from vkoga2l.decisions.calibration import calibration
from vkoga2l.decisions.calibration.measurements import Measurements
from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.model.storage.file import model_file, read_model
from vkoga2l.problem.ranges import by_name
from vkoga2l.reporting.calibration_report import calibration_html, summary_sentences
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted


def calibrate(arguments: Namespace) -> None:
    refuse_clashing_outputs(arguments, model_file(arguments.model), arguments.table)
    saved = read_model(arguments.model)
    names = [column.name for column in saved.schema.inputs]
    table = read_whole(arguments.table, arguments, [*names, *saved.schema.targets])
    tell("note", table.notices)
    measured = Measurements.of(saved, table, _noise(arguments.noise), by_name(arguments.priors, names))
    found = calibration.calibrate(saved, measured, arguments.seed, arguments.n if arguments.propose else 0)

    write_csv([found.samples], arguments.output)
    priors = zip(measured.unknown_names, measured.priors.values(), strict=True)
    tell("note", ["The priors are " + ", ".join(f"{name}={prior.text}" for name, prior in priors)])
    print(*summary_sentences(found, measured), sep="\n", file=sys.stderr)
    tell("warning", found.notices)
    if arguments.propose:
        write_csv([found.proposals], arguments.propose)
        count = len(found.proposals[names[0]])
        print(f"Wrote {counted(count, 'run')} to {arguments.propose}", file=sys.stderr)
    if arguments.report:
        write_atomically(Path(arguments.report).expanduser(), calibration_html(found, saved, measured))
        print(f"Wrote {arguments.report}", file=sys.stderr)


def _noise(words: list[str]) -> str | dict[str, str]:
    """One number for all targets, or else a number by target."""
    if len(words) == 1 and "=" not in words[0]:
        return words[0]
    noise = {name: value for name, _, value in (word.rpartition("=") for word in words)}
    if "" in noise or len(noise) < len(words):
        raise InputError("give --noise once for each target, as in --noise V=0.005, or as one number for all")
    return noise
