"""What the commands that read and write tables share."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields

from vkoga2l.errors import InputError
from vkoga2l.tables.options import ReadOptions


def read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**{option.name: getattr(arguments, option.name) for option in fields(ReadOptions)})


def refuse_overwriting(output: str | None, *inputs: str | os.PathLike[str] | None) -> None:
    for path in filter(None, inputs):
        if output and os.path.isfile(output) and os.path.exists(path) and os.path.samefile(path, output):
            raise InputError(f"-o {output} would overwrite an input; choose another name")


def tell(kind: str, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        print(f"{kind}: {sentence}", file=sys.stderr)
