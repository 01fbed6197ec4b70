"""A table from arrays whose axes are named, as by NetCDF's coordinates and HDF5's dimension scales."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables.limits import check_memory
from vkoga2l.tables.names import fold
from vkoga2l.tables.reading.arrays import StoredArrays
from vkoga2l.tables.reading.frames import as_series
from vkoga2l.wording import listed, shown


class Dimension(NamedTuple):
    scale: str  # the path of its dimension scale
    length: int


class Variable(NamedTuple):
    """An array, or the slice of one that a label on the axis `sliced` names."""

    name: str
    path: str
    values: np.ndarray
    axes: tuple[Dimension, ...]
    sliced: Dimension | None = None

    def lies_on(self, grid: tuple[Dimension, ...]) -> bool:
        return set(self.axes) <= set(grid) and self.sliced not in grid


def grid_arrays(
    arrays: Mapping[str, np.ndarray | None],
    axes: Mapping[str, tuple[Dimension, ...]],
    wanted: Sequence[str],
    origin: str,
) -> StoredArrays | None:
    """A row for each point of the axes that the `wanted` variables span. None if plain arrays will do."""
    variables, asked = list(_variables(arrays, axes)), set(map(fold, wanted))
    found = [variable for variable in variables if fold(variable.name) in asked]
    stems = {"x", *(name.rstrip("0123456789") for name in asked), *asked}
    if not found and not any({fold(path), fold(_short(path)), ""} & stems for path in arrays):
        # Nothing asks for an array by its name or number, so the labels are the likeliest columns.
        found = [variable for variable in variables if variable.sliced]

    def merit(grid: tuple[Dimension, ...]) -> tuple[int, int, int]:
        return len({v.name for v in found if v.lies_on(grid)}), -len(grid), math.prod(a.length for a in grid)

    grid = max(dict.fromkeys(variable.axes for variable in variables), key=merit, default=())
    found = [variable for variable in found if variable.lies_on(grid)]
    long_axes = [axis for axis in grid if axis.length > 1]
    if not any(variable.sliced or len(long_axes) > 1 for variable in found):
        return None
    columns: dict[str, Variable] = {}
    # Dakota labels its matrices of flags like those of the values.
    for variable in sorted(variables, key=lambda variable: variable.values.dtype.kind != "f"):
        if variable.lies_on(grid):
            columns.setdefault(variable.name, variable)
    bare = [axis for axis in long_axes if not any(v.axes == (axis,) for v in columns.values())]
    if bare:
        raise InputError(
            f"{shown(found[0].name)} of {origin} is a grid over {listed(_short(a.scale) for a in grid)}, but "
            f"no variable gives the values of {shown(_short(bare[0].scale))}; add one, or write a CSV file"
        )
    size = 8 * len(columns) * math.prod(axis.length for axis in grid)
    check_memory(size, f"the grid of {origin}", "save fewer variables")
    used = {path for v in columns.values() for path in (v.path, v.sliced and v.sliced.scale)}
    others = dict.fromkeys(_short(path) for path in arrays if path not in used)
    return StoredArrays({name: _on_grid(variable, grid) for name, variable in columns.items()}, list(others))


def _variables(
    arrays: Mapping[str, np.ndarray | None], axes: Mapping[str, tuple[Dimension, ...]]
) -> Iterator[Variable]:
    namesakes = Counter((_short(path), its_axes) for path, its_axes in axes.items())
    for path, its_axes in axes.items():
        values = arrays.get(path)
        shape = [axis.length for axis in its_axes]
        if (
            values is None
            or values.dtype.kind in "cV"
            or values.size != math.prod(shape)
            or len(set(its_axes)) < len(shape)
        ):
            continue
        values = values.reshape(shape)
        yield Variable(
            path if namesakes[_short(path), its_axes] > 1 else _short(path), path, values, its_axes
        )
        for number, axis in enumerate(its_axes):
            labels, rest = arrays.get(axis.scale), its_axes[:number] + its_axes[number + 1 :]
            if rest and labels is not None and labels.dtype.kind in "OSU" and labels.size == axis.length:
                for label, part in zip(
                    as_series(labels.ravel(), path), np.moveaxis(values, number, 0), strict=True
                ):
                    yield Variable(label, path, part, rest, axis)


def _on_grid(variable: Variable, grid: tuple[Dimension, ...]) -> np.ndarray:
    ordered = variable.values.transpose([variable.axes.index(axis) for axis in grid if axis in variable.axes])
    absent = [number for number, axis in enumerate(grid) if axis not in variable.axes]
    return np.broadcast_to(np.expand_dims(ordered, absent), [axis.length for axis in grid]).ravel()


def _short(path: str) -> str:
    return path.rpartition("/")[2]
