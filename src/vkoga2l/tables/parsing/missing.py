"""The ways in which people and programs write "no value"."""

import polars as pl

_ANYWHERE = r"|NA|na|NaT|\?|(?i:n/a|nan|null|<na>|#n/?a|#nv|#(?:div/0|value|ref|num|null|wert|zahl)!|#name\?)"
# These can be real categories ("None", "-", sodium), but never real numbers or dates.
_AMONG_VALUES = r"(?i:na|n\.a\.|none|missing|-+|[–—.]|\*{3,}|[+-]?nan(?:\(\w*\))?|-?1\.#(?:ind|qnan|snan)0*)"

NO_CATEGORY = f"^(?:{_ANYWHERE})$"
NO_VALUE = f"^(?:{_ANYWHERE}|{_AMONG_VALUES})$"
# An array of one number, as NumPy prints it.
ONE_ELEMENT = r"^\[+ *([-+]?(?:\.?[0-9][-+0-9.eE]*|nan|inf)) *\]+$"


def present_values(cells: pl.Series) -> pl.Series:
    """Trimmed text in plain characters, with null wherever a number or a date is missing.

    A single number loses the brackets around it.
    """
    text = cells.str.strip_chars()
    if text.str.contains(r"[^ -~]").any():
        # Only full-width forms are normalized: NFKC would also turn 10² into 102.
        wide = [chr(code) for code in range(0xFF01, 0xFF5F)]
        plain = {char: chr(ord(char) - 0xFEE0) for char in wide} | {"−": "-", "’": "'"}
        text = text.str.replace_many(plain).str.replace_all(r"[\x00\u200b\ufeff]", "")
        text = text.str.replace_all(r"\s+", " ").str.strip_chars()
    if text.str.starts_with("[").any():
        text = text.str.replace(ONE_ELEMENT, "${1}")
    return text.set(text.str.contains(NO_VALUE).fill_null(False), None)
