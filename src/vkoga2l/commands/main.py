"""The `vkoga2l` command."""

import argparse
import io
import os
import sys
from dataclasses import fields
from importlib import import_module

from vkoga2l import __version__
from vkoga2l.commands.failures import reporting_failures
from vkoga2l.commands.imports import importing
from vkoga2l.tables.options import ReadOptions

# The module that has the function of each command.
_MODULES = {"design": "design", "run": "run", "optimize": "deciding", "suggest": "deciding"}
_MODULES |= {"propagate": "propagating", "calibrate": "calibrating"}
_MODULES |= dict.fromkeys(("predict", "inspect", "export"), "using")
_TABLE = "any table that train reads, or a pattern in quotes; - is standard input"
_RANGES = "as in span=8:12, load=1e3:1e6:log, ribs=2:6:int, material=steel,alu, or mach=0.8 to fix it"
_DISTRIBUTIONS = (
    "in quotes: normal(MEAN,STD), lognormal(MEAN,STD), uniform(LOW,HIGH), triangular(LOW,PEAK,HIGH), "
    "steel:0.7,alu:0.3 or a fixed value; with --at, also a tolerance such as normal(3%%)"
)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    _escape_what_cannot_be_encoded()
    with reporting_failures():
        # Each command imports only what it needs: torch and Lightning take seconds.
        # The shell asks for completions without naming a command.
        if arguments[:1] in (["train"], ["-sc"]):
            with importing():
                from vkoga2l.commands.train import train

            train(arguments[1:] if arguments[0] == "train" else arguments)
        else:
            parsed = _parse(arguments)
            with importing():
                module = import_module(f"vkoga2l.commands.{_MODULES[parsed.command]}")
            getattr(module, parsed.command)(parsed)


