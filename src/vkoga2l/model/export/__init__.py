"""The model for other programs. docs/reference/exports.md describes the interfaces."""

import os
from pathlib import Path

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.model.saved_model import SavedModel


def export(saved: SavedModel, path: str | os.PathLike[str], all_outputs: bool = False) -> None:
    """Write C, ONNX or an FMU, as the suffix of `path` says."""
    if roles := saved.predictor.user_parts:
        raise InputError(
            f"the model has a user-defined {' and '.join(roles)}, which C, ONNX and an FMU cannot express; "
            "use to_torch()"
        )
    suffix = Path(path).suffix.lower()
    if suffix == ".c":
        from vkoga2l.model.export.c_source import c_source

        write_atomically(path, c_source(saved))
    elif suffix == ".onnx":
        try:
            from vkoga2l.model.export.onnx_graph import onnx_bytes
        except ModuleNotFoundError as error:
            raise InputError("ONNX export needs the onnx extra, or: pip install onnx") from error
        write_atomically(path, onnx_bytes(saved, all_outputs))
    elif suffix == ".fmu":
        from vkoga2l.model.export.fmu import fmu_bytes

        write_atomically(path, fmu_bytes(saved, Path(path).stem))
    else:
        raise InputError(
            f"cannot tell what to export from {os.fspath(path)!r}; end the name in .fmu, .onnx or .c"
        )
