"""Pieces of the sentences that errors and notices are made of."""

from collections.abc import Iterable


def shown(value: object) -> str:
    """A cell or a name in quotes, short and on one line."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Iterable[object], most: int = 12) -> str:
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(shown(item) for item in items[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def setting(key: str, value: object) -> str:
    """A reading option as it is typed for training, and for the other commands."""
    return f"set data.{key}={value} (or --{key.replace('_', '-')} {value})"


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def significant(value: float) -> str:
    """Three digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
