"""Between a record's fields and the named tensors of its file."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.model.branch import Branch
from vkoga2l.model.error_terms import ErrorTerm
from vkoga2l.model.network import Network
from vkoga2l.model.parts import KernelPart, Part, Trend
from vkoga2l.model.storage.description import (
    FORMAT_VERSION,
    BranchEntry,
    Description,
    ErrorEntry,
    KernelEntry,
    SumEntry,
)
from vkoga2l.model.storage.tensors import Shelf
from vkoga2l.numerics.covariance import Covariance, KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp

Flat = tuple[dict[str, Any], dict[str, Tensor]]


def flatten(fields: dict[str, Any]) -> Flat:
    """Refuses a model with a number that is not finite."""
    network: Network = fields["network"]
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
        keep(prefix, input_shift=scaling.shift, input_factor=scaling.factor, input_knees=scaling.knees)
        if warp:
            keep(prefix, warp_knots=warp.knots, warp_slopes=warp.slopes)

    transform = network.transform
    keep("", target_shift=transform.shift, target_scale=transform.scale, target_power=transform.power)
    keep("", noise=network.noise, importance=fields["importance"])
    keep("", input_low=fields["low"], input_high=fields["high"])
    for number, branch in enumerate(network.branches):
        keep_inputs(prefix := f"branch{number}.", branch.scaling, branch.warp)
        keep(prefix, targets=branch.targets)
        for index, part in enumerate(branch.parts):
            if isinstance(part, Trend):
                keep(f"{prefix}part{index}.", intercepts=part.intercepts, slopes=part.slopes)
            else:
                keep(own := f"{prefix}part{index}.", A=part.matrix, centers=part.centers)
                keep(own, coefficients=part.coefficients, widths=part.widths, tilts=part.tilts)
    for number, term in enumerate(network.error_terms):
        keep_inputs(prefix := f"error{number}.", term.scaling, term.embedding.warp)
        keep(prefix, targets=term.targets, A=term.embedding.matrix, centers=term.centers, signal=term.signal)
        if term.posterior is not None:
            keep(prefix, posterior=term.posterior[upper(len(term.posterior))].float())
    description = {
        "format_version": FORMAT_VERSION,
        "columns": fields["schema"].to_dict(),
        **{name: fields[name] for name in ("method", "rows", "centers")},
        "branches": [_describe_branch(branch) for branch in network.branches],
        "errors": [
            {
                "role": own.role,
                "scaling": own.scaling.kind,
                "kernel": _describe(own.kernel),
                "shift": own.shift,
            }
            for own in network.error_terms
        ],
    }
    return description, tensors


def _describe_branch(branch: Branch) -> dict[str, Any]:
    return {
        "scaling": branch.scaling.kind,
        "structure": branch.structure,
        "regularization": branch.regularization,
        "parts": [None if isinstance(part, Trend) else _describe(part.kernel) for part in branch.parts],
    }


def _describe(kernel: Covariance) -> dict[str, Any]:
    if isinstance(kernel, Kernel):
        return asdict(kernel)
    scales = [scale._asdict() | {"kernel": asdict(scale.kernel)} for scale in kernel.scales]
    return {"scales": scales, "constant": kernel.constant}


def unflatten(stored: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Raises ValueError for anything amiss."""
    description = Description.model_validate(stored)
    schema = Schema.from_dict(description.columns)
    count = len(schema.targets)
    shelf = Shelf(dict(tensors), {"d": schema.width, "q": count, "c": len(schema.inputs)})
    scale, power, noise = (
        shelf.take(name, "q", signed=False) for name in ("target_scale", "target_power", "noise")
    )
    network = Network(
        tuple(_branch(entry, shelf.inner(f"branch{n}")) for n, entry in enumerate(description.branches)),
        TargetTransform(shelf.take("target_shift", "q"), scale, power),
        tuple(_error_term(entry, shelf.inner(f"error{n}")) for n, entry in enumerate(description.errors)),
        noise,
    )
    low, high = shelf.take("input_low", "d"), shelf.take("input_high", "d")
    importance = shelf.take("importance", "rc")
    if shelf.tensors:
        raise ValueError(f"unknown tensor {min(shelf.tensors)!r}")
    if len(importance) not in (1, count) or (power > 1).any():
        raise ValueError("importance or target_power does not fit the targets")
    for holders in (network.branches, [term for term in network.error_terms if term.role == "fit"]):
        if len({target for holder in holders for target in holder.targets.tolist()}) < count:
            raise ValueError("a target has no part")
    facts = {name: getattr(description, name) for name in ("method", "rows", "centers")}
    return {"schema": schema, "network": network, **facts, "low": low, "high": high, "importance": importance}


def _inputs(kind: str, shelf: Shelf) -> tuple[Scaling, Warp | None]:
    shift, factor = shelf.take("input_shift", "d"), shelf.take("input_factor", "d")
    scaling = Scaling(kind, shift, factor, shelf.maybe("input_knees", "d"))
    if (knots := shelf.maybe("warp_knots", "dk")) is None:
        return scaling, None
    if knots.shape[1] < 2 or (knots.diff() <= 0).any():
        raise ValueError("the warps' knots do not ascend")
    return scaling, Warp(knots, shelf.take("warp_slopes", "dk"))


def _branch(entry: BranchEntry, shelf: Shelf) -> Branch:
    if entry.parts[0] is None:
        raise ValueError("a branch begins with a trend")
    targets = shelf.targets()
    parts = tuple(_part(kernel, shelf.inner(f"part{n}")) for n, kernel in enumerate(entry.parts))
    return Branch(*_inputs(entry.scaling, shelf), targets, parts, entry.structure, entry.regularization)


def _part(kernel: KernelEntry | None, shelf: Shelf) -> Part:
    if kernel is None:
        return Trend(shelf.take("intercepts", "t"), shelf.take("slopes", "dt"))
    expansion = shelf.points("centers"), shelf.take("coefficients", "nt")
    extras = shelf.maybe("widths", "nb"), shelf.maybe("tilts", "nbt")
    return KernelPart(shelf.take("A", "bd"), Kernel(**kernel.model_dump()), *expansion, *extras)


def _error_term(entry: ErrorEntry, shelf: Shelf) -> ErrorTerm:
    scaling, warp = _inputs(entry.scaling, shelf)
    targets, centers = shelf.targets(), shelf.points("centers")
    size, posterior = len(centers), None
    shelf.sizes["p"] = size * (size + 1) // 2
    if (packed := shelf.maybe("posterior", "p", torch.float32)) is not None:
        posterior = centers.new_zeros(size, size)
        posterior[upper(size)] = packed.double()
    embedding, kernel = Embedding(shelf.take("A", "bd"), warp), _covariance(entry.kernel, centers.shape[1])
    signal = shelf.take("signal", "t", signed=False)
    return ErrorTerm(entry.role, scaling, embedding, kernel, centers, entry.shift, posterior, targets, signal)


def _covariance(entry: KernelEntry | SumEntry, width: int) -> Covariance:
    if isinstance(entry, KernelEntry):
        return Kernel(**entry.model_dump())
    if sum(scale.width for scale in entry.scales) > width:
        raise ValueError("a sum of kernels has too few coordinates")
    scales = (Scale(Kernel(**own.kernel.model_dump()), own.width, own.amplitude) for own in entry.scales)
    return KernelSum(tuple(scales), entry.constant)


def upper(size: int) -> Tensor:
    return torch.ones(size, size, dtype=torch.bool, device="cpu").triu()
