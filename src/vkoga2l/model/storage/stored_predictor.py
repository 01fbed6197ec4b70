"""A predictor, to and from its entry and its tensors in a model file. layout.py explains the names."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from vkoga2l.errors import InputError
from vkoga2l.model.local_scale import FIRST_INPUT, LocalScale
from vkoga2l.model.parts import Trend
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.storage.description import (
    KernelEntry,
    KernelPartEntry,
    LocalScaleEntry,
    NonlinearEntry,
    PredictorEntry,
    SubmodelEntry,
    SumEntry,
    VarianceTermEntry,
)
from vkoga2l.model.storage.stored_layers import (
    Stored,
    flatten_kernel,
    flatten_network,
    read_kernel,
    read_network,
)
from vkoga2l.model.storage.stored_parts import flatten_part, flatten_units, read_part, read_units
from vkoga2l.model.storage.tensors import TensorReader
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import Covariance, KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.networks import Network
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp

Flat = tuple[dict[str, Any], dict[str, Tensor]]

_HEAVIEST_TAILS = 10


def flatten_predictor(predictor: Predictor, **more: Tensor | None) -> Flat:
    """Its entry, and its tensors with `more`. A number that is not finite is an InputError."""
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

    def kept(prefix: str, stored: Stored) -> dict[str, Any]:
        keep(prefix, **stored[1])
        return stored[0]

    def inputs_entry(prefix: str, scaling: Scaling, network: Network | None) -> dict[str, Any]:
        if network is None:
            return {"scaling": scaling.kind}
        return {
            "scaling": scaling.kind,
            "network": kept(prefix, flatten_network(network, len(scaling.shift))),
        }

    transform = predictor.transform
    keep("", target_shift=transform.shift, target_scale=transform.scale, target_power=transform.power)
    keep("", target_asymptotes=transform.asymptotes, target_bounds=transform.bounds, tails=predictor.tails)
    keep("", noise=predictor.noise, noise_estimate=predictor.noise_estimate, **more)
    keep("", noise_error=predictor.noise_error)
    branches, errors = [], []
    for number, submodel in enumerate(predictor.submodels):
        keep_inputs(prefix := f"branch{number}.", submodel.scaling, submodel.warp)
        keep(prefix, targets=submodel.targets, linearization=submodel.linearization)
        parts = [kept(f"{prefix}part{n}.", flatten_part(part)) for n, part in enumerate(submodel.parts)]
        entry = {"structure": submodel.structure, "regularization": submodel.regularization, "parts": parts}
        branches.append(entry | inputs_entry(prefix, submodel.scaling, submodel.network))
    for number, term in enumerate(predictor.variance_terms):
        keep_inputs(prefix := f"error{number}.", term.scaling, term.embedding.warp)
        kernel = kept(prefix, _flatten_covariance(term.kernel))
        entry = {"role": term.role, "kernel": kernel, "shift": term.regularization}
        errors.append(entry | inputs_entry(prefix, term.scaling, term.embedding.network))
        keep(prefix, targets=term.targets, A=term.embedding.matrix, centers=term.centers)
        keep(
            prefix, signal=term.signal, center_noise=term.center_noise, **flatten_units(term.embedding.units)
        )
        if term.log_noise:
            keep(prefix, noise_intercept=term.log_noise.intercepts, noise_slopes=term.log_noise.slopes)
        if term.coefficient_root is not None:
            keep(prefix, posterior=term.coefficient_root[upper(len(term.coefficient_root))].float())
    for number, scale in enumerate(predictor.local_scales):
        keep_inputs(prefix := f"local_scale{number}.", scale.scaling, None)
        keep(prefix, targets=scale.targets, features=scale.features, knots=scale.knots, values=scale.values)
        keep(prefix, limits=scale.limits)
    scales = [{"scaling": scale.scaling.kind} for scale in predictor.local_scales]
    return {"branches": branches, "errors": errors, "local_scales": scales}, tensors


def _flatten_covariance(kernel: Covariance) -> Stored:
    if isinstance(kernel, Kernel):
        return flatten_kernel(kernel)
    scales = [scale._asdict() | {"kernel": asdict(scale.kernel)} for scale in kernel.scales]
    return vars(kernel) | {"scales": scales}, {}


def read_predictor(description: PredictorEntry, reader: TensorReader) -> Predictor:
    """The predictor that `description` stands for. Raises ValueError for anything amiss."""
    predictor = Predictor(
        tuple(_submodel(entry, reader.inner(f"branch{n}")) for n, entry in enumerate(description.branches)),
        _transform(reader),
        tuple(_variance_term(entry, reader.inner(f"error{n}")) for n, entry in enumerate(description.errors)),
        reader.take("noise", "q", signed=False),
        tuple(
            _local_scale(entry, reader.inner(f"local_scale{n}"))
            for n, entry in enumerate(description.local_scales)
        ),
        *(reader.maybe(name, "q", signed=False) for name in ("tails", "noise_estimate", "noise_error")),
    )
    if predictor.tails is not None and (predictor.tails > _HEAVIEST_TAILS).any():
        raise ValueError("the tails are too heavy")
    for holders in (predictor.submodels, [term for term in predictor.variance_terms if term.role == "fit"]):
        if len({target for holder in holders for target in holder.targets.tolist()}) < len(predictor.noise):
            raise ValueError("a target has no part")
    return predictor


def _transform(reader: TensorReader) -> TargetTransform:
    scale, power = (reader.take(name, "q", signed=False) for name in ("target_scale", "target_power"))
    reader.sizes["2"] = 2
    ends = [reader.maybe(name, "2q") for name in ("target_asymptotes", "target_bounds")]
    transform = TargetTransform(reader.take("target_shift", "q"), scale, power, *ends)
    if (power > ~transform.saturates).any() or any(
        (low > high).any() for low, high in filter(torch.is_tensor, ends)
    ):
        raise ValueError("a target's power, asymptotes or bounds are impossible")
    return transform


def _local_scale(entry: LocalScaleEntry, reader: TensorReader) -> LocalScale:
    features, knots = reader.take("features", "j", torch.int64, signed=False), reader.take("knots", "jl")
    if (features >= FIRST_INPUT + reader.sizes["d"]).any() or (knots.diff() < 0).any():
        raise ValueError("a local scale has an unknown feature, or knots that do not ascend")
    scaling = _inputs(entry.scaling, reader)[0]
    targets, values = reader.targets(), reader.take("values", "jl")
    return LocalScale(scaling, targets, features, knots, values, reader.take("limits", "t", signed=False))


def _inputs(kind: str, reader: TensorReader) -> tuple[Scaling, Warp | None]:
    shift, factor = reader.take("input_shift", "d"), reader.take("input_factor", "d")
    scaling = Scaling(kind, shift, factor, reader.maybe("input_knees", "d"))
    if (knots := reader.maybe("warp_knots", "dk")) is None:
        return scaling, None
    if knots.shape[1] < 2 or (knots.diff() <= 0).any():
        raise ValueError("the warps' knots do not ascend")
    return scaling, Warp(knots, reader.take("warp_slopes", "dk"))


def _submodel(entry: SubmodelEntry, reader: TensorReader) -> Submodel:
    if not isinstance(entry.parts[0], KernelPartEntry | NonlinearEntry):
        raise ValueError("a submodel does not begin with a kernel part")
    targets, inputs = reader.targets(), _inputs(entry.scaling, reader)
    linearization = reader.take("linearization", "ad") if entry.network else None
    network = read_network(entry.network, reader)
    parts = tuple(read_part(part, reader.inner(f"part{n}")) for n, part in enumerate(entry.parts))
    return Submodel(*inputs, targets, parts, entry.structure, entry.regularization, network, linearization)


def _variance_term(entry: VarianceTermEntry, reader: TensorReader) -> VarianceTerm:
    scaling, warp = _inputs(entry.scaling, reader)
    targets, centers = reader.targets(), reader.points("centers")
    size, root = len(centers), None
    reader.sizes["p"] = size * (size + 1) // 2
    if (packed := reader.maybe("posterior", "p", torch.float32)) is not None:
        root = centers.new_zeros(size, size)
        root[upper(size)] = packed.double()
    network = read_network(entry.network, reader)
    units, kernel = read_units(reader), _covariance(entry.kernel, centers.shape[1], reader)
    embedding = Embedding(reader.take("A", "bf"), warp, units, network)
    reader.sizes["1"], log_noise = 1, None
    if (slopes := reader.maybe("noise_slopes", "f1")) is not None:
        log_noise = Trend(reader.take("noise_intercept", "1"), slopes)
    signal = reader.take("signal", "t", signed=False)
    noise = reader.maybe("center_noise", "n", signed=False)
    return VarianceTerm(
        entry.role, scaling, embedding, kernel, centers, entry.shift, root, targets, signal, noise, log_noise
    )


def _covariance(entry: KernelEntry | SumEntry, width: int, reader: TensorReader) -> Covariance:
    if isinstance(entry, KernelEntry):
        return read_kernel(entry, reader)
    if sum(scale.width for scale in entry.scales) + entry.quadratic + entry.modulated > width:
        raise ValueError("a sum of kernels has too few coordinates")
    scales = (
        Scale(read_kernel(scale.kernel, reader), scale.width, scale.amplitude) for scale in entry.scales
    )
    return KernelSum(tuple(scales), entry.constant, entry.quadratic, entry.modulated)


def upper(size: int) -> Tensor:
    """(size, size): the mask of the upper triangle, which is all that is stored of a coefficient root."""
    return torch.ones(size, size, dtype=torch.bool, device="cpu").triu()
