"""Each kind of part, to and from its entry and its tensors in a model file."""

from collections.abc import Callable
from typing import Any, assert_never

from torch import Tensor

from vkoga2l.model.parts import KernelPart, NonlinearPart, Part, Quadratic, Trend, for_kind
from vkoga2l.model.storage.description import (
    KernelEntry,
    KernelPartEntry,
    NonlinearEntry,
    PartEntry,
    QuadraticEntry,
    TrendEntry,
)
from vkoga2l.model.storage.stored_layers import Stored, flatten_kernel, read_kernel
from vkoga2l.model.storage.tensors import TensorReader
from vkoga2l.numerics.hidden_units import HiddenUnits


def flatten_part(part: Part) -> Stored:
    """A part's entry and tensors."""
    kinds: dict[type, Callable[[Any], Stored]] = {
        KernelPart: _flatten_kernel_part,
        Trend: lambda trend: ({"kind": "trend"}, {"intercepts": trend.intercepts, "slopes": trend.slopes}),
        Quadratic: lambda form: ({"kind": "quadratic"}, {"curvatures": form.curvatures}),
        NonlinearPart: _flatten_nonlinear_part,
    }
    return for_kind(part, kinds, "the model file")(part)


def flatten_units(units: HiddenUnits | None) -> dict[str, Tensor | None]:
    """The tensors of hidden units, if there are any."""
    return {"unit_weights": units.weights, "unit_biases": units.biases} if units else {}


def _flatten_kernel_part(part: KernelPart) -> Stored:
    tensors = {"A": part.matrix, "centers": part.centers, "coefficients": part.coefficients}
    optional = {"widths": part.inverse_scales, "tilts": part.derivative_coefficients}
    entry, of_kernel = flatten_kernel(part.kernel)
    return {"kind": "kernel", "kernel": entry}, tensors | optional | of_kernel


def _flatten_nonlinear_part(part: NonlinearPart) -> Stored:
    entry, tensors = _flatten_kernel_part(part.expansion)
    tensors |= flatten_units(part.units) | {"log_amplitudes": part.log_amplitudes, "slopes": part.slopes}
    return entry | {"kind": "nonlinear"}, tensors


def read_part(entry: PartEntry, reader: TensorReader) -> Part:
    """The part that `entry` describes. Raises ValueError for anything amiss."""
    match entry:
        case TrendEntry():
            return Trend(reader.take("intercepts", "t"), reader.take("slopes", "dt"))
        case QuadraticEntry():
            curvatures = reader.take("curvatures", "ddt")
            if not curvatures.equal(curvatures.transpose(0, 1)):
                raise ValueError("the curvatures are not symmetric")
            return Quadratic(curvatures)
        case KernelPartEntry():
            optional = reader.maybe("widths", "nb"), reader.maybe("tilts", "nbt")
            return _expansion(entry.kernel, reader, "bd", *optional)
        case NonlinearEntry():
            if (units := read_units(reader)) is None:
                raise ValueError("a nonlinear part has no units")
            expansion = _expansion(entry.kernel, reader, "bf", reader.maybe("widths", "nb"))
            return NonlinearPart(
                units, expansion, reader.take("log_amplitudes", "m"), reader.take("slopes", "mt")
            )
    assert_never(entry)


def read_units(reader: TensorReader) -> HiddenUnits | None:
    """The hidden units, if there are any. From here on the axis f counts the inputs and those units."""
    weights = reader.maybe("unit_weights", "dm")
    reader.sizes["f"] = reader.sizes["d"] + reader.sizes.get("m", 0)
    return None if weights is None else HiddenUnits(weights, reader.take("unit_biases", "m"))


def _expansion(kernel: KernelEntry, reader: TensorReader, axes: str, *optional: Tensor | None) -> KernelPart:
    expansion = reader.points("centers"), reader.take("coefficients", "nt")
    return KernelPart(reader.take("A", axes), read_kernel(kernel, reader), *expansion, *optional)
