"""The model as a Functional Mock-up Unit of FMI 2.0, for model exchange and for co-simulation."""

import hashlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path

from vkoga2l.model.export.c_source import c_source, template
from vkoga2l.model.export.fmu_description import model_description, start_values
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.wording import first_line

# The folder and the suffix of a binary, by platform.
_PLATFORMS = {"linux": ("linux64", "so"), "darwin": ("darwin64", "dylib"), "win32": ("win64", "dll")}
# Without -march=native, as the FMU is made to be run elsewhere.
_FLAGS = ("-O3", "-fno-math-errno", "-shared", "-fPIC")


def fmu_bytes(saved: SavedModel, name: str) -> bytes:
    """The content of the FMU. It holds the source, and a binary if that can be compiled here."""
    identifier, model = (
        re.sub(r"^(?![A-Za-z])", "model_", re.sub(r"\W", "_", name, flags=re.ASCII)),
        c_source(saved),
    )
    guid = str(uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16]))
    wrapper = template("fmu.c.j2").render(guid=guid, starts=start_values(saved))
    source = f"#define vkoga2l_predict {identifier}_predict\n{model}\n{wrapper}".encode()
    files = {
        "modelDescription.xml": model_description(saved, identifier, guid),
        f"sources/{identifier}.c": source,
    }
    if binary := _compiled(source):
        folder, suffix = _PLATFORMS[sys.platform]
        files[f"binaries/{folder}/{identifier}.{suffix}"] = binary
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path, data in files.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _compiled(source: bytes) -> bytes | None:
    """A shared library from the compiler in $CC, or else from cc. If there is none, a warning says why."""
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
    cause = f"FMI 2 has no folder for {sys.platform}"
    if sys.platform in _PLATFORMS:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.c").write_bytes(source)
            command = [*compiler, *_FLAGS, "model.c", "-o", "model.lib", "-lm"]
            try:
                subprocess.run(
                    command, cwd=folder, capture_output=True, text=True, errors="replace", check=True
                )
                return Path(folder, "model.lib").read_bytes()
            except subprocess.CalledProcessError as error:
                cause = f"{compiler[0]} failed: {error.stderr.strip()[:200]}"
            except OSError as error:
                cause = f"there is no C compiler ({first_line(error)})"
    warnings.warn(
        f"The FMU holds only its source, which the importing tool must compile, because {cause}. "
        "To add a binary, set CC to a compiler that takes gcc's flags, and export again.",
        stacklevel=5,
    )
    return None
