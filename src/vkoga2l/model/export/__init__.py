"""The model for other programs. docs/export.md describes both interfaces."""

import os
from pathlib import Path

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.model.record import Record


def export(record: Record, path: str | os.PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".c":
        from vkoga2l.model.export.c_source import c_source

        write_atomically(path, c_source(record))
    elif suffix == ".onnx":
        try:
            from vkoga2l.model.export.onnx_graph import onnx_bytes
        except ModuleNotFoundError as error:
            raise InputError("ONNX export needs the onnx extra, or: pip install onnx") from error
        write_atomically(path, onnx_bytes(record))
    else:
        raise InputError(f"cannot tell what to export from {os.fspath(path)!r}; end the name in .onnx or .c")
