"""The files that a path stands for, and what their paths say about their rows."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import must_stay_text

# What office programs, macOS, Windows and Spark leave beside the tables.
_CLUTTER = re.compile(r"(?:~\$|\._|\.~lock\.).*|Thumbs\.db|desktop\.ini|\.DS_Store|_SUCCESS")
_PARTITION = re.compile(r"([^=]+)=([^=]*)")
_NO_VALUE = ("", "__HIVE_DEFAULT_PARTITION__")


def all_files(paths: Sequence[Path]) -> list[Path]:
    """The files of all paths, each once."""
    return list(dict.fromkeys(file for path in paths for file in matching_files(path)))


def matching_files(path: Path) -> list[Path]:
    """The files of a pattern or of a Parquet folder, or else the path itself.

    A name that exists is no pattern. Numbers in the names that match one are sorted by their value.
    """
    if os.path.exists(path) or not re.search(r"[*?\[]", str(path)):
        return _parquet_parts(path) or [path]
    # Folders that exist are taken as they are, even with brackets in their names.
    root = next(parent for parent in path.parents if os.path.isdir(parent) or parent == parent.parent)
    found = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    found.sort(key=lambda name: (re.sub(r"\d+", lambda number: number[0].zfill(20), name), name))
    matches = [root / name for name in found if not _CLUTTER.fullmatch(os.path.basename(name))]
    if not matches:
        raise InputError(f"cannot read {path}: no file matches")
    return [file for match in matches for file in _parquet_parts(match) or [match]]


def _parquet_parts(folder: Path) -> list[Path]:
    """The Parquet files of a folder, or else of its `name=value` subfolders."""
    if not folder.is_dir():
        return []
    parts = [file for file in sorted(folder.glob("*.parquet")) if not _CLUTTER.fullmatch(file.name)]
    return parts or [file for inner in sorted(folder.glob("*=*")) for file in _parquet_parts(inner)]


def short_names(files: Sequence[Path]) -> list[str]:
    """Each path below the files' common folder. Files on different drives have none, and keep all of it."""
    paths = [os.path.abspath(file) for file in files]
    try:
        folder = os.path.commonpath([os.path.dirname(path) for path in paths])
    except ValueError:
        return [path.replace(os.sep, "/") for path in paths]
    return [os.path.relpath(path, folder).replace(os.sep, "/") for path in paths]


def partition_values(files: Sequence[Path]) -> dict[str, pl.Series]:
    """For each name that all files have a `name=value` folder for, a value for each file."""
    found = [
        {
            unquote(match[1]): None if match[2] in _NO_VALUE else unquote(match[2])
            for folder in Path(os.path.abspath(file)).parent.parts
            if (match := _PARTITION.fullmatch(folder))
        }
        for file in files
    ]
    columns = {}
    for name in found[0]:
        if all(name in values for values in found):
            text = pl.Series([values[name] for values in found], dtype=pl.String)
            numbers = text.cast(pl.Float64, strict=False)
            is_numeric = numbers.count() == text.count() and not must_stay_text(text)
            columns[name] = numbers if is_numeric else text
    return columns
