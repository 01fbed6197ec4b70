"""The model as an ONNX graph in float64, written node by node."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import onnx
from numpy.polynomial import Chebyshev, Polynomial
from onnx import TensorProto, helper
from scipy.special import erfcx

from vkoga2l.data.schema import Schema
from vkoga2l.model.export.limits import ExportedEnd, ExportedSuccess
from vkoga2l.model.export.onnx_nodes import Graph, derivatives
from vkoga2l.model.parts import KernelPart, NonlinearPart, Part, Quadratic, Trend, for_kind
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.success import SuccessModel
from vkoga2l.numerics.kernels import FAR, Kernel
from vkoga2l.numerics.networks import REACH, SHARPNESS, TAIL, Activation, DeepNetwork
from vkoga2l.numerics.scaling import BULK, LARGEST, TANH_LIMIT, Scaling
from vkoga2l.numerics.target_transform import LARGEST_EXPONENT, TargetTransform
from vkoga2l.numerics.warp import Warp

# Of the polynomial in the normal distribution function: enough for float64.
_NORMAL_DEGREE = 26


def onnx_bytes(saved: SavedModel, all_outputs: bool = False) -> bytes:
    """The content of the ONNX file."""
    op, predictor, schema = Graph(), saved.predictor, saved.schema
    x = _encoded(op, schema)
    y = _transformed(op, predictor.transform, _sum(op, predictor.submodels, x, len(schema.targets)))
    numbers = [
        span.start for column, span in zip(schema.inputs, schema.spans, strict=True) if not column.levels
    ]
    slopes = derivatives(op, y, x, np.eye(schema.width)[numbers]) if all_outputs and numbers else None
    # Clipping may swallow a NaN, so it is carried around the model. This is (rows, 1), and zero or NaN.
    unusable = op("MatMul", op("Sub", x, x), np.ones((schema.width, 1)))
    outputs = {"y": (op("Add", y, unusable), TensorProto.DOUBLE, [len(schema.targets)])}
    if all_outputs:
        is_outside = op("And", _outside(op, saved, x), op("Equal", unusable, 0.0))
        chance = op("Add", _chance(op, saved.success, x) if saved.success else 1.0, unusable)
        outputs["outside"] = op("Squeeze", is_outside, [1]), TensorProto.BOOL, []
        outputs["success"] = op("Squeeze", chance, [1]), TensorProto.DOUBLE, []
    if slopes:
        jacobian = op("Transpose", op("Add", slopes, unusable), perm=[1, 2, 0])
        outputs["jacobian"] = jacobian, TensorProto.DOUBLE, [len(schema.targets), len(numbers)]
    return _serialized(op, schema, outputs)


def _serialized(op: Graph, schema: Schema, outputs: Mapping[str, tuple[str, int, list[int]]]) -> bytes:
    """Each of the `outputs` is a tensor's name, its type, and its shape after the rows."""
    results = []
    for port, (tensor, kind, shape) in outputs.items():
        op.nodes.append(helper.make_node("Identity", [tensor], [port]))
        results.append(helper.make_tensor_value_info(port, kind, ["rows", *shape]))
    columns = {
        "x": [column.name for column in schema.inputs if column.kind != "category"],
        "text": [column.name for column in schema.inputs if column.kind == "category"],
        "y": list(schema.targets),
    }
    ports = [
        helper.make_tensor_value_info(port, kind, ["rows", len(columns[port])])
        for port, kind in (("x", TensorProto.DOUBLE), ("text", TensorProto.STRING))
        if columns[port]
    ]
    opsets = [helper.make_opsetid("", 17)]
    if columns["text"]:
        opsets.append(helper.make_opsetid("ai.onnx.ml", 2))
    graph = helper.make_graph(op.nodes, "surrogate", ports, results, op.constants)
    model = helper.make_model(graph, opset_imports=opsets, ir_version=8, producer_name="vkoga2l")
    helper.set_model_props(model, {port: json.dumps(names) for port, names in columns.items()})
    onnx.checker.check_model(model)
    return bytes(model.SerializeToString())


def _encoded(op: Graph, schema: Schema) -> str:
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


