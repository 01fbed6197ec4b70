"""`vkoga2l run`."""

from argparse import Namespace
from pathlib import Path

from vkoga2l.commands.imports import importing
from vkoga2l.study.study_file import read_study


def run(arguments: Namespace) -> None:
    file, home = read_study(arguments.study), Path(arguments.study).absolute().parent
    # A mistake in the file is reported before torch loads.
    _ = file.problem, file.command(home), file.input_templates(home)
    with importing():
        from vkoga2l.study.driver import Driver

    Driver(file, home, Path(arguments.output)).run(arguments.retry_failed)
