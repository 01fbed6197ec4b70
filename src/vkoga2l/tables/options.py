"""The settings that settle how a file is written, where it cannot be detected."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

from vkoga2l.errors import InputError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_CHOICES = {
    "delimiter": tuple(DELIMITERS),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy", "ymd"),
}
_SYMBOLS = {symbol: name for name, symbol in DELIMITERS.items()} | {".": "point", "\\t": "tab"}
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "none": False, "0": False}


def _detected(meaning: str) -> Any:
    return field(default=None, metadata={"help": meaning})


@dataclass(frozen=True)
class ReadOptions:
    """None means detect. After construction `header` is a row number, True (find it) or False."""

    sheet: str | int | None = _detected("the sheet of a workbook: its name, or its number from 1")
    encoding: str | None = _detected("the text encoding, such as utf-8, cp1252 or shift_jis")
    delimiter: str | None = _detected("what separates cells: comma, semicolon, tab, pipe or space")
    decimal: str | None = _detected("the decimal mark: point or comma")
    header: int | bool | str | None = _detected("the row that holds the column names, or false if none does")
    units: bool | str | None = _detected("whether a row of units follows the header: true or false")
    date_order: str | None = _detected("how to read a date such as 01/02/03: dmy, mdy or ymd")

    def __post_init__(self) -> None:
        for key, allowed in _CHOICES.items():
            if (value := getattr(self, key)) is not None:
                choice = _SYMBOLS.get(str(value), str(value).strip().lower())
                if choice not in allowed:
                    self._refuse(key, "one of " + ", ".join(allowed))
                object.__setattr__(self, key, choice)
        if self.sheet is not None and not isinstance(self.sheet, str | int | float):
            self._refuse("sheet", "a name or a number from 1")
        if self.encoding is not None:
            self._check_encoding()
        if self.header is not None:
            text = str(self.header).strip()
            is_row = text.isdecimal() and len(text) < 10 and int(text) > 0
            allowed_header = "a row number from 1, true or false"
            object.__setattr__(
                self, "header", int(text) if is_row else self._switch("header", allowed_header)
            )
        if self.units is not None:
            object.__setattr__(self, "units", self._switch("units", "true or false"))

    def _check_encoding(self) -> None:
        try:
            "a".encode(str(self.encoding))
        except (LookupError, ValueError):
            self._refuse("encoding", "the name of a text encoding, such as utf-8, utf-16 or cp1252")
        object.__setattr__(self, "encoding", str(self.encoding))

    def _switch(self, key: str, allowed: str) -> bool:
        value = _SWITCHES.get(str(getattr(self, key)).strip().lower())
        if value is None:
            self._refuse(key, allowed)
        return value

    def _refuse(self, key: str, allowed: str) -> NoReturn:
        flag = key.replace("_", "-")
        raise InputError(f"data.{key} (or --{flag}) must be {allowed}, not {getattr(self, key)!r}")