def _escape_what_cannot_be_encoded() -> None:
    """A redirected stream has the locale's encoding. Ranks and sweep workers inherit the variable."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    encoding = os.environ.get("PYTHONIOENCODING", "").partition(":")[0]
    os.environ["PYTHONIOENCODING"] = f"{encoding}:backslashreplace"


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser, commands = _parsers()
    if not arguments or arguments[0] not in commands:
        return parser.parse_args(arguments)
    # Only a command's own parser lets flags stand between words that may be left out or repeated.
    subparser, named = commands[arguments[0]], argparse.Namespace(command=arguments[0])
    return (subparser.parse_args if "--" in arguments else subparser.parse_intermixed_args)(
        arguments[1:], named
    )


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="vkoga2l", description="Small, fast, differentiable surrogate models."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "train", help="fit a model; takes Hydra overrides, as in data=table data.path=runs.csv"
    )

    purpose = "write a space-filling table of inputs to run"
    design = commands.add_parser("design", help=purpose, description=purpose, allow_abbrev=False)
    design.add_argument("ranges", nargs="*", metavar="NAME=RANGE", help=_RANGES)
    design.add_argument("--extend", metavar="TABLE", help="write new rows that fill the gaps in this table")
    design.add_argument("-n", type=int, required=True, help="how many rows")
    _add_limits(design, "on the inputs, as in 'hole<=0.6*height' or 'resin+fibre==1'")
    _add_study_and_seed(design)
    _add_files(design)

    purpose = "drive a solver: design, fit, suggest and run until the budget is spent"
    run = commands.add_parser("run", help=purpose, description=purpose, allow_abbrev=False)
    run.add_argument(
        "study", metavar="STUDY", help="a YAML file with the inputs, targets, aims, solver and runs"
    )
    run.add_argument(
        "-o", "--output", required=True, metavar="DIR", help="the study's folder; the same one resumes"
    )
    run.add_argument("--retry-failed", action="store_true", help="make the failed runs again, and then go on")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        subparser.add_argument(
            "model", metavar="MODEL", help="model.safetensors, or the run folder that holds it"
        )
        return subparser

    predict = command("predict", "write a CSV row of predictions for each row of a table")
    predict.add_argument("--std", action="store_true", help="add a <target>_std column for each target")
    predict.add_argument("--power", action="store_true", help="add the raw power function")
    predict.add_argument(
        "--interval", type=float, metavar="LEVEL", help="add <target>_low and <target>_high, as for 0.95"
    )
    predict.add_argument("table", metavar="TABLE", help=_TABLE)
    _add_files(predict)

    inspect = command("inspect", "show the learned directions and a ranking of the inputs")
    inspect.add_argument("--target", help="describe this target alone")
    inspect.add_argument(
        "--sobol", action="store_true", help="show Sobol's first-order and total indices instead"
    )
    _add_bounds(inspect)

    optimize = command("optimize", "find the inputs with the best prediction")
    _add_goal(optimize)
    optimize.add_argument(
        "--chance", type=float, help="the least chance to succeed and meet the limits, as in 0.95"
    )
    optimize.add_argument(
        "--tolerance",
        action="append",
        default=[],
        metavar="NAME=TOLERANCE",
        help="as in 'span=normal(0.5%%)'; may be repeated. The chance is then the yield",
    )
    optimize.add_argument(
        "-n", type=int, default=10, help="how many designs on a front (default: %(default)s)"
    )
    _add_files(optimize, reads=False)

    suggest = command("suggest", "pick the rows that are most worth running next")
    suggest.add_argument(
        "table", nargs="?", metavar="CANDIDATES", help=f"{_TABLE} (default: search within the bounds)"
    )
    suggest.add_argument("-n", type=int, default=10, help="how many rows (default: %(default)s)")
    suggest.add_argument(
        "--known", metavar="TABLE", help="the rows already run; the model knows only its centers"
    )
    suggest.add_argument("--predictions", action="store_true", help="add each pick's predictions and chances")
    _add_goal(suggest)
    _add_files(suggest)

    propagate = command("propagate", "find how the targets scatter, and the yield, when the inputs scatter")
    propagate.add_argument("inputs", nargs="*", metavar="NAME=DISTRIBUTION", help=_DISTRIBUTIONS)
    propagate.add_argument(
        "--at",
        metavar="TABLE",
        help="a design in one row: the center of the tolerances, and the other inputs' values",
    )
    propagate.add_argument("--samples", metavar="TABLE", help="joint samples of inputs that are correlated")
    _add_limits(propagate, "as in 'stress<=250'")
    _add_proposals(propagate)
    propagate.add_argument("--report", metavar="FILE", help="write an HTML page with histograms")
    _add_study_and_seed(propagate)
    _add_files(propagate)

    calibrate = command("calibrate", "find the inputs that explain measurements, and write samples of them")
    calibrate.add_argument("table", metavar="MEASURED", help="a table of measured targets and known inputs")
    calibrate.add_argument(
        "priors", nargs="*", metavar="NAME=PRIOR", help="a distribution as for propagate (default: its range)"
    )
    calibrate.add_argument(
        "--noise",
        action="append",
        default=[],
        metavar="TARGET=STD",
        help="the standard deviation of a measurement; may be repeated (default: it is estimated)",
    )
    _add_proposals(calibrate)
    calibrate.add_argument("--report", metavar="FILE", help="write an HTML page with the fit and the samples")
    _add_seed(calibrate)
    _add_files(calibrate)

    export = command("export", "write the model as one C file, as ONNX or as an FMU")
    export.add_argument("-o", "--output", required=True, help="a name ending in .c, .onnx or .fmu")
    export.add_argument(
        "--all-outputs",
        action="store_true",
        help="also give ONNX the range check, the chance of success and the Jacobian",
    )
    return parser, commands.choices


def _add_goal(parser: argparse.ArgumentParser) -> None:
    for flag, size in (("--minimize", "small"), ("--maximize", "large")):
        meaning = f"a target or a formula to make {size}; several objectives ask for a Pareto front"
        parser.add_argument(flag, action="append", metavar="OBJECTIVE", help=meaning)
    _add_limits(parser, "as in 'lift>=1.2' or 'hole<=0.6*height'")
    _add_bounds(parser)


def _add_limits(parser: argparse.ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--subject-to", action="append", metavar="LIMIT", help=f"{example}, in quotes; may be repeated"
    )


def _add_bounds(parser: argparse.ArgumentParser) -> None:
    meaning = f"{_RANGES}; may be repeated (default: the training range)"
    parser.add_argument("--bound", action="append", default=[], metavar="NAME=RANGE", help=meaning)
    _add_study_and_seed(parser)


def _add_study_and_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--study", metavar="FILE", help="take the ranges and aims from this study's YAML file"
    )
    _add_seed(parser)


def _add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="of the sampling (default: %(default)s)")


def _add_proposals(parser: argparse.ArgumentParser) -> None:
    meaning = "write the runs that would narrow the intervals most"
    parser.add_argument("--propose", metavar="FILE", help=meaning)
    parser.add_argument("-n", type=int, default=10, help="how many runs to propose (default: %(default)s)")


def _add_files(parser: argparse.ArgumentParser, reads: bool = True) -> None:
    parser.add_argument("-o", "--output", help="a CSV file (default: standard output)")
    if not reads:
        return
    reading = parser.add_argument_group("how the table is written, where that cannot be detected")
    for option in fields(ReadOptions):
        reading.add_argument(f"--{option.name.replace('_', '-')}", help=option.metadata["help"])
