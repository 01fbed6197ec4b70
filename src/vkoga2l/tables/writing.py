"""CSV output that spreadsheets, pandas, polars and our own reader all read alike."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.files import atomic_path
from vkoga2l.tables.parsing.formulas import guard
from vkoga2l.tables.reading.frames import as_series

Chunk = Mapping[str, np.ndarray | Sequence]
# Beyond what CSV demands, quote whatever could pass for another delimiter or for a comment.
_NEEDS_QUOTES = r'[,;|"\t\r\n]|^\s*#'


def write_csv(chunks: Iterable[Chunk], out: str | os.PathLike[str] | None) -> None:
    """Write chunks with the same columns as one UTF-8 table, to standard output if `out` is None."""
    if out is not None:
        with atomic_path(out) as scratch, scratch.open("wb") as file:
            file.writelines(text.encode() for text in _pieces(chunks))
        return
    # The bytes go out directly, so that the locale cannot change the encoding.
    binary = getattr(sys.stdout, "buffer", None)
    for text in _pieces(chunks):
        try:
            sys.stdout.flush()
            if binary is None:
                sys.stdout.write(text)
            else:
                binary.write(text.encode())
            sys.stdout.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"cannot write to standard output: {error.strerror or error}") from error


def _pieces(chunks: Iterable[Chunk]) -> Iterator[str]:
    names: list[str] | None = None
    for chunk in chunks:
        if names is None:
            names = list(chunk)
            yield _header(names)
        frame = pl.DataFrame({str(index): _column(chunk[name]) for index, name in enumerate(names)})
        yield _marking_empty_rows(frame).write_csv(include_header=False, quote_style="never")


def _header(names: list[str]) -> str:
    text = pl.Series(names, dtype=pl.String)
    # Quotes tell a header of numbers from a first row of data.
    misleading = r"^[^\p{L}']|^sep=|^(?i:inf|nan?|true|false)$|^(?i:zone|variables)(?:$|.*=)"
    return ",".join(_quoted(guard(text), f"{_NEEDS_QUOTES}|{misleading}")) + "\n"


def _column(cells: np.ndarray | Sequence) -> pl.Series:
    series = as_series(cells, "the output")
    if series.dtype.is_float():
        return series.fill_nan(None)
    if series.dtype.is_numeric():
        return series
    if not isinstance(cells, np.ndarray) or cells.dtype.kind == "O":
        series = pl.Series([_text(cell) for cell in cells], dtype=pl.String)
    return _quoted(guard(series.cast(pl.String).replace("", None)), _NEEDS_QUOTES)


def _text(cell: object) -> str | None:
    return None if cell is None or (isinstance(cell, float) and np.isnan(cell)) else str(cell)


def _quoted(text: pl.Series, pattern: str) -> pl.Series:
    wrapped = '"' + text.str.replace_all('"', '""', literal=True) + '"'
    return wrapped.zip_with(text.str.contains(pattern).fill_null(False), text)


def _marking_empty_rows(frame: pl.DataFrame) -> pl.DataFrame:
    """Readers skip a row with nothing in it, so such a row starts with a pair of quotes."""
    if not all(cells.has_nulls() for cells in frame):
        return frame
    is_empty = pl.all_horizontal(pl.all().is_null())
    return frame.with_columns(
        pl.when(is_empty).then(pl.lit('""')).otherwise(pl.col("0").cast(pl.String)).alias("0")
    )
