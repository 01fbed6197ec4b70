"""The apostrophe that stops a spreadsheet from running text as a formula."""

import polars as pl

_RISKY = r"'*\s*[=+\-@]"


def guard(text: pl.Series) -> pl.Series:
    is_number = text.cast(pl.Float64, strict=False).is_finite().fill_null(False)
    return text.zip_with(is_number, text.str.replace(f"^({_RISKY})", "'${1}"))


def unguard(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^'({_RISKY})", "${1}")
