"""The model as an ONNX graph in float64, written node by node."""

import json
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vkoga2l.data.schema import Schema
from vkoga2l.model.parts import KernelPart, NonlinearPart, Part, Quadratic, Trend, for_kind
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.kernels import FAR, Kernel
from vkoga2l.numerics.networks import REACH, SHARPNESS, TAIL, Activation, DeepNetwork
from vkoga2l.numerics.scaling import BULK, LARGEST, TANH_LIMIT, Scaling
from vkoga2l.numerics.target_transform import LARGEST_EXPONENT, TargetTransform
from vkoga2l.numerics.warp import Warp


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node. An input is a tensor's name, or else a constant."""
        names = [given if isinstance(given, str) else self._constant(given) for given in inputs]
        output = f"t{len(self.nodes)}"
        # Older runtimes name a fused node after its parts, and refuse two of the same name.
        self.nodes.append(helper.make_node(operator, names, [output], output, **attributes))
        return output

    def _constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value), f"c{len(self.constants)}"))
        return self.constants[-1].name


def onnx_bytes(saved: SavedModel) -> bytes:
    """The content of the ONNX file."""
    op, predictor, schema = _Graph(), saved.predictor, saved.schema
    x = _encoded(op, schema)
    submodels = (_submodel(op, submodel, x, len(schema.targets)) for submodel in predictor.submodels)
    y = _transformed(op, predictor.transform, reduce(partial(op, "Add"), submodels))
    # Clipping may swallow a NaN, so it is carried around the model.
    y = op("Add", y, op("MatMul", op("Sub", x, x), np.ones((schema.width, 1))))
    op.nodes.append(helper.make_node("Identity", [y], ["y"]))

    columns = {
        "x": [column.name for column in schema.inputs if column.kind != "category"],
        "text": [column.name for column in schema.inputs if column.kind == "category"],
        "y": list(schema.targets),
    }
    ports = [
        helper.make_tensor_value_info(
            port, TensorProto.STRING if port == "text" else TensorProto.DOUBLE, ["rows", len(names)]
        )
        for port, names in columns.items()
        if names
    ]
    opsets = [helper.make_opsetid("", 17)]
    if columns["text"]:
        opsets.append(helper.make_opsetid("ai.onnx.ml", 2))
    graph = helper.make_graph(op.nodes, "surrogate", ports[:-1], ports[-1:], op.constants)
    model = helper.make_model(graph, opset_imports=opsets, ir_version=8, producer_name="vkoga2l")
    helper.set_model_props(model, {port: json.dumps(names) for port, names in columns.items()})
    onnx.checker.check_model(model)
    return bytes(model.SerializeToString())


def _encoded(op: _Graph, schema: Schema) -> str:
    """A missing number or an unknown category becomes the column's fill, or else NaN."""
    placed = list(zip(schema.inputs, schema.spans, strict=True))
    numbers = [(column, span) for column, span in placed if column.kind != "category"]
    parts, positions = [], [span.start for _, span in numbers]
    if numbers:
        fills = np.array([np.nan if column.fill is None else column.fill for column, _ in numbers])
        parts.append(op("Where", op("Equal", op("Sub", "x", "x"), 0.0), "x", fills))
    for index, (column, span) in enumerate(entry for entry in placed if entry[0].kind == "category"):
        level = op(
            "LabelEncoder",
            op("Gather", "text", index, axis=1),
            domain="ai.onnx.ml",
            keys_strings=list(column.levels),
            values_int64s=list(range(column.width)),
            default_int64=column.width if column.fill is None else column.levels.index(str(column.fill)),
        )
        parts.append(op("Gather", np.vstack([np.eye(column.width), np.full(column.width, np.nan)]), level))
        positions += range(span.start, span.stop)
    return op("Gather", op("Concat", *parts, axis=1), np.argsort(positions), axis=1)


def _submodel(op: _Graph, submodel: Submodel, x: str, targets: int) -> str:
    w = _scaled(op, submodel.scaling, x)
    if network := submodel.network:
        assert isinstance(network, DeepNetwork)
        for activation, weights in zip(network.activations, network.weights, strict=True):
            w = op("MatMul", _activated(op, activation, w), weights)
    elif submodel.warp:
        w = _warped(op, submodel.warp, w)
    total = reduce(partial(op, "Add"), (_part(op, part, w) for part in submodel.parts))
    if len(submodel.targets) == targets:
        return total
    # Every other target takes a column of zeros.
    places = np.full(targets, len(submodel.targets))
    places[submodel.targets.numpy()] = np.arange(len(submodel.targets))
    zeros = op("MatMul", total, np.zeros((len(submodel.targets), 1)))
    return op("Gather", op("Concat", total, zeros, axis=1), places, axis=1)


def _part(op: _Graph, part: Part, w: str) -> str:
    kinds: dict[type, Callable[..., str]] = {
        KernelPart: _kernel_part,
        Trend: _trend,
        Quadratic: _quadratic,
        NonlinearPart: _nonlinear_part,
    }
    return for_kind(part, kinds, "the ONNX export")(op, part, w)


def _trend(op: _Graph, part: Trend, w: str) -> str:
    return op("Add", op("MatMul", w, part.slopes), part.intercepts)


def _quadratic(op: _Graph, part: Quadratic, w: str) -> str:
    rows = enumerate(part.curvatures)
    terms = (op("Mul", op("MatMul", w, row), op("Gather", w, [axis], axis=1)) for axis, row in rows)
    return reduce(partial(op, "Add"), terms)


def _nonlinear_part(op: _Graph, part: NonlinearPart, w: str) -> str:
    h = op("Tanh", op("Add", op("MatMul", w, part.units.weights), part.units.biases))
    amplitudes = op("Exp", op("MatMul", h, part.log_amplitudes[:, None]))
    expansion = _kernel_part(op, part.expansion, op("Concat", w, h, axis=1))
    return op("Add", op("Mul", amplitudes, expansion), op("MatMul", h, part.slopes))


