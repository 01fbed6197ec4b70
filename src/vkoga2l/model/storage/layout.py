"""Between the fields of a SavedModel and the JSON entry and named tensors of its file.

Stored names never change, so some differ from those in the code: a `branch` is a submodel, an `error` a
variance term, `knees` are asinh scales, `widths` inverse scales and `tilts` derivative coefficients.
A variance term's `shift` is its regularization, and its `posterior` the coefficient root.
"""

from typing import Any

from torch import Tensor

from vkoga2l.data.schema import Column, Schema
from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.input_rules import InputRules
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.storage.description import (
    FORMAT_VERSION,
    CorrelationEntry,
    Description,
    InactiveEntry,
    PredictorEntry,
    RangeEntry,
    SuccessEntry,
)
from vkoga2l.model.storage.stored_predictor import Flat, flatten_predictor, read_predictor
from vkoga2l.model.storage.tensors import TensorReader
from vkoga2l.model.success import SuccessModel, TargetClassifier
from vkoga2l.problem.ranges import Range

_FACTS = ("method", "rows", "centers")


def flatten(fields: dict[str, Any]) -> Flat:
    """The description and the tensors of a file. A number that is not finite is an InputError."""
    rules: InputRules = fields["rules"]
    about_inputs = {"input_low": fields["low"], "input_high": fields["high"], "relations": rules.relations}
    description, tensors = flatten_predictor(
        fields["predictor"], importance=fields["importance"], **about_inputs
    )
    description |= {"format_version": FORMAT_VERSION, "columns": fields["schema"].to_dict()}
    description |= {name: fields[name] for name in _FACTS}
    for name, kind in (("inactive", InactiveEntry), ("correlated", CorrelationEntry)):
        if entries := getattr(rules, name):
            description[name] = [dict(zip(kind.model_fields, one, strict=True)) for one in entries]
    if ranges := fields["ranges"]:
        description["ranges"] = [
            {name: getattr(bound, name) for name in RangeEntry.model_fields}
            | {"choices": list(bound.choices)}
            for bound in ranges
        ]

    def kept(success: SuccessModel, prefix: str, *names: str) -> dict[str, Any]:
        entry, its_tensors = flatten_predictor(success.latent)
        tensors.update({f"{prefix}.{name}": tensor for name, tensor in its_tensors.items()})
        return entry | {name: getattr(success, name) for name in names}

    if fields["success"]:
        description["success"] = kept(fields["success"], "success", "rate", "odds_factor")
    if fields["classifiers"]:
        description["classifiers"] = [
            kept(one.model, f"classifier{number}", "rate", "odds_factor")
            | {"targets": list(one.targets), "value": one.value}
            for number, one in enumerate(fields["classifiers"])
        ]
    if fields["curve_ends"]:
        description["curve_ends"] = [
            kept(end, f"curve_end{number}", "along", "side", "step")
            for number, end in enumerate(fields["curve_ends"])
        ]
    return description, tensors


def unflatten(stored: dict[str, Any], tensors: dict[str, Tensor], **user_parts: Any) -> dict[str, Any]:
    """The fields of a SavedModel, from a file's content. Raises ValueError for anything amiss."""
    description = Description.model_validate(stored)
    schema = Schema.from_dict(description.columns)
    count, width = len(schema.targets), schema.width
    sizes = {"d": width, "e": width + 1, "q": count, "c": len(schema.inputs)}
    reader = TensorReader(dict(tensors), sizes, "", user_parts)
    inactive = tuple((entry.level, entry.input, entry.value) for entry in description.inactive)
    correlated = tuple((entry.first, entry.second, entry.correlation) for entry in description.correlated)
    fields: dict[str, Any] = {name: getattr(description, name) for name in _FACTS} | {
        "schema": schema,
        "predictor": read_predictor(description, reader),
        "low": reader.take("input_low", "d"),
        "high": reader.take("input_high", "d"),
        "importance": reader.take("importance", "rc"),
        "rules": InputRules(reader.maybe("relations", "se"), inactive, correlated),
        "ranges": description.ranges
        and tuple(_range(*pair) for pair in zip(schema.inputs, description.ranges, strict=True)),
        "success": description.success and _success(description.success, reader, "success"),
        "classifiers": tuple(
            TargetClassifier(
                tuple(entry.targets), entry.value, _success(entry, reader, f"classifier{number}")
            )
            for number, entry in enumerate(description.classifiers)
        ),
        "curve_ends": tuple(
            CurveEnd(
                _latent(entry, reader, f"curve_end{number}"),
                along=entry.along,
                side=entry.side,
                step=entry.step,
            )
            for number, entry in enumerate(description.curve_ends)
        ),
    }
    for entry in description.classifiers:
        if max(entry.targets) >= count or (entry.value is not None and len(entry.targets) > 1):
            raise ValueError("a classifier's targets are not the model's")
    if reader.tensors:
        raise ValueError(f"unknown tensor {min(reader.tensors)!r}")
    if len(fields["importance"]) not in (1, count):
        raise ValueError("importance does not fit the targets")
    firsts = {
        span.start for column, span in zip(schema.inputs, schema.spans, strict=True) if not column.levels
    }
    if any(level in firsts or level >= width or column not in firsts for level, column, _ in inactive):
        raise ValueError("an inactive input is not the model's")
    if not firsts.issuperset(column for pair in correlated for column in pair[:2]):
        raise ValueError("a correlated input is not the model's")
    if not firsts.issuperset(entry.along for entry in description.curve_ends):
        raise ValueError("the input along a curve is not the model's")
    return fields


def _success(entry: SuccessEntry, reader: TensorReader, prefix: str) -> SuccessModel:
    return SuccessModel(_latent(entry, reader, prefix), entry.rate, entry.odds_factor)


def _latent(entry: PredictorEntry, reader: TensorReader, prefix: str) -> Predictor:
    return read_predictor(entry, TensorReader(reader.tensors, {"d": reader.sizes["d"], "q": 1}, f"{prefix}."))


def _range(column: Column, entry: RangeEntry) -> Range:
    if entry.low > entry.high or (
        column.levels and not set(entry.choices or [-1]) <= set(range(len(column.levels)))
    ):
        raise ValueError("a range is impossible")
    return Range(
        column.name,
        entry.low,
        entry.high,
        column.kind,
        entry.knee,
        entry.whole,
        tuple(entry.choices),
        column.levels,
    )
