"""The commands that use a saved model: predict, inspect and export."""

import math
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator

import numpy as np

from vkoga2l.commands.arguments import bounds_for, read_in_chunks, refuse_overwriting, tell
from vkoga2l.data.inputs import encode
from vkoga2l.errors import InputError
from vkoga2l.model import inspection
from vkoga2l.model.activations import LearnedActivations
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.storage.file import model_file, read_model
from vkoga2l.problem.aims import target_index
from vkoga2l.surrogate import (
    Surrogate,
    check_level,
    describe_problems,
    evaluate,
    load,
    outside_range,
)
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted, decimals_for

_MOST_DIRECTIONS_SHOWN = 20
# Of the cumulative power above the diagonal. docs/paper.md has the measurements.
_LEAST_RISE_THAT_PAYS = 0.15
_ROUNDING = 1e-12


def predict(arguments: Namespace) -> None:
    refuse_overwriting(arguments.output, model_file(arguments.model), arguments.table)
    saved = read_model(arguments.model)
    predictor, targets = saved.predictor, saved.schema.targets
    if (level := arguments.interval) is not None:
        check_level(level)
    names = [
        *targets,
        *[f"{name}_std" for name in targets if arguments.std],
        *[f"{name}_{end}" for end in ("low", "high") for name in targets if level is not None],
    ]
    if arguments.power:
        names.append("power_function")
    if len(set(names)) < len(names):
        raise InputError(
            "a target has the name of a column that one of the flags would add; leave that flag out"
        )
    problems: Counter[str] = Counter()
    filled: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    notices: dict[str, None] = {}

    functions = [predictor.mean]
    if arguments.std:
        functions.append(saved.predictive.std)
    if level is not None:
        functions.append(lambda x: saved.predictive.interval(x, level).flatten(1))
    if arguments.power:
        functions.append(saved.predictive.power)

    def chunks() -> Iterator[dict[str, np.ndarray]]:
        for table in read_in_chunks(arguments.table, arguments, Surrogate(saved).input_names):
            encoded = encode(saved.schema, table)
            problems.update(encoded.problems)
            filled.update(encoded.filled)
            counts.update(rows=len(table), outside=int(outside_range(saved, encoded).sum()))
            notices.update(dict.fromkeys(table.notices))
            columns = np.column_stack([evaluate(function, encoded) for function in functions])
            yield dict(zip(names, columns.T, strict=True))

    write_csv(chunks(), arguments.output)
    tell("note", list(notices))
    tell("warning", describe_problems(problems, "got no result"))
    tell(
        "note", [f"Filled in {cause} as in training, in {counted(n, 'row')}." for cause, n in filled.items()]
    )
    if counts["outside"]:
        tell(
            "warning",
            [f"{counts['outside']:,} of {counted(counts['rows'], 'row')} outside the training range."],
        )


def inspect(arguments: Namespace) -> None:
    saved = read_model(arguments.model)
    target = None if arguments.target is None else target_index(saved.schema, arguments.target)
    if arguments.sobol:
        return _show_sobol(saved, target, arguments)
    if arguments.bound:
        raise InputError("--bound goes with --sobol; add --sobol, or leave --bound out")
    submodel, found = saved.predictor.leading(target), inspection.inspect(saved, target)
    print(f"Targets: {', '.join(saved.schema.targets)}")
    size = counted(saved.centers, "center") + inspection.describe_kernel_terms(saved)
    print(f"{size}, {submodel.leading.kernel} kernel, method={saved.method}")
    if submodel.network:
        print(inspection.LINEARIZED)
    print(f"Effective dimension: {found.effective_dimension:.2f} of {saved.schema.width}")
    print("\n     singular value  cumulative power  direction")
    spectrum = list(zip(found.singular_values, found.cumulative_power, found.directions, strict=True))
    for number, (value, power, direction) in enumerate(spectrum[:_MOST_DIRECTIONS_SHOWN], 1):
        print(f"{number:3}  {value:14.4g}  {power:16.1%}  {inspection.describe_direction(direction, 6)}")
    print()
    if submodel.network:
        print("The following compares a linear first layer with none. It does not judge the network.")
    print(whether_learning_pays(found))
    if activations := LearnedActivations.of(saved, target):
        _show_activations(activations)
    if found.regions:
        print("\nWhere the response bends, and where it is noisy", *found.regions, sep="\n  ")
    print("\nInput ranking, by share of the effect")
    for number, (name, share) in enumerate(found.ranking.items(), 1):
        print(f"{number:3}  {share:7.2%}  {name}")


