"""The arrays of an HDF5 file, also as NetCDF 4 and MATLAB 7.3 write them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.reading.arrays import StoredArrays, workspace_arrays
from vkoga2l.tables.reading.grids import Dimension, grid_arrays
from vkoga2l.tables.reading.matlab import cell_values, dense

_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_LONGEST_CELL = 10_000


def hdf5_arrays(path: Path, origin: str, wanted: Sequence[str]) -> StoredArrays:
    """The datasets of all groups. Links, and data kept in other files, are not followed."""
    try:
        import h5py
    except ImportError as error:
        raise InputError(
            f"{origin} is an HDF5 or MATLAB 7.3 file; install the hdf5 extra, or in MATLAB save it with -v7"
        ) from error
    links: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file.visititems_links(lambda name, link: links.update({name: link}))
        items: dict[str, Any] = {
            name: file[name] if isinstance(link, h5py.HardLink) else None
            for name, link in links.items()
            if name[0] != "#"  # MATLAB keeps the contents of cells and objects there.
        }
        size = sum(item.nbytes for item in items.values() if _is_stored_here(item) and item.size)
        limits.check_memory(size, f"the arrays of {origin}", "save fewer variables")
        arrays = dict(pair for name, item in items.items() for pair in _variables(name, item))
        paths = {item: name for name, item in items.items() if _is_stored_here(item)}
        axes = {name: found for item, name in paths.items() if (found := _axes(item, paths))}
    return grid_arrays(arrays, axes, wanted, origin) or workspace_arrays(arrays)


def _axes(item: Any, paths: dict[Any, str]) -> tuple[Dimension, ...]:
    """Each axis by the first dimension scale attached to it. A scale is its own axis."""
    if item.ndim and _text(item, "CLASS") == b"DIMENSION_SCALE":
        scales = [paths[item]]
    else:
        try:
            attached = item.attrs["DIMENSION_LIST"]
            scales = [
                paths[item.file[refs[0]]] if len(refs) else f"{paths[item]}/axis {n}"
                for n, refs in enumerate(attached, 1)
            ]
        except (KeyError, ValueError):  # Copying a dataset to another file breaks its references.
            return ()
    # The last axis of a matrix of characters only spells its words.
    shape = item.shape[:1] if item.dtype == "S1" and item.ndim == 2 else item.shape or ()
    return tuple(map(Dimension, scales, shape))


def _is_stored_here(item: Any) -> bool:
    return hasattr(item, "is_virtual") and not (item.external or item.is_virtual)


def _variables(name: str, item: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    """The arrays that a dataset or a group stands for, with None for one that cannot be read."""
    if item is None or "MATLAB_object_decode" in item.attrs:
        yield name, None
    elif "MATLAB_sparse" in item.parent.attrs or _text(item, "NAME").startswith(_BARE_DIMENSION):
        return
    elif "MATLAB_sparse" in item.attrs:
        yield name, _sparse(item)
    elif not hasattr(item, "is_virtual"):
        return
    elif not _is_stored_here(item) or not item.size:
        yield name, None
    elif "MATLAB_class" in item.attrs or "MATLAB_class" in item.parent.attrs:
        yield name, _matlab_array(item)
    elif item.dtype.names:
        rows = item[()]
        yield from ((f"{name}/{field}", np.asarray(rows[field])) for field in item.dtype.names)
    else:
        yield name, None if (item.dtype.metadata or {}).get("ref") else _unpacked(item)


def _text(item: Any, attribute: str) -> bytes:
    value = item.attrs.get(attribute)
    return value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else b""


def _unpacked(item: Any) -> np.ndarray:
    """The values by the CF conventions: fill values are missing, and the rest are scaled and shifted."""
    values, attributes = np.asarray(item[()]), item.attrs
    if values.dtype == "S1" and values.ndim == 2 and "DIMENSION_LIST" in attributes:
        return np.ascontiguousarray(values).view(f"S{values.shape[1]}")
    if values.dtype.kind not in "fiu":
        return values
    fills = [np.ravel(attributes.get(key, [])) for key in ("_FillValue", "missing_value")]
    # A fill value that is stated in double precision must match data in single precision.
    precision = values.dtype if values.dtype.kind == "f" else None
    missing = np.isin(values, np.array([v for f in fills if f.dtype.kind in "fiu" for v in f], precision))
    if values.dtype.kind == "i" and _text(item, "_Unsigned") == b"true":
        values = values.view(values.dtype.str.replace("i", "u"))
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = values.astype(np.float64) * np.asarray(scale).item() + np.asarray(offset).item()
    return np.where(missing, np.nan, values) if missing.any() else values


def _matlab_array(item: Any, in_cell: bool = False) -> np.ndarray | None:
    """Numbers, rows of text, or the cells that references point to. MATLAB stores the axes in reverse."""
    if not _is_stored_here(item) or "MATLAB_object_decode" in item.attrs or item.dtype.names:
        return None
    if item.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if in_cell and (item.size > _LONGEST_CELL or item.dtype.kind == "O"):
        return None
    values = np.asarray(item[()]).T
    if _text(item, "MATLAB_class") == b"char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values])
    if values.dtype.kind == "O":
        return cell_values([_matlab_array(item.file[cell], True) for cell in values.flat], values.shape)
    return values


def _sparse(group: Any) -> np.ndarray | None:
    from scipy.sparse import csc_array

    # A matrix of zeros has neither values nor row indices.
    values, rows, starts = (group[key][()] if key in group else np.zeros(0) for key in ("data", "ir", "jc"))
    if values.dtype.names:
        return None
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return dense(csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape))
