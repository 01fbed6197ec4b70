"""Study folders of format 1."""

import json
from pathlib import Path
from typing import Any


def upgraded_run(stored: dict[str, Any], folder: Path, digest: str) -> dict[str, Any]:
    """The content of a run.json with the keys of format 2. `digest` is that of the results in `folder`."""
    if "token" in stored:
        return stored
    try:
        has_solver_failed = bool(json.loads((folder / "exit.json").read_text())["reason"])
    except (OSError, ValueError, KeyError, TypeError):
        has_solver_failed = True
    # Without a digest, the results are read anew. Those that a failed solver left must not be.
    return stored | {"token": "", "picked_at": 0.0, "digest": digest if has_solver_failed else ""}


def restarts_in(study: Path) -> int:
    """How often the study began anew. Format 1 set runs aside for no other reason."""
    return len(list(study.glob("set-aside-*")))
