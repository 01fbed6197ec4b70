"""Between the fields of a SavedModel and the JSON entry and named tensors of its file.

Stored names never change, so some differ from those in the code: a `branch` is a submodel, an `error` a
variance term, `knees` are asinh scales, `widths` inverse scales and `tilts` derivative coefficients.
A variance term's `shift` is its regularization, and its `posterior` the coefficient root.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, assert_never

import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.model.parts import KernelPart, Part, Trend, for_kind
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.storage.description import (
    FORMAT_VERSION,
    Description,
    KernelEntry,
    KernelPartEntry,
    PartEntry,
    SubmodelEntry,
    SumEntry,
    TrendEntry,
    VarianceTermEntry,
)
from vkoga2l.model.storage.tensors import TensorReader
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import Covariance, KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp

Flat = tuple[dict[str, Any], dict[str, Tensor]]


def flatten(fields: dict[str, Any]) -> Flat:
    """The description and the tensors of a file. A number that is not finite is an InputError."""
    predictor: Predictor = fields["predictor"]
    tensors: dict[str, Tensor] = {}

    def keep(prefix: str, **named: Tensor | None) -> None:
        for name, tensor in named.items():
            if tensor is None:
                continue
            if not tensor.isfinite().all():
                raise InputError(
                    f"the fit gave numbers that are not finite (in {name}), so there is no model; "
                    "raise greedy.regularization, or use scaling.inputs=robust and scaling.target=true"
                )
            tensors[prefix + name] = tensor.clone(memory_format=torch.contiguous_format)

    def keep_inputs(prefix: str, scaling: Scaling, warp: Warp | None) -> None:
        keep(prefix, input_shift=scaling.shift, input_factor=scaling.factor, input_knees=scaling.asinh_scales)
        if warp:
            keep(prefix, warp_knots=warp.knots, warp_slopes=warp.slopes)

    transform = predictor.transform
    keep("", target_shift=transform.shift, target_scale=transform.scale, target_power=transform.power)
    keep("", noise=predictor.noise, importance=fields["importance"])
    keep("", input_low=fields["low"], input_high=fields["high"])
    for number, submodel in enumerate(predictor.submodels):
        keep_inputs(prefix := f"branch{number}.", submodel.scaling, submodel.warp)
        keep(prefix, targets=submodel.targets)
        for index, part in enumerate(submodel.parts):
            keep(f"{prefix}part{index}.", **_flatten_part(part)[1])
    for number, term in enumerate(predictor.variance_terms):
        keep_inputs(prefix := f"error{number}.", term.scaling, term.embedding.warp)
        keep(prefix, targets=term.targets, A=term.embedding.matrix, centers=term.centers)
        keep(prefix, signal=term.signal, center_noise=term.center_noise)
        if term.coefficient_root is not None:
            keep(prefix, posterior=term.coefficient_root[upper(len(term.coefficient_root))].float())
    description = {
        "format_version": FORMAT_VERSION,
        "columns": fields["schema"].to_dict(),
        **{name: fields[name] for name in ("method", "rows", "centers")},
        "branches": [_describe_submodel(submodel) for submodel in predictor.submodels],
        "errors": [
            {
                "role": term.role,
                "scaling": term.scaling.kind,
                "kernel": _describe(term.kernel),
                "shift": term.regularization,
            }
            for term in predictor.variance_terms
        ],
    }
    return description, tensors


def _flatten_part(part: Part) -> Flat:
    """A part's entry, and its tensors by their stored names."""
    kinds: dict[type, Callable[[Any], Flat]] = {KernelPart: _flatten_kernel_part, Trend: _flatten_trend}
    return for_kind(part, kinds, "the model file")(part)


def _flatten_kernel_part(part: KernelPart) -> tuple[dict[str, Any], dict[str, Any]]:
    tensors = {"A": part.matrix, "centers": part.centers, "coefficients": part.coefficients}
    optional = {"widths": part.inverse_scales, "tilts": part.derivative_coefficients}
    return {"kind": "kernel", "kernel": asdict(part.kernel)}, tensors | optional


def _flatten_trend(part: Trend) -> Flat:
    return {"kind": "trend"}, {"intercepts": part.intercepts, "slopes": part.slopes}


def _describe_submodel(submodel: Submodel) -> dict[str, Any]:
    return {
        "scaling": submodel.scaling.kind,
        "structure": submodel.structure,
        "regularization": submodel.regularization,
        "parts": [_flatten_part(part)[0] for part in submodel.parts],
    }


def _describe(kernel: Covariance) -> dict[str, Any]:
    if isinstance(kernel, Kernel):
        return asdict(kernel)
    scales = [scale._asdict() | {"kernel": asdict(scale.kernel)} for scale in kernel.scales]
    return {"scales": scales, "constant": kernel.constant}


