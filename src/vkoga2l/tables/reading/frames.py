"""Tables from arrays, lists, dicts and pandas or polars frames. The caller's data is never changed."""

import re
from collections.abc import Mapping, Sequence
from numbers import Complex, Real
from typing import Any

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.limits import check_columns
from vkoga2l.tables.names import distinct_names, numbered, target_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing.conventions import Conventions
from vkoga2l.wording import first_line, shown

_SAVED_INDEX = re.compile(r"Unnamed: 0(\.[0-9]+)?|__index_level_[0-9]+__|index|level_0|#|")
_DETECT = ReadOptions()


def as_table(data: Any, origin: str = "X", options: ReadOptions = _DETECT) -> Table:
    if isinstance(data, Table):
        return data
    names, columns = split_columns(data, origin)
    if names is None:
        table = make_table(numbered("x", len(columns)), columns, origin, options, named=False)
        table.is_bare_array = True
        return table
    return make_table(names, columns, origin, options)


def as_target_table(data: Any, origin: str = "y") -> Table:
    """Like `as_table`, but a single column may come as a series or a 1-D array."""
    name = getattr(data, "name", None) if len(getattr(data, "shape", ())) == 1 else None
    if isinstance(name, str) and name:
        data = {name: data}
    elif not isinstance(data, Mapping) and not hasattr(data, "columns"):
        data = _as_array(data, origin)
        data = data[:, None] if data.ndim == 1 else data
    names, columns = split_columns(data, origin)
    return make_table(names or target_names(len(columns)), columns, origin, _DETECT, named=bool(names))


def make_table(
    header: Sequence[str], columns: list[pl.Series], origin: str, options: ReadOptions, named: bool = True
) -> Table:
    lengths = {len(cells) for cells in columns}
    if len(lengths) != 1:
        raise InputError(f"{origin} has {'columns of different lengths' if lengths else 'no columns'}")
    spare = {column for column, name in enumerate(header) if named and is_saved_index(name, columns[column])}
    conventions = Conventions(options, lambda: [columns])
    rows = np.arange(1, lengths.pop() + 1)
    return Table(distinct_names(header), columns, rows, origin, conventions, named, frozenset(spare))


def is_saved_index(name: str, cells: pl.Series) -> bool:
    """Whether this is a row index as pandas or R saves it: its usual name, over whole numbers."""
    if not _SAVED_INDEX.fullmatch(name) or not (cells.dtype.is_numeric() or cells.dtype == pl.String):
        return False
    if name.startswith("__"):
        return cells.dtype.is_integer()
    values = cells.cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False).to_numpy()
    if name == "index":
        return len(values) > 2 and np.array_equal(values, np.arange(len(values)))
    return len(values) > 0 and bool(np.all((values >= 0) & (values == np.round(values))))


def split_columns(data: Any, origin: str) -> tuple[list[str] | None, list[pl.Series]]:
    """The names, if there are real ones, and the columns."""
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    elif hasattr(data, "column_names"):
        data = pl.DataFrame(data)
    if isinstance(data, pl.DataFrame):
        return data.columns, [simplified(cells) for cells in data.get_columns()]
    if isinstance(data, Mapping) and hasattr(data, "tocsr"):
        data = data.tocsr()
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "iloc")):
        items = list(data.items())
        labels = [label for label, _ in items]
        names = None if labels == list(range(len(labels))) else [_text(label) for label in labels]
        return names, [as_series(cells, f"column {shown(label)} of {origin}") for label, cells in items]
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        return split_columns({key: [row.get(key) for row in data] for key in keys}, origin)
    array = _as_array(data, origin)
    if array.dtype.names and array.ndim == 1:
        return split_columns({name: array[name] for name in array.dtype.names}, origin)
    if array.ndim != 2:
        raise InputError(
            f"{origin} must be a 2-D array of rows and columns, but its shape is {array.shape}. Reshape your "
            "data with reshape(-1, 1) if it is one column, or reshape(1, -1) if it is one row"
        )
    check_columns(array.shape[1], origin)
    return None, [as_series(cells, origin) for cells in array.T]


def simplified(cells: pl.Series) -> pl.Series:
    """Categories as text, and lists of one number as numbers."""
    if isinstance(cells.dtype, pl.List | pl.Array) and cells.dtype.inner.is_numeric():
        lists = cells.cast(pl.List(cells.dtype.inner))
        return lists.list.first() if (lists.list.len() <= 1).all() else cells
    return cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells


def as_series(cells: Any, origin: str) -> pl.Series:
    if isinstance(cells, pl.Series):
        return simplified(cells)
    if hasattr(cells, "isna"):
        cells = _from_pandas(cells)
    array = np.atleast_1d(_as_array(cells, origin))
    kind = array.dtype.kind
    if array.ndim != 1:
        raise InputError(f"{origin} must be 1-D, but its shape is {array.shape}")
    if kind == "c":
        raise InputError(f"Complex data not supported: {origin} must hold real numbers")
    if kind == "f":
        return pl.Series(array.astype(np.float64, copy=False))
    if kind in "iub":
        return pl.Series(array.astype(array.dtype.newbyteorder("="), copy=False))
    if kind in "Mm":
        return pl.Series(array.astype(f"{kind}8[us]"))
    return _from_objects(array.tolist(), origin)


def _from_pandas(series: Any) -> np.ndarray:
    if getattr(series.dtype, "tz", None) is not None:
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    cells = series.to_numpy(dtype=object).copy()
    cells[series.isna().to_numpy()] = None
    return cells


def _from_objects(cells: list[Any], origin: str) -> pl.Series:
    kinds = {type(cell) for cell in cells} - {type(None)}
    if any(issubclass(kind, Complex) and not issubclass(kind, Real) for kind in kinds):
        raise InputError(f"Complex data not supported: {origin} must hold real numbers")
    if any(issubclass(kind, Mapping | list | tuple | set | np.ndarray) for kind in kinds):
        return pl.Series(cells, dtype=pl.Object)
    if kinds and all(issubclass(kind, float | np.floating) for kind in kinds):
        return pl.Series(np.array(cells, dtype=np.float64))
    # NaN must not become the text "nan", which may be a category.
    cells = [None if isinstance(cell, float | np.floating) and np.isnan(cell) else cell for cell in cells]
    return pl.Series([None if cell is None else _text(cell) for cell in cells], dtype=pl.String)


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, float | np.floating):
        return number_text(float(cell))
    return str(cell).encode(errors="replace").decode()


def number_text(value: float) -> str:
    """A float as text that cannot be taken for a number with a thousands point."""
    text = repr(value).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text


def _as_array(data: Any, origin: str) -> np.ndarray:
    if hasattr(data, "tocsr"):
        raise InputError(f"{origin} is sparse, and sparse data is not supported; call its toarray()")
    if isinstance(data, np.ma.MaskedArray):
        return np.array(data.tolist(), dtype=object)
    try:
        array = np.asarray(data)
        # numpy would turn the numbers in a mixed list into text.
        return np.array(data, dtype=object) if array.dtype.kind == "U" and array is not data else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{origin} is not a table with rows of equal length: {first_line(error)}") from error
