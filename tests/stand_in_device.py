"""A stand-in for a GPU: tensors that hold CPU data, claim another device and obey CUDA's rules.

It shows where devices are mixed and where the host would wait. It says nothing of CUDA's own kernels.
"""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

# The one other device for which a CPU build of torch has autograd.
DEVICE = torch.device("meta")

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host needs their result, the size of it, or an error code.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return StandIn().__torch_dispatch__(function, types, args, kwargs)


class StandIn(TorchDispatchMode):
    """Counts the `operations` on the device, and the `syncs`, which include copies in either direction."""

    def __init__(self):
        super().__init__()
        self.operations, self.syncs = Counter(), Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        own = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, OnDevice)}
        stays = kwargs["device"] == DEVICE if kwargs.get("device") else bool(own)
        if not (own or stays):
            return function(*args, **kwargs)
        self.operations[name] += 1
        # A CPU tensor without axes counts as a number.
        foreign = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.dim()]
        if name in ("_to_copy", "copy_"):
            self.syncs[name] += bool(foreign) or not stays or (name == "copy_" and args[0].is_cpu)
        elif name in _INDEXING:
            indices = [index for index in args[1] if index is not None]
            if args[0].is_cpu or any(all(tensor is not index for index in indices) for tensor in foreign):
                raise RuntimeError(f"{name}: the indices or values are on another device than the tensor")
            self.syncs[name] += any(index.is_cpu or index.dtype == torch.bool for index in indices)
        elif own and (foreign or (name.endswith("_") and tensors[0].is_cpu)):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        elif kwargs.get("generator"):
            raise RuntimeError(f"{name}: a CPU generator cannot draw on the device")
        self.syncs[name] += name in _WAITING

        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        plain, keywords = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
        result = function(*plain, **keywords)
        if not stays or (name == "copy_" and args[0].is_cpu):
            return result
        if torch.Tag.inplace_view in function.tags:
            with torch._C._DisableTorchDispatch():
                torch.Tensor.as_strided_(args[0], result.shape, result.stride(), result.storage_offset())
        changed = own if function._schema.is_mutable else {}
        return tree_map_only(
            torch.Tensor, lambda held: changed[id(held)] if id(held) in changed else OnDevice(held), result
        )


class _FromPython(TorchFunctionMode):
    """torch would drop the values of a list that it puts on this device, so they go by way of the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name in ("tensor", "as_tensor") and str(kwargs.get("device")) == "meta":
            learns = kwargs.pop("requires_grad", False)
            tensor = function(*args, **kwargs | {"device": None}).to(DEVICE)
            return tensor.requires_grad_() if learns else tensor
        if args and isinstance(args[0], OnDevice):
            if name == "new_tensor":
                return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(DEVICE)
            if name in ("__getitem__", "__setitem__"):
                index = args[1] if isinstance(args[1], tuple) else (args[1],)
                args = (args[0], tuple(map(_as_index, index)), *args[2:])
        return function(*args, **kwargs)


def _as_index(part):
    if isinstance(part, list | tuple):
        return torch.tensor(part, dtype=None if part else torch.long)
    return part


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        """Any device will do."""


def _trainer(**arguments):
    return Trainer(**arguments | {"accelerator": _Accelerator()})


@contextmanager
def stand_in_device():
    """Within this, DEVICE works, and every fit runs on it."""
    with (
        patch("vkoga2l.engine.runtime.choose_device", lambda *_: DEVICE),
        patch("vkoga2l.engine.runtime.Trainer", _trainer),
        patch("vkoga2l.engine.memory.free_bytes", lambda device: 1e12),
        patch("torch.optim.adam._device_dtype_check_for_fused", lambda *_, **__: None),
        _FromPython(),
        StandIn() as counts,
    ):
        yield counts
