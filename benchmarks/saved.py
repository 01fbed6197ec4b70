"""Saving the results of long benchmarks, so that a result is used again only by the code that gave it."""

import hashlib
import inspect
import json
import subprocess
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any


@cache
def our_version() -> str:
    """The commit, and a digest of the package and the benchmarks as they are, committed or not."""
    import vkoga2l

    folders, digest = (Path(vkoga2l.__file__).parent, Path(__file__).parent), hashlib.sha256()
    for path in sorted(path for folder in folders for path in folder.rglob("*")):
        if path.suffix in (".py", ".yaml"):
            digest.update(path.read_bytes())
    command = ["git", "rev-parse", "--short", "HEAD"]
    commit = subprocess.run(command, cwd=folders[0], capture_output=True, text=True, check=False).stdout
    return f"{commit.strip() or 'unknown'}-{digest.hexdigest()[:6]}"


def peer_version(package: str, *code: Any) -> str:
    """The version of a peer's `package`, and a digest of the functions and classes that run it."""
    digest = hashlib.sha256("".join(map(inspect.getsource, code)).encode())
    return f"{package}-{version(package)}-{digest.hexdigest()[:6]}"


def saved(folder: Path, made_by: str, key: str, compute: Callable[[], Any]) -> Any:
    """The result that the version `made_by` has saved under `key`. If there is none, it is computed."""
    path = folder / made_by / f"{key}.json"
    if not path.exists():
        result = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())
