"""The model file: tensors in safetensors format, described by one JSON entry. See docs/model-file.md."""

import json
import os
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.model.network import ErrorModel, Network
from vkoga2l.model.record import Record
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.warp import Warp
from vkoga2l.settings.choices import ScalingKind, Structure

FORMAT_VERSION = 1
_KEY = "vkoga2l"

# Each tensor's axes: d encoded inputs, b rows of A, n centers, q targets, k knots, c input columns,
# and t = n (n + 1) / 2.
_AXES = {
    "input_shift": "d",
    "input_factor": "d",
    "input_low": "d",
    "input_high": "d",
    "A": "bd",
    "centers": "nb",
    "coefficients": "nq",
    "target_shift": "q",
    "target_scale": "q",
    "signal": "q",
    "noise": "q",
    "importance": "c",
    "warp_knots": "dk",
    "warp_slopes": "dk",
    "posterior": "t",
}
_OPTIONAL = ({"warp_knots", "warp_slopes"}, {"posterior"})


class _Description(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    format_version: Literal[1]
    columns: dict[str, Any]
    method: Literal["auto", "paper"]
    structure: Structure
    scaling: ScalingKind
    kernel_family: str
    kernel_order: int
    kernel_dimension: int = Field(le=10**6)
    regularization: float = Field(ge=0)
    basis_shift: float = Field(ge=0)
    rows: int = Field(ge=1)


def write_model(record: Record, path: str | os.PathLike[str]) -> None:
    network = record.network
    description = {
        "format_version": FORMAT_VERSION,
        "columns": record.schema.to_dict(),
        "method": record.method,
        "structure": record.structure,
        "scaling": network.scaling.kind,
        "kernel_family": network.kernel.family,
        "kernel_order": network.kernel.order,
        "kernel_dimension": network.kernel.dimension,
        "regularization": record.regularization,
        "basis_shift": network.errors.shift,
        "rows": record.rows,
    }
    write_atomically(path, save(checked_tensors(record), {_KEY: json.dumps(description)}))


def checked_tensors(record: Record) -> dict[str, Tensor]:
    """What the file would hold. Refuses a model with a number that is not finite."""
    network, warp, posterior = record.network, record.network.embedding.warp, record.network.errors.posterior
    tensors = {
        "input_shift": network.scaling.shift,
        "input_factor": network.scaling.factor,
        "input_low": record.low,
        "input_high": record.high,
        "A": network.embedding.matrix,
        "centers": network.centers,
        "coefficients": network.coefficients,
        "target_shift": network.target_shift,
        "target_scale": network.target_scale,
        "signal": network.errors.signal,
        "noise": network.errors.noise,
        "importance": record.importance,
    }
    if warp:
        tensors |= {"warp_knots": warp.knots, "warp_slopes": warp.slopes}
    if posterior is not None:
        tensors["posterior"] = posterior[_upper(len(posterior))].float()
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise InputError(
                f"the fit gave numbers that are not finite (in {name}), so there is no model; "
                "raise greedy.regularization, or use scaling.inputs=robust and scaling.target=true"
            )
    return {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()}


def model_file(path: str | os.PathLike[str]) -> Path:
    """`path` itself, or the model in it if it is a run's folder."""
    return Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)


def read_model(path: str | os.PathLike[str]) -> Record:
    path = model_file(path)
    try:
        with path.open("rb"), safe_open(path, "pt") as file:
            stored = json.loads((file.metadata() or {}).get(_KEY, "null"))
            version = stored.get("format_version") if isinstance(stored, dict) else None
            if type(version) is not int:
                raise InputError(f"{path} is a safetensors file, but not a vkoga2l model")
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has model format {version}, not {FORMAT_VERSION}; upgrade vkoga2l")
            # Copies, so that the model outlives changes to the file.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (SafetensorError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is not a vkoga2l model, or it is truncated or damaged") from error
    try:
        return _record(_Description.model_validate(stored), tensors)
    except ValidationError as error:
        raise InputError(f"{path} is damaged: bad {error.errors()[0]['loc'][0]!r}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())[:200]}") from error


def _record(description: _Description, tensors: dict[str, Tensor]) -> Record:
    schema = Schema.from_dict(description.columns)
    _check(tensors, {"d": schema.width, "q": len(schema.targets), "c": len(schema.inputs)})
    warp = Warp(tensors["warp_knots"], tensors["warp_slopes"]) if "warp_knots" in tensors else None
    posterior, size = None, len(tensors["centers"])
    if "posterior" in tensors:
        posterior = tensors["centers"].new_zeros(size, size)
        posterior[_upper(size)] = tensors["posterior"].double()
    network = Network(
        Scaling(description.scaling, tensors["input_shift"], tensors["input_factor"]),
        Embedding(tensors["A"], warp),
        Kernel(description.kernel_family, description.kernel_order, description.kernel_dimension),
        tensors["centers"],
        tensors["coefficients"],
        tensors["target_shift"],
        tensors["target_scale"],
        ErrorModel(description.basis_shift, posterior, tensors["signal"], tensors["noise"]),
    )
    facts = description.method, description.structure, description.regularization, description.rows
    return Record(schema, network, *facts, tensors["input_low"], tensors["input_high"], tensors["importance"])


def _check(tensors: dict[str, Tensor], sizes: dict[str, int]) -> None:
    absent = set().union(*(group for group in _OPTIONAL if not group & tensors.keys()))
    if wrong := tensors.keys() ^ (_AXES.keys() - absent):
        raise ValueError(f"missing or unknown tensor {min(wrong)!r}")
    for name, axes in _AXES.items():
        if name in absent:
            continue
        tensor = tensors[name]
        if name == "posterior":
            sizes["t"] = sizes["n"] * (sizes["n"] + 1) // 2
        if tensor.ndim != len(axes) or any(
            size == 0 or sizes.setdefault(axis, size) != size
            for axis, size in zip(axes, tensor.shape, strict=True)
        ):
            raise ValueError(f"{name} has the wrong shape")
        if (
            tensor.dtype != (torch.float32 if name == "posterior" else torch.float64)
            or not tensor.isfinite().all()
        ):
            raise ValueError(f"{name} does not hold finite numbers of the right type")
    if any((tensors[name] < 0).any() for name in ("signal", "noise", "target_scale")):
        raise ValueError("a variance is negative")
    if not tensors["centers"].square().sum().mul(4).isfinite():
        raise ValueError("the centers are too large")
    if "k" in sizes and (sizes["k"] < 2 or (tensors["warp_knots"].diff() <= 0).any()):
        raise ValueError("the warps' knots do not ascend")


def _upper(size: int) -> Tensor:
    return torch.ones(size, size, dtype=torch.bool, device="cpu").triu()
