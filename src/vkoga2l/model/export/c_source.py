"""The model, its gradient and its limits as one C99 file that needs only the standard library."""

import json
import math
from itertools import accumulate, chain

import torch
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from vkoga2l.data.schema import Column
from vkoga2l.model.export.limits import ExportedEnd, ExportedSuccess
from vkoga2l.model.parts import KernelPart, NonlinearPart, Part, Quadratic, Trend, for_kind
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics import kernels, networks, scaling
from vkoga2l.numerics.target_transform import LARGEST_EXPONENT

# Centers are stored and evaluated this many at a time, in loops that compilers vectorize.
_BLOCK = 64
# The same for a network's units.
_LANES = 16
# Of the polynomial for 2^−r on |r| ≤ 1/2: enough for float64.
_TERMS = 12
# In doubles: the largest work space on the stack, and the part of it that a group's gradients may fill.
_MOST_ON_STACK, _GROUP_SPACE = 2048, 512
# Each group of outputs evaluates the kernels anew, so smaller groups would be slow.
_SMALLEST_GROUP = 4
# What the blocks, the calls and the C library add to the work space, with a margin.
_FRAMES_KB = 8
_PER_LINE = 5
# What the templates implement.
_KINDS = {KernelPart: "kernel", Trend: "trend", Quadratic: "quadratic", NonlinearPart: "nonlinear"}
_FAMILIES = ("gaussian", "inverse_multiquadric", "matern", "wendland")
_SQUASHINGS = {"none": "PLAIN", "standard": "PLAIN", "tanh": "TANH", "robust": "ROBUST"}


def c_source(saved: SavedModel) -> str:
    """The text of the C file."""
    predictor, ends = saved.predictor, [ExportedEnd.of(end) for end in saved.curve_ends]
    success = saved.success and ExportedSuccess.of(saved.success)
    # One table holds the submodels of the model, of each end and of success. `starts` divides it.
    sums = [predictor.submodels, *(end.submodels for end in ends), success.submodels if success else ()]
    submodels, starts = list(chain(*sums)), list(accumulate(map(len, sums), initial=0))
    parts = [part for submodel in submodels for part in submodel.parts]
    layers = [part for part in parts if isinstance(part, NonlinearPart)]
    expansions = [part for submodel in submodels for part in submodel.expansions]
    units = max((len(part.log_amplitudes) for part in layers), default=0)
    if unknown := [part.kernel.family for part in expansions if part.kernel.family not in _FAMILIES]:
        raise NotImplementedError(f"the C export has no code for {unknown[0]}")
    rank = max(len(part.matrix) for part in expansions)
    group = min(len(saved.schema.targets), max(_SMALLEST_GROUP, _GROUP_SPACE // rank))
    steps = [_steps(submodel) for submodel in submodels]
    # For each network, the padded numbers of its inputs and of each step's outputs.
    sizes = [
        [
            math.ceil(size / _LANES) * _LANES
            for size in (saved.schema.width, *(w.shape[1] for _, w in network))
        ]
        for network in steps
        if network
    ]
    width = max(map(max, sizes), default=saved.schema.width)
    activations = max((sum(network[:-1]) for network in sizes), default=0)
    work_space = saved.schema.width + 2 * width + 2 * units + (1 + group) * rank
    if activations:
        work_space += width + activations
    if success:
        work_space += success.outputs
    on_heap = work_space > _MOST_ON_STACK
    return template("model.c.j2").render(
        saved=saved,
        schema=saved.schema,
        predictor=predictor,
        submodels=submodels,
        starts=starts,
        ends=ends,
        success=success,
        used_kernels=list(dict.fromkeys(part.kernel for part in expansions)),
        rank=rank,
        units=units,
        steps=steps,
        width=width,
        activations=activations,
        bumps=max((activation.bumps for network in steps for activation, _ in network), default=0),
        kinds=list(dict.fromkeys(map(_kind, parts))),
        group=group,
        on_heap=on_heap,
        stack_kb=_FRAMES_KB + (0 if on_heap else math.ceil(work_space * 8 / 1024)),
        squashings=_SQUASHINGS,
        block=_BLOCK,
        lanes=_LANES,
        taylor=_halving_polynomial(),
        kernels=kernels,
        networks=networks,
        scaling=scaling,
        largest_exponent=LARGEST_EXPONENT,
    )


def template(name: str) -> Template:
    """One of the C templates in this package."""
    environment = Environment(
        loader=PackageLoader("vkoga2l.model.export", ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        array=_array, blocked=_blocked, padded=_padded, text=_text, horner=_horner, fill=_fill
    )
    environment.globals.update(kind=_kind, exp=math.exp)
    return environment.get_template(name)


def _kind(part: Part) -> str:
    return for_kind(part, _KINDS, "the C export")


def _steps(submodel: Submodel) -> list[tuple[networks.Activation, Tensor]]:
    """Each activation of its network with the matrix that follows, if it has a network."""
    if (network := submodel.network) is None:
        return []
    assert isinstance(network, networks.DeepNetwork)
    return list(zip(network.activations, network.weights, strict=True))


def _padded(matrix: Tensor, multiple: int = _LANES) -> Tensor:
    """With zeros added, so that the number of columns is such a multiple."""
    return torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % multiple))


def _halving_polynomial() -> list[float]:
    """Taylor's, with the further terms folded into the kept ones by Chebyshev economization."""
    taylor = [(-math.log(2)) ** n / math.factorial(n) for n in range(_TERMS + 4)]
    tail = Polynomial([0] * _TERMS + taylor[_TERMS:]).convert(domain=[-0.5, 0.5], kind=Chebyshev)
    folded = tail.truncate(_TERMS).convert(kind=Polynomial).coef
    return [float(extra) + term for extra, term in zip(folded, taylor[:_TERMS], strict=True)]


def _array(tensor: Tensor) -> str:
    numbers = list(map(repr, tensor.flatten().tolist()))
    lines = (", ".join(numbers[start : start + _PER_LINE]) for start in range(0, len(numbers), _PER_LINE))
    return "{\n" + ",\n".join(lines) + "\n}"


def _blocked(tensor: Tensor, size: int = _BLOCK) -> Tensor:
    """From one row for each center or unit to (blocks, columns, size). Zeros fill the last block."""
    return _padded(tensor.flatten(1).T, size).unflatten(1, (-1, size)).transpose(0, 1)


def _text(name: str) -> str:
    """A name inside a // comment. It is quoted, so it can neither end the line nor continue it."""
    quoted = json.dumps(name, ensure_ascii=False)
    printable = "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in quoted)
    return printable.replace("??", "?\\?")


def _horner(coefficients: tuple[float, ...]) -> str:
    constant, *higher = coefficients
    return f"({constant!r} + r * {_horner(tuple(higher))})" if higher else repr(constant)


def _fill(column: Column) -> str:
    """NAN is not a constant for every compiler, so a flag says whether there is a fill."""
    value = column.levels.index(column.fill) if isinstance(column.fill, str) else column.fill
    return f"{{{len(column.levels)}, {int(value is not None)}, {float(value or 0)!r}}}"
