"""Writing files so that a failure or a kill never leaves half of one."""

import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vkoga2l.errors import InputError

# In the folder of each job of a sweep: how it ended.
JOB_FILE = "job.json"


def is_job_file(path: Path) -> bool:
    """Whether a sweep wrote this file. Other programs use the name too."""
    try:
        job = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    # Earlier releases did not record the swept keys.
    return isinstance(job, dict) and job.keys() - {"swept"} == {"choices", "error"}


def job_files(sweep: Path) -> list[Path]:
    """Those of the jobs in a sweep's folder."""
    return list(filter(is_job_file, sweep.glob(f"*/{JOB_FILE}")))


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    asked = Path(path)
    with _explaining_failure(asked):
        if asked.exists() and not asked.is_file() and not asked.is_dir():
            # A pipe or a device must be written to, not replaced.
            yield asked
            return
        target = asked.resolve()
        scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
        try:
            scratch.touch()
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            with suppress(OSError):
                scratch.unlink()


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def ensure_writable(folder: Path, size: int = 1) -> None:
    """Create `folder` and prove that `size` bytes fit in it, before any work depends on that."""
    with _explaining_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(size))
            probe.flush()


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
