"""Networks and kernels, to and from their entries and their tensors in a model file.

Of a user's part the file holds the name, the weights and a few values that it gave. The caller supplies the
code, which must give those values again.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.errors import UserPartError
from vkoga2l.model.storage.description import KernelEntry, NetworkEntry
from vkoga2l.model.storage.tensors import TensorReader
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.networks import Activation, DeepNetwork, Network, UserNetwork, frozen_copy
from vkoga2l.numerics.user_kernel import UserKernel, name_of
from vkoga2l.settings.choices import MOST_BUMPS
from vkoga2l.wording import first_line, shown

# An entry, and tensors by their stored names. One that is None is not stored.
Stored = tuple[dict[str, Any], dict[str, Tensor | None]]


def flatten_kernel(kernel: Kernel) -> Stored:
    if not isinstance(kernel, UserKernel):
        return asdict(kernel), {}
    entry = {"family": "user", "order": 0, "dimension": 1, "name": name_of(kernel.function)}
    return entry, _flatten_user_part("kernel", kernel.function, _squared_distances())


def read_kernel(entry: KernelEntry, reader: TensorReader) -> Kernel:
    if entry.family != "user":
        return Kernel(entry.family, entry.order, entry.dimension)
    return UserKernel(function=_read_user_part("kernel", entry.name, reader, _squared_distances())[0])


def flatten_network(network: Network, inputs: int) -> Stored:
    if isinstance(network, UserNetwork):
        tensors = _flatten_user_part("layer", network.module, _scaled_inputs(inputs))
        return {"kind": "user", "name": name_of(network.module)}, tensors
    tensors = {f"layer.heights{n}": activation.heights for n, activation in enumerate(network.activations)}
    tensors |= {f"layer.weights{n}": weights for n, weights in enumerate(network.weights)}
    return {"kind": "deep", "depth": len(network.weights)}, tensors


def read_network(entry: NetworkEntry | None, reader: TensorReader) -> Network | None:
    """The network, if there is one. From here on the axis d counts its features."""
    if entry is None:
        return None
    network: Network
    if entry.kind == "user":
        module, values = _read_user_part("layer", entry.name, reader, _scaled_inputs(reader.sizes["d"]))
        network = UserNetwork(module, values.shape[-1])
    else:
        activations, weights, inputs = [], [], reader.sizes["d"]
        for number in range(entry.depth):
            step = TensorReader(reader.tensors, {"i": inputs}, f"{reader.prefix}layer.")
            activations.append(Activation(step.take(f"heights{number}", "im")))
            weights.append(step.take(f"weights{number}", "io"))
            inputs = step.sizes["o"]
            if not 2 <= step.sizes["m"] <= MOST_BUMPS:
                raise ValueError("an activation has too few or too many bumps")
        network = DeepNetwork(tuple(activations), tuple(weights))
    reader.sizes["d"] = network.width
    return network


def _squared_distances() -> Tensor:
    return torch.logspace(-3, 1, 9, dtype=torch.float64, device="cpu").view(3, 3)


def _scaled_inputs(inputs: int) -> Tensor:
    return torch.arange(1, 4 * inputs + 1, dtype=torch.float64, device="cpu").sin().view(4, inputs)


def _flatten_user_part(
    role: str, part: Callable[[Tensor], Tensor], probe: Tensor
) -> dict[str, Tensor | None]:
    weights = part.state_dict() if isinstance(part, nn.Module) else {}
    with torch.no_grad():
        return {f"{role}.state.{name}": value for name, value in weights.items()} | {
            f"{role}.probe": part(probe)
        }


def _read_user_part(role: str, name: str, reader: TensorReader, probe: Tensor) -> tuple[Any, Tensor]:
    """The caller's part with the stored weights, and its values at the `probe`."""
    described = f"the model has a user-defined {role}, {shown(name)}"
    if (part := reader.user_parts.get(role)) is None:
        raise UserPartError(
            f"{described}, and a model file holds no code. "
            f"Open it in Python with vkoga2l.load(path, {role}=...)"
        )
    weights = reader.take_all(f"{role}.state.")
    expected = TensorReader(reader.tensors, {}, reader.prefix).take(f"{role}.probe", "ij")
    try:
        if weights or role == "layer" or isinstance(part, nn.Module):
            if not isinstance(part, nn.Module):
                raise TypeError("it must be an nn.Module")
            part = frozen_copy(part, "cpu")
            part.load_state_dict(weights)
        with torch.no_grad():
            values = part(probe)
        is_same = values.shape == expected.shape and torch.allclose(values, expected, rtol=1e-6, atol=1e-9)
    except Exception as error:  # A user's code can fail in any way.
        cause = " ".join(str(error).split())[:300] or first_line(error)
        raise UserPartError(f"{described}, and the {role} that was given does not fit it: {cause}") from error
    if not is_same:
        raise UserPartError(f"{described}, and the {role} that was given computes other values")
    return part, values
