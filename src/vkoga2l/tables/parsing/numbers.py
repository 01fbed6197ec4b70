"""Numbers as they are written: decimal commas, thousands separators, Fortran exponents, percents."""

import polars as pl

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_CURRENCY = "[$€£¥]"
_WORDS = r"(?i:[+-]?(?:inf|infinity|∞|1\.#inf0*)|true|false)"


def _pattern(mark: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+"
    if group == ",":
        grouped += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # India: 12,34,567
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    # Fortran drops the letter when an exponent has three digits: 0.1234-105.
    bare_exponent = rf"[0-9]?[{mark}][0-9]{{3,}}[+-][1-3][0-9]{{2}}"
    sign = rf"(?:[+-]?(?:{_CURRENCY} ?)?|{_CURRENCY} ?-)"
    return rf"^(?:{sign}(?:{digits}{_EXPONENT}|{bare_exponent})(?: ?(?:%|{_CURRENCY}))?|{_WORDS})$"


PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def is_number(text: pl.Series) -> pl.Series:
    """Whether each cell is a number with either decimal mark."""
    return text.str.contains(PATTERNS["point"]) | text.str.contains(PATTERNS["comma"])


def proven_mark(text: pl.Series) -> str | None:
    """The decimal mark of most cells that can be read in only one way: 0.5 can, 1.234 cannot."""
    point, comma = (text.str.contains(PATTERNS[mark]) for mark in ("point", "comma"))
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    if points == commas == 0:
        return None
    return "point" if points >= commas else "comma"


def depends_on_mark(text: pl.Series) -> pl.Series:
    return text.filter(text.str.contains("[.,]") & is_number(text))


def parse_plain(cells: pl.Series, mark: str) -> pl.Series:
    """The quick reading: digits, the decimal mark and an exponent. Anything else is null."""
    if mark == "comma":
        cells = cells.str.replace_many([".", ","], ["!", "."])
    return cells.cast(pl.Float64, strict=False)


def parse_numbers(text: pl.Series, mark: str) -> pl.Series:
    """Float64, with null wherever a trimmed cell is not a number."""
    values = parse_plain(text, mark)
    rest = (values.is_null() & text.is_not_null()).arg_true()
    if rest.is_empty():
        return values
    return values.scatter(rest, _parse_decorated(text.gather(rest), mark))


def _parse_decorated(text: pl.Series, mark: str) -> pl.Series:
    cell = pl.col("cell")
    group = "," if mark == "point" else "."
    bare = (
        cell.str.to_lowercase()
        .replace({"true": "1", "false": "0"})
        .str.replace(r"∞|1\.#inf0*", "inf")
        .str.replace_all(f"[{group} '%]|{_CURRENCY}", "")
        .str.replace_many([",", "d"], [".", "e"])
        .str.replace(r"([0-9])([+-][0-9]{3})$", "${1}e${2}")
    )
    value = bare.cast(pl.Float64, strict=False)
    # Moving the exponent is exact, whereas 1.1 / 100 is not the float nearest to 0.011.
    hundredth = (bare + "e-2").cast(pl.Float64, strict=False).fill_null(value / 100)
    number = pl.when(cell.str.ends_with("%")).then(hundredth).otherwise(value)
    return text.to_frame("cell").select(pl.when(cell.str.contains(PATTERNS[mark])).then(number)).to_series()