def unflatten(stored: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """The fields of a SavedModel, from a file's content. Raises ValueError for anything amiss."""
    description = Description.model_validate(stored)
    schema = Schema.from_dict(description.columns)
    count = len(schema.targets)
    reader = TensorReader(dict(tensors), {"d": schema.width, "q": count, "c": len(schema.inputs)})
    scale, power, noise = (
        reader.take(name, "q", signed=False) for name in ("target_scale", "target_power", "noise")
    )
    predictor = Predictor(
        tuple(_submodel(entry, reader.inner(f"branch{n}")) for n, entry in enumerate(description.branches)),
        TargetTransform(reader.take("target_shift", "q"), scale, power),
        tuple(_variance_term(entry, reader.inner(f"error{n}")) for n, entry in enumerate(description.errors)),
        noise,
    )
    low, high = reader.take("input_low", "d"), reader.take("input_high", "d")
    importance = reader.take("importance", "rc")
    if reader.tensors:
        raise ValueError(f"unknown tensor {min(reader.tensors)!r}")
    if len(importance) not in (1, count) or (power > 1).any():
        raise ValueError("importance or target_power does not fit the targets")
    for holders in (predictor.submodels, [term for term in predictor.variance_terms if term.role == "fit"]):
        if len({target for holder in holders for target in holder.targets.tolist()}) < count:
            raise ValueError("a target has no part")
    facts = {name: getattr(description, name) for name in ("method", "rows", "centers")}
    return {
        "schema": schema,
        "predictor": predictor,
        **facts,
        "low": low,
        "high": high,
        "importance": importance,
    }


def _inputs(kind: str, reader: TensorReader) -> tuple[Scaling, Warp | None]:
    shift, factor = reader.take("input_shift", "d"), reader.take("input_factor", "d")
    scaling = Scaling(kind, shift, factor, reader.maybe("input_knees", "d"))
    if (knots := reader.maybe("warp_knots", "dk")) is None:
        return scaling, None
    if knots.shape[1] < 2 or (knots.diff() <= 0).any():
        raise ValueError("the warps' knots do not ascend")
    return scaling, Warp(knots, reader.take("warp_slopes", "dk"))


def _submodel(entry: SubmodelEntry, reader: TensorReader) -> Submodel:
    if not isinstance(entry.parts[0], KernelPartEntry):
        raise ValueError("a submodel does not begin with a kernel part")
    targets = reader.targets()
    parts = tuple(_part(part, reader.inner(f"part{n}")) for n, part in enumerate(entry.parts))
    return Submodel(*_inputs(entry.scaling, reader), targets, parts, entry.structure, entry.regularization)


def _part(entry: PartEntry, reader: TensorReader) -> Part:
    match entry:
        case TrendEntry():
            return Trend(reader.take("intercepts", "t"), reader.take("slopes", "dt"))
        case KernelPartEntry():
            expansion = reader.points("centers"), reader.take("coefficients", "nt")
            optional = reader.maybe("widths", "nb"), reader.maybe("tilts", "nbt")
            return KernelPart(
                reader.take("A", "bd"), Kernel(**entry.kernel.model_dump()), *expansion, *optional
            )
    assert_never(entry)


def _variance_term(entry: VarianceTermEntry, reader: TensorReader) -> VarianceTerm:
    scaling, warp = _inputs(entry.scaling, reader)
    targets, centers = reader.targets(), reader.points("centers")
    size, root = len(centers), None
    reader.sizes["p"] = size * (size + 1) // 2
    if (packed := reader.maybe("posterior", "p", torch.float32)) is not None:
        root = centers.new_zeros(size, size)
        root[upper(size)] = packed.double()
    embedding, kernel = Embedding(reader.take("A", "bd"), warp), _covariance(entry.kernel, centers.shape[1])
    signal = reader.take("signal", "t", signed=False)
    noise = reader.maybe("center_noise", "n", signed=False)
    return VarianceTerm(
        entry.role, scaling, embedding, kernel, centers, entry.shift, root, targets, signal, noise
    )


def _covariance(entry: KernelEntry | SumEntry, width: int) -> Covariance:
    if isinstance(entry, KernelEntry):
        return Kernel(**entry.model_dump())
    if sum(scale.width for scale in entry.scales) > width:
        raise ValueError("a sum of kernels has too few coordinates")
    scales = (
        Scale(Kernel(**scale.kernel.model_dump()), scale.width, scale.amplitude) for scale in entry.scales
    )
    return KernelSum(tuple(scales), entry.constant)


def upper(size: int) -> Tensor:
    """(size, size): the mask of the upper triangle, which is all that is stored of a coefficient root."""
    return torch.ones(size, size, dtype=torch.bool, device="cpu").triu()
