"""How every figure looks and is rendered."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_LONGEST_LABEL = 36


@contextmanager
def drawing() -> Iterator[None]:
    """Build and render figures inside this."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Missing glyphs, empty logarithmic axes and the like: nothing that a user can act on.
        warnings.simplefilter("ignore")
        yield


def panels(count: int, width: float = 4.2, height: float = 3.2, columns: int = 3) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes in a grid. The sizes are those of one panel, in inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows))
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def label(name: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's name as plain text: a pair of dollar signs would start a formula."""
    shown = "".join(char if char.isprintable() else " " for char in name)
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    return shown.replace("$", r"\$")


def png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()


def data_url(figure: Figure) -> str:
    """The figure as the source of an image in a self-contained page."""
    return f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"


def pixels(figure: Figure) -> np.ndarray:
    """The figure as (height, width, 3) bytes."""
    content = io.BytesIO()
    figure.savefig(content, format="rgba", dpi=figure.dpi)
    return np.frombuffer(content.getvalue(), np.uint8).reshape(int(figure.bbox.height), -1, 4)[..., :3].copy()