def whether_learning_pays(found: inspection.Inspection) -> str:
    """Say whether the cumulative power is far above the diagonal, where the paper finds that A pays."""
    values = found.singular_values
    # A zero is a direction in which no input can vary, and that is no gain over A = εI.
    kept = values[values > _ROUNDING * values[0]]
    dimensions = len(found.directions[0]) - (len(values) - len(kept))
    if dimensions < 2 or not len(kept):
        return "Learning A is unlikely to pay: the model varies along one direction at most."
    if len(kept) == dimensions and np.ptp(kept) <= _ROUNDING * kept[0]:
        return "A stretches all directions alike, so it does not show whether learning A would pay."
    rise = max(0.0, *(found.cumulative_power[: len(kept)] - np.arange(1, len(kept) + 1) / dimensions))
    verdict = "likely" if rise >= _LEAST_RISE_THAT_PAYS else "unlikely"
    return (
        f"Learning A is {verdict} to pay: the cumulative power is up to {100 * rise:.0f} percentage points "
        f"above that of A = εI.\nIt tends to pay from {100 * _LEAST_RISE_THAT_PAYS:.0f} points on, "
        "and most with few centers. An A that was trained only briefly rises less."
    )


def _show_activations(activations: LearnedActivations) -> None:
    print(f"\n{activations.size_sentence()}")
    if inputs := activations.of_inputs():
        print("An activation's bend is its distance from a straight line, as a share of its spread.")
        print("\n   bend  activation    input")
    for column, _, curve in inputs:
        print(f"{curve.bend:7.0%}  {'monotone' if curve.is_monotone else 'not monotone':12}  {column.name}")


def _show_sobol(saved: SavedModel, target: int | None, arguments: Namespace) -> None:
    # Imported here, since predicting should not wait for scipy.
    from vkoga2l.decisions.propagation.sobol import sobol

    found, names = (
        sobol(saved, bounds_for(saved.schema, arguments), arguments.seed, target),
        saved.schema.targets,
    )
    print("Sobol indices ± a margin for 95% that includes the model's error.")
    print("The inputs are independent, and uniform in these ranges (:log means in the logarithm):")
    print(*(f"  {name}={text}" for name, text in found.ranges.items()), sep="\n")
    for row, name in enumerate(names if target is None else [names[target]]):
        print(f"\n{name}\n    first order            total  input")
        for column in np.argsort(-found.total[row], kind="stable"):
            first, total = (
                _with_margin(value[row, column], *(end[row, column] for end in ends))
                for value, ends in ((found.first, found.first_interval), (found.total, found.total_interval))
            )
            print(f"{first:>15}  {total:>15}  {saved.schema.inputs[column].name}")
    tell("warning", found.notices)


def _with_margin(value: float, low: float, high: float) -> str:
    """As in `0.44 ± 0.12`, where the margin reaches the farther end and is rounded up."""
    margin = max(value - low, high - value)
    decimals = max(1, decimals_for(margin, 4))
    return f"{value:.{decimals}f} ± {math.ceil(margin * 10**decimals) / 10**decimals:.{decimals}f}"


def export(arguments: Namespace) -> None:
    refuse_overwriting(arguments.output, model_file(arguments.model))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        load(arguments.model).export(arguments.output, all_outputs=arguments.all_outputs)
    tell("warning", [str(warning.message) for warning in caught if warning.category is UserWarning])
    print(f"Wrote {arguments.output}", file=sys.stderr)
