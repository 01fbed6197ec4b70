"""The model and its gradient as one C99 file that needs only math.h."""

import json
import textwrap

from jinja2 import Environment, PackageLoader, StrictUndefined
from torch import Tensor

from vkoga2l.data.schema import Column
from vkoga2l.model.record import Record
from vkoga2l.numerics import kernels, scaling


def c_source(record: Record) -> str:
    environment = Environment(
        loader=PackageLoader("vkoga2l.model.export", ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(array=_array, text=_text, horner=_horner, fill=_fill)
    network = record.network
    return environment.get_template("model.c.j2").render(
        schema=record.schema,
        network=network,
        kernel=network.kernel,
        warp=network.embedding.warp,
        kernels=kernels,
        scaling=scaling,
    )


def _array(tensor: Tensor) -> str:
    if tensor.ndim > 1:
        return "{\n" + ",\n".join(_array(row) for row in tensor) + "\n}"
    return "{" + textwrap.fill(", ".join(map(repr, tensor.tolist())), 100, break_on_hyphens=False) + "}"


def _text(name: str) -> str:
    """A name inside a // comment. It is quoted, so it can neither end the line nor continue it."""
    quoted = json.dumps(name, ensure_ascii=False)
    printable = "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in quoted)
    return printable.replace("??", "?\\?")


def _horner(coefficients: tuple[float, ...]) -> str:
    constant, *higher = coefficients
    return f"({constant!r} + r * {_horner(tuple(higher))})" if higher else repr(constant)


def _fill(column: Column) -> str:
    if column.fill is None:
        return "NAN"
    return repr(column.levels.index(column.fill) if isinstance(column.fill, str) else float(column.fill))
