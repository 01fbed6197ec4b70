"""Writing and reading the file: tensors in safetensors format, described by one JSON entry."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from vkoga2l.compat.model_formats import upgraded
from vkoga2l.errors import InputError, UserPartError
from vkoga2l.files import write_atomically
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.storage.description import FORMAT_VERSION
from vkoga2l.model.storage.layout import flatten, unflatten

_KEY = "vkoga2l"
_FIRST_WITH_CHECKSUM = 3


def write_model(saved: SavedModel, path: str | os.PathLike[str]) -> None:
    """Save a model with its checksum, replacing `path` only once the file is whole."""
    description, tensors = flatten(vars(saved))
    description["checksum"] = _checksum(description, tensors)
    write_atomically(path, save(tensors, {_KEY: json.dumps(description)}))


def model_file(path: str | os.PathLike[str]) -> Path:
    """`path` itself, or the model in it if it is a run's folder."""
    return Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)


def read_model(path: str | os.PathLike[str], **user_parts: Any) -> SavedModel:
    """The model in a file or a run's folder. A foreign, newer or damaged file is an InputError.

    `user_parts` are the code of its `layer` and its `kernel`, if those are a user's.
    """
    path = model_file(path)
    try:
        with path.open("rb"), safe_open(path, "pt") as file:
            stored = json.loads((file.metadata() or {}).get(_KEY, "null"))
            version = stored.get("format_version") if isinstance(stored, dict) else None
            if type(version) is not int:
                raise InputError(f"{path} is a safetensors file, but not a vkoga2l model, or it is damaged")
            # Copies, so that the model outlives changes to the file.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        # This comes before the test of the version, which may itself be what is damaged.
        checksum = stored.pop("checksum", None)
        if checksum is not None and checksum != _checksum(stored, tensors):
            raise InputError(f"{path} is damaged: its checksum does not match; restore it from a copy")
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has model format {version}, not {FORMAT_VERSION}; upgrade vkoga2l")
        if checksum is None and version >= _FIRST_WITH_CHECKSUM:
            raise InputError(f"{path} is damaged: its checksum is missing; restore it from a copy")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (SafetensorError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a vkoga2l model, or it is truncated or damaged") from error
    try:
        return SavedModel(**unflatten(*upgraded(stored, tensors), **user_parts))
    except UserPartError:
        raise
    except ValidationError as error:
        keys = [key for key in error.errors()[0]["loc"] if isinstance(key, str)]
        raise InputError(f"{path} is damaged: bad {keys[-1]!r}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())[:200]}") from error


def _checksum(description: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """SHA-256 of the content, whatever its order in the file. Every format must compute it alike."""
    arrays = {name: tensors[name].numpy() for name in sorted(tensors)}
    shapes = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    digest = hashlib.sha256(json.dumps([description, shapes], sort_keys=True).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()
