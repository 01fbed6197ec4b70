"""Metric names that a logger takes. They may end in a target's name, which can be any text."""

import locale
import posixpath
import re
import zlib
from collections import Counter
from collections.abc import Collection

_MLFLOW_LENGTH = 240


def for_csv(tags: Collection[str]) -> list[str]:
    """With what the locale's encoding lacks escaped, since Lightning writes the file in that encoding."""
    encoding = locale.getpreferredencoding(False)
    return [tag.encode(encoding, "backslashreplace").decode(encoding) for tag in tags]


def for_mlflow(tags: Collection[str]) -> list[str]:
    """Without the characters that Lightning would drop; or with them escaped, if the rest is no name."""
    plain = [re.sub(r"[^a-zA-Z0-9_/. -]", "", tag) for tag in tags]
    counts = Counter(plain)

    def is_usable(tag: str, name: str) -> bool:
        is_path = posixpath.normpath(name) == name and len(name) <= _MLFLOW_LENGTH
        has_letter = re.search("[a-zA-Z]", name.split("/", 2)[-1]) is not None
        return is_path and (name == tag or (has_letter and counts[name] == 1))

    return [name if is_usable(tag, name) else _escaped(tag) for tag, name in zip(tags, plain, strict=True)]


def _escaped(tag: str) -> str:
    """Slashes after the second belong to the target's name."""
    name = "/".join(
        re.sub(r"[^a-zA-Z0-9_ -]", lambda found: f"u{ord(found[0]):04x}", part) for part in tag.split("/", 2)
    )
    if len(name) > _MLFLOW_LENGTH:
        return f"{name[: _MLFLOW_LENGTH - 9]}-{zlib.crc32(name.encode()):08x}"
    return name