def _outside(op: Graph, saved: SavedModel, x: str) -> str:
    """(rows, 1), as `SavedModel.beyond_range` for any input."""
    is_beyond = op(
        "Cast", op("Or", op("Less", x, saved.low), op("Greater", x, saved.high)), to=TensorProto.DOUBLE
    )
    is_outside = op("Greater", op("MatMul", is_beyond, np.ones((saved.schema.width, 1))), 0.0)
    for end in map(ExportedEnd.of, saved.curve_ends):
        last = op("Add", op("Mul", _sum(op, end.submodels, x, 1), end.scale), end.offset)
        along = op("Mul", op("Gather", x, [end.along], axis=1), float(end.side))
        is_outside = op("Or", is_outside, op("Greater", along, last))
    return is_outside


def _chance(op: Graph, model: SuccessModel, x: str) -> str:
    """(rows, 1): the chance of success."""
    success = ExportedSuccess.of(model)
    y = _sum(op, success.submodels, x, success.outputs)
    signs = np.repeat([0.0, 1.0, -1.0], [1, success.trends, success.outputs - 1 - success.trends])
    variance = op("Max", op("Add", op("MatMul", op("Mul", y, y), signs[:, None]), success.prior), 0.0)
    deviation = op("Sqrt", op("Add", op("Mul", variance, success.signal), success.noise))
    margin = op("Div", op("Gather", y, [0], axis=1), deviation)
    sampled, odds = op("Mul", _normal_cdf(op, margin), float(model.rate)), float(model.odds_factor)
    return op("Div", op("Mul", sampled, odds), op("Add", op("Mul", sampled, odds - 1), 1.0))


def _normal_cdf(op: Graph, t: str) -> str:
    """Φ(t), whose tail is exp(−t²/2) times a polynomial in (4 − |t|)/(4 + |t|).

    onnxruntime has no Erf for float64.
    """
    factor = Chebyshev.interpolate(lambda s: erfcx(4 * (1 - s) / (1 + s) / 2**0.5) / 2, _NORMAL_DEGREE)
    size = op("Abs", t)
    s = op("Div", op("Sub", 4.0, size), op("Add", size, 4.0))
    envelope = op("Exp", op("Mul", op("Mul", t, t), -0.5))
    tail = op("Mul", envelope, _polynomial(op, factor.convert(kind=Polynomial).coef.tolist(), s))
    return op("Where", op("Less", t, 0.0), tail, op("Sub", 1.0, tail))


def _sum(op: Graph, submodels: Sequence[Submodel], x: str, targets: int) -> str:
    return reduce(partial(op, "Add"), (_submodel(op, submodel, x, targets) for submodel in submodels))


def _submodel(op: Graph, submodel: Submodel, x: str, targets: int) -> str:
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


def _part(op: Graph, part: Part, w: str) -> str:
    kinds: dict[type, Callable[..., str]] = {
        KernelPart: _kernel_part,
        Trend: _trend,
        Quadratic: _quadratic,
        NonlinearPart: _nonlinear_part,
    }
    return for_kind(part, kinds, "the ONNX export")(op, part, w)


def _trend(op: Graph, part: Trend, w: str) -> str:
    return op("Add", op("MatMul", w, part.slopes), part.intercepts)


def _quadratic(op: Graph, part: Quadratic, w: str) -> str:
    rows = enumerate(part.curvatures)
    terms = (op("Mul", op("MatMul", w, row), op("Gather", w, [axis], axis=1)) for axis, row in rows)
    return reduce(partial(op, "Add"), terms)


def _nonlinear_part(op: Graph, part: NonlinearPart, w: str) -> str:
    h = op("Tanh", op("Add", op("MatMul", w, part.units.weights), part.units.biases))
    amplitudes = op("Exp", op("MatMul", h, part.log_amplitudes[:, None]))
    expansion = _kernel_part(op, part.expansion, op("Concat", w, h, axis=1))
    return op("Add", op("Mul", amplitudes, expansion), op("MatMul", h, part.slopes))


