"""Two steps of building the site: formulas become MathML, and the sections of docstrings become lists."""

import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_FORMULA = re.compile(r"^```math\n(.*?)\n```$", re.MULTILINE | re.DOTALL)
_SECTION = re.compile(r"^(\w+)\n-{3,}$", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+(?:, \w+)*) : ", re.MULTILINE)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the site needs no script for it."""
    return _FORMULA.sub(lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown)


class SectionsAsLists(griffe.Extension):
    """Our entries are `name : description`, where NumPy's style would expect a type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = _SECTION.sub(r"**\1**\n", obj.docstring.value)
            obj.docstring.value = _ENTRY.sub(r"- `\1`: ", text)
