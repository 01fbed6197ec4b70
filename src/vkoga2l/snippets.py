"""The short HTML with which an object shows itself in a notebook."""

from collections.abc import Sequence
from html import escape

_MOST_ROWS = 20


def snippet(
    title: str, sentences: Sequence[str], header: Sequence[str], rows: Sequence[Sequence[str]]
) -> str:
    """A title, some sentences and a table. All of them are plain text."""
    lines = [f"<p><b>{escape(title)}</b></p>", *(f"<p>{escape(sentence)}</p>" for sentence in sentences)]
    lines += ["<table>", _row("th", header), *(_row("td", row) for row in rows[:_MOST_ROWS]), "</table>"]
    if len(rows) > _MOST_ROWS:
        lines.append(f"<p>The table has the first {_MOST_ROWS} of {len(rows):,} rows.</p>")
    # These classes keep a notebook from reading a pair of dollar signs as a formula.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(lines) + "\n</div>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells)
        + "</tr>"
    )
