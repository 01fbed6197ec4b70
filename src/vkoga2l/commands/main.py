"""The `vkoga2l` command."""

import argparse
import sys
from dataclasses import fields
from importlib.metadata import version

from vkoga2l.commands.failures import reporting_failures
from vkoga2l.commands.imports import importing
from vkoga2l.tables.options import ReadOptions


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    with reporting_failures():
        # Each command imports only what it needs: torch and Lightning take seconds.
        # The shell asks for completions without naming a command.
        if arguments[:1] in (["train"], ["-sc"]):
            with importing():
                from vkoga2l.commands.train import train

            train(arguments[arguments[0] == "train" :])
        else:
            parsed = _parser().parse_args(arguments)
            with importing():
                from vkoga2l.commands import using

            getattr(using, parsed.command)(parsed)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="vkoga2l", description="Small, fast, differentiable surrogate models."
    )
    parser.add_argument("--version", action="version", version=version("vkoga2l"))
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "train", help="fit a model; takes Hydra overrides, as in data=table data.path=runs.csv"
    )

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument("model", metavar="MODEL", help="model.safetensors, or the run folder that holds it")
        return own

    predict = command("predict", "write a CSV row of predictions for each row of a table")
    predict.add_argument("--std", action="store_true", help="add a <target>_std column for each target")
    predict.add_argument("--power", action="store_true", help="add the raw power function")
    predict.add_argument(
        "--interval", type=float, metavar="LEVEL", help="add <target>_low and <target>_high, as for 0.95"
    )
    _add_table(predict, "TABLE")

    inspect = command("inspect", "show the learned directions and a ranking of the inputs")
    inspect.add_argument("--target", help="describe the part that leads for this target")

    suggest = command("suggest", "pick the candidate rows that are most worth running next")
    suggest.add_argument("-n", type=int, default=10, help="how many rows (default: %(default)s)")
    suggest.add_argument(
        "--known", metavar="TABLE", help="the rows already run; the model knows only its centers"
    )
    _add_table(suggest, "CANDIDATES")

    export = command("export", "write the model as ONNX or as one C file")
    export.add_argument("-o", "--output", required=True, help="a name ending in .onnx or .c")
    return parser


def _add_table(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument("table", metavar=name, help="any table that train reads; - is standard input")
    parser.add_argument("-o", "--output", help="a CSV file (default: standard output)")
    reading = parser.add_argument_group("how the table is written, where that cannot be detected")
    for option in fields(ReadOptions):
        reading.add_argument(f"--{option.name.replace('_', '-')}", help=option.metadata["help"])