def _kernel_part(op: Graph, part: KernelPart, w: str) -> str:
    z = op("MatMul", w, part.projection)
    matrix = _kernel(op, part.kernel, _squared_distances(op, part, z))
    total = op("MatMul", matrix, part.offsets)
    linear = part.derivative_coefficients
    for axis, factors in enumerate(() if linear is None else linear.unbind(1)):
        total = op("Add", total, op("Mul", op("MatMul", matrix, factors), op("Gather", z, [axis], axis=1)))
    return total


def _transformed(op: Graph, transform: TargetTransform, standardized: str) -> str:
    t = op("Add", op("Mul", standardized, transform.scale), transform.shift)
    y = t if transform.is_linear else _inverse_link(op, transform, t)
    return (
        y if transform.bounds is None else op("Min", op("Max", y, transform.bounds[0]), transform.bounds[1])
    )


def _inverse_link(op: Graph, transform: TargetTransform, t: str) -> str:
    power = transform.power.numpy()
    grown = op("Exp", op("Clip", t, -LARGEST, LARGEST_EXPONENT))
    raised = op("Pow", op("Clip", t, 0.0, LARGEST), 1 / np.where(power > 0, power, 1))
    y = op("Where", power == 1, t, op("Where", power == 0, grown, raised))
    if transform.asymptotes is None:
        return y
    low, high = transform.asymptotes
    share = op("Div", grown, op("Add", grown, 1.0))
    return op("Where", transform.saturates, op("Min", op("Add", op("Mul", share, high - low), low), high), y)


def _scaled(op: Graph, scaling: Scaling, x: str) -> str:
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


def _asinh(op: Graph, t: str) -> str:
    """onnxruntime has none for float64."""
    # Unlike Sign and Abs, this has the right derivative at zero.
    sign = op("Where", op("Less", t, 0.0), -1.0, 1.0)
    size = op("Log", op("Add", op("Mul", sign, t), op("Sqrt", op("Add", op("Mul", t, t), 1.0))))
    return op("Mul", sign, size)


def _warped(op: Graph, warp: Warp, u: str) -> str:
    inputs, knots = warp.knots.shape
    # Knot by knot, as a product over a third axis fails on zero rows in older runtimes.
    below = (op("Cast", op("Greater", u, column), to=TensorProto.INT64) for column in warp.knots.T)
    piece = op("Add", reduce(partial(op, "Add"), below), np.arange(inputs) * (knots + 1))
    origin, value, slope, bend = (op("Gather", table.flatten(), piece) for table in warp.pieces)
    t = op("Sub", u, origin)
    return op("Add", value, op("Mul", t, op("Add", slope, op("Mul", t, bend))))


def _activated(op: Graph, activation: Activation, t: str) -> str:
    s = op("Clip", op("Mul", op("Add", t, REACH), activation.per_unit), -TAIL, activation.bumps - 1 + TAIL)
    total = _polynomial(op, list(activation.polynomial), op("Exp", op("Mul", s, 2 * SHARPNESS)))
    return op("Add", t, op("Mul", total, op("Exp", op("Mul", op("Mul", s, s), -SHARPNESS))))


def _polynomial(op: Graph, coefficients: Sequence[Any], t: str) -> Any:
    """By Horner's rule. The constant coefficient comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = op("Add", op("Mul", t, total), coefficient)
    return total


def _squared_distances(op: Graph, part: KernelPart, z: str) -> str:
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


def _kernel(op: Graph, kernel: Kernel, squared: str) -> str:
    if kernel.family == "inverse_multiquadric":
        return op("Div", 1.0, op("Sqrt", op("Add", squared, 1.0)))
    squared = op("Clip", squared, 0.0, FAR)
    if kernel.family == "gaussian":
        return op("Exp", op("Neg", squared))
    r = op("Sqrt", squared)
    if kernel.family == "matern":
        envelope = op("Exp", op("Neg", r))
    elif kernel.family == "wendland":
        envelope = op("Pow", op("Clip", op("Sub", 1.0, r), 0.0, 1.0), float(kernel.exponent))
    else:
        raise NotImplementedError(f"the ONNX export has no code for {kernel.family}")
    return op("Mul", envelope, _polynomial(op, kernel.polynomial, r))