def _kernel_part(op: _Graph, part: KernelPart, w: str) -> str:
    z = op("MatMul", w, part.projection)
    matrix = _kernel(op, part.kernel, _squared_distances(op, part, z))
    total = op("MatMul", matrix, part.offsets)
    linear = part.derivative_coefficients
    for axis, factors in enumerate(() if linear is None else linear.unbind(1)):
        total = op("Add", total, op("Mul", op("MatMul", matrix, factors), op("Gather", z, [axis], axis=1)))
    return total


def _transformed(op: _Graph, transform: TargetTransform, standardized: str) -> str:
    t = op("Add", op("Mul", standardized, transform.scale), transform.shift)
    y = t if transform.is_linear else _inverse_link(op, transform, t)
    return (
        y if transform.bounds is None else op("Min", op("Max", y, transform.bounds[0]), transform.bounds[1])
    )


def _inverse_link(op: _Graph, transform: TargetTransform, t: str) -> str:
    power = transform.power.numpy()
    grown = op("Exp", op("Clip", t, -LARGEST, LARGEST_EXPONENT))
    raised = op("Pow", op("Clip", t, 0.0, LARGEST), 1 / np.where(power > 0, power, 1))
    y = op("Where", power == 1, t, op("Where", power == 0, grown, raised))
    if transform.asymptotes is None:
        return y
    low, high = transform.asymptotes
    share = op("Div", grown, op("Add", grown, 1.0))
    return op("Where", transform.saturates, op("Min", op("Add", op("Mul", share, high - low), low), high), y)


def _scaled(op: _Graph, scaling: Scaling, x: str) -> str:
    if scaling.asinh_scales is not None:
        asinh_scales = scaling.asinh_scales.numpy()
        ratio = op("Clip", op("Div", x, np.where(asinh_scales > 0, asinh_scales, 1)), -LARGEST, LARGEST)
        x = op("Where", asinh_scales > 0, _asinh(op, ratio), x)
    z = op("Clip", op("Mul", op("Sub", x, scaling.shift), scaling.factor), -LARGEST, LARGEST)
    if scaling.kind == "tanh":
        return op("Mul", op("Tanh", op("Div", z, TANH_LIMIT)), TANH_LIMIT)
    if scaling.kind != "robust":
        return z
    inside = op("Clip", z, -BULK, BULK)
    return op("Add", inside, _asinh(op, op("Sub", z, inside)))


def _asinh(op: _Graph, t: str) -> str:
    """onnxruntime has none for float64."""
    size = op("Log", op("Add", op("Abs", t), op("Sqrt", op("Add", op("Mul", t, t), 1.0))))
    return op("Mul", op("Sign", t), size)


def _warped(op: _Graph, warp: Warp, u: str) -> str:
    inputs, knots = warp.knots.shape
    # Knot by knot, as a product over a third axis fails on zero rows in older runtimes.
    below = (op("Cast", op("Greater", u, column), to=TensorProto.INT64) for column in warp.knots.T)
    piece = op("Add", reduce(partial(op, "Add"), below), np.arange(inputs) * (knots + 1))
    origin, value, slope, bend = (op("Gather", table.flatten(), piece) for table in warp.pieces)
    t = op("Sub", u, origin)
    return op("Add", value, op("Mul", t, op("Add", slope, op("Mul", t, bend))))


def _activated(op: _Graph, activation: Activation, t: str) -> str:
    s = op("Clip", op("Mul", op("Add", t, REACH), activation.per_unit), -TAIL, activation.bumps - 1 + TAIL)
    total = _polynomial(op, list(activation.polynomial), op("Exp", op("Mul", s, 2 * SHARPNESS)))
    return op("Add", t, op("Mul", total, op("Exp", op("Mul", op("Mul", s, s), -SHARPNESS))))


def _polynomial(op: _Graph, coefficients: Sequence[Any], t: str) -> Any:
    """By Horner's rule. The constant coefficient comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = op("Add", op("Mul", t, total), coefficient)
    return total


def _squared_distances(op: _Graph, part: KernelPart, z: str) -> str:
    centers = part.centers
    stretch = (
        centers.new_ones(1, centers.shape[1]) if part.inverse_scales is None else part.inverse_scales.square()
    )
    if not part.kernel.has_cusp:
        cross = op("Add", op("MatMul", z, -2 * (stretch * centers).T), (stretch * centers.square()).sum(1))
        return op("Add", cross, op("MatMul", op("Mul", z, z), stretch.T))
    # A cusp would show the cancellation in that product. One axis at a time needs no third dimension.
    gaps = (op("Sub", op("Gather", z, [axis], axis=1), column) for axis, column in enumerate(centers.T))
    squares = (op("Mul", op("Mul", gap, gap), factors) for gap, factors in zip(gaps, stretch.T, strict=True))
    return reduce(partial(op, "Add"), squares)


def _kernel(op: _Graph, kernel: Kernel, squared: str) -> str:
    if kernel.family == "inverse_multiquadric":
        return op("Div", 1.0, op("Sqrt", op("Add", squared, 1.0)))
    squared = op("Clip", squared, 0.0, FAR)
    if kernel.family == "gaussian":
        return op("Exp", op("Neg", squared))
    r = op("Sqrt", squared)
    if kernel.family == "matern":
        envelope = op("Exp", op("Neg", r))
    else:
        envelope = op("Pow", op("Clip", op("Sub", 1.0, r), 0.0, 1.0), float(kernel.exponent))
    return op("Mul", envelope, _polynomial(op, kernel.polynomial, r))
