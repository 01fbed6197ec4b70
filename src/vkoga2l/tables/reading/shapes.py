"""What a single cell looks like. Used to find the delimiter and the header, never to parse data."""

import re
from functools import lru_cache
from typing import Literal

from vkoga2l.tables.names import fold
from vkoga2l.tables.parsing import dates, numbers
from vkoga2l.tables.parsing.missing import NO_VALUE, ONE_ELEMENT

_MISSING = re.compile(NO_VALUE)
_ONE_ELEMENT = re.compile(ONE_ELEMENT)
_VALUE = re.compile("|".join([*numbers.PATTERNS.values(), dates.ANY_FORM]))
_BASE_UNIT = (
    r"(?:[pnuµμmcdhkMG]?(?:m|g|s|N|Pa|J|Wh?|V|A|Hz|K|[lL]|mol|bar|rad|Nm|Ω|[oO]hm|eV|t)"
    r"|°[CFK]?|deg(?:rees?|[CFK])?|%|‰|h|hrs?|min|sec|days?|years?|rpm|psi|atm|ft|in|lb[fm]?|kn|kts?|knots"
    r"|(?i:(?:second|volt|amp(?:ere)?|watt|met(?:er|re)|newton|pascal)s?|hertz|kelvin|celsius)"
    r"|mph|hp|dB|pp[mb]|pcs|C|[$€£]|USD|EUR|GBP)(?:\^?-?[0-9]|[²³])?"
)
_UNIT = re.compile(
    rf"\[.*\]|\(.*\)|[-–/]+|(?i:units?:?|none|n/a)|(?:{_BASE_UNIT}|1(?=/))(?:[/*·. -]\(?{_BASE_UNIT}\)?)*"
)


@lru_cache(maxsize=1 << 15)
def shape(cell: str) -> Literal["missing", "value", "word"]:
    """A value is a number or a date."""
    text = _ONE_ELEMENT.sub(r"\1", cell.strip())
    if _MISSING.match(text):
        return "missing"
    return "value" if len(text) < 100 and _VALUE.match(fold(text).replace("−", "-")) else "word"


def is_unit(cell: str) -> bool:
    return len(cell) < 40 and _UNIT.fullmatch(cell.strip()) is not None


def filled(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if cell.strip()]
