"""A list of ONNX nodes, and the further nodes that differentiate it."""

from functools import partial, reduce
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vkoga2l.numerics.kernels import COINCIDENT

# The results of these do not change with a small step of their inputs.
_PIECEWISE_CONSTANT = ("Equal", "Greater", "Less")


class Graph:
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


def derivatives(op: Graph, y: str, x: str, directions: np.ndarray) -> str:
    """(directions, rows, q): the derivatives of y (rows, q) along directions of x (rows, d), in forward mode.

    The graph must hold only nodes that lead to y.
    """
    nodes, tangents = list(op.nodes), {x: op("Expand", directions[:, None], op("Shape", x))}
    for node in nodes:
        if node.op_type not in _PIECEWISE_CONSTANT and any(name in tangents for name in node.input):
            tangents[node.output[0]] = _tangent(op, node, [tangents.get(name) for name in node.input])
    return tangents[y]


def _tangent(op: Graph, node: onnx.NodeProto, tangents: list[str | None]) -> str:
    """That of a node's result. A tangent has one more axis than its tensor, in front, and None is zero."""
    kind, result = node.op_type, node.output[0]
    if kind == "MatMul" and tangents[1] is None:
        return op("MatMul", tangents[0], node.input[1])
    if kind == "Gather":
        return op("Gather", tangents[0], node.input[1], axis=2)
    if kind == "Concat" and all(tangents):
        return op("Concat", *tangents, axis=2)
    if kind == "Where":
        total = op("Where", node.input[0], *(tangent or 0.0 for tangent in tangents[1:]))
    else:
        terms = (
            op("Mul", tangent, _slope(op, node, position))
            for position, tangent in enumerate(tangents)
            if tangent
        )
        total = reduce(partial(op, "Add"), terms)
    return op("Expand", total, op("Shape", result))


def _slope(op: Graph, node: onnx.NodeProto, position: int) -> str | float:
    """The derivative of an elementwise node by its input at this `position`."""
    inputs, result = node.input, node.output[0]
    match node.op_type, position:
        case ("Add", _) | ("Sub", 0):
            return 1.0
        case ("Neg", _) | ("Sub", 1):
            return -1.0
        case "Mul", _:
            return inputs[1 - position]
        case "Div", 0:
            return op("Div", 1.0, inputs[1])
        case "Div", 1:
            return op("Neg", op("Div", result, inputs[1]))
        case "Exp", _:
            return result
        case "Log", _:
            return op("Div", 1.0, inputs[0])
        case "Tanh", _:
            return op("Sub", 1.0, op("Mul", result, result))
        case "Sqrt", _:
            return op("Where", op("Greater", inputs[0], COINCIDENT), op("Div", 0.5, result), 0.0)
        case "Pow", 0:
            return op("Mul", inputs[1], op("Pow", inputs[0], op("Sub", inputs[1], 1.0)))
        case "Clip" | "Min" | "Max", 0:
            return op("Cast", op("Equal", result, inputs[0]), to=TensorProto.DOUBLE)
    raise NotImplementedError(f"the ONNX export cannot differentiate {node.op_type}")
