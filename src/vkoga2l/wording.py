"""Pieces of the sentences that errors and notices are made of."""

import math
import re
import shlex
from collections.abc import Iterable

# What Hydra reads as text without quotes.
_BARE = re.compile(r"(?!(?i:null|true|false|inf|nan)\Z)[A-Za-z_][A-Za-z0-9_]*")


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


def override(key: str, value: str | float | list[str] | list[str | float]) -> str:
    """`key=value`, quoted so that it passes unchanged through a POSIX shell, Hydra and OmegaConf."""
    text = f"[{','.join(map(_for_hydra, value))}]" if isinstance(value, list) else _for_hydra(value)
    return shlex.quote(f"{key}={text}")


def _for_hydra(value: str | float) -> str:
    if not isinstance(value, str):
        return number_text(value)
    if _BARE.fullmatch(value):
        return value
    # Backslashes are doubled only before an interpolation, a quote or the end.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    text = re.sub(r'(\\+)(?="|\Z)', r"\1\1", text).replace('"', '\\"')
    return f'"{text}"'


def number_text(value: float) -> str:
    """Every digit of a number, and no more."""
    return repr(value).removesuffix(".0").replace("e+", "e")


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def significant(value: float) -> str:
    """Three digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def decimals_for(margin: float, most: int = 15) -> int:
    """The decimals that a `margin` of error supports, which give that margin one or two digits."""
    return most if margin <= 0 else min(most, -math.floor(math.log10(margin / 3)))


def percent(share: float, margin: float = 0.01) -> str:
    """A share as a percentage, with the digits that its `margin` of error supports."""
    return f"{share:.{max(0, decimals_for(100 * margin, 4))}%}"


def yield_text(share: float) -> str:
    """A yield from a few thousand samples, with enough digits to show how rare a miss is."""
    return "above 99.9%" if share > 0.9999 else percent(share, min(0.05, 1 - share))


def chance_text(chance: float, interval: tuple[float, float]) -> str:
    """A chance with its interval, as in `37% (95%: 21% to 55%)`."""
    low, middle, high = (
        percent(one, (interval[1] - interval[0]) / 2) for one in (interval[0], chance, interval[1])
    )
    return f"{middle} (95%: {low} to {high})"


def value_text(value: float, interval: tuple[float, float]) -> str:
    """A number with its interval, and with no more digits than that supports."""
    decimals = decimals_for(max((interval[1] - interval[0]) / 2, 1e-6 * abs(value)), 300)
    low, middle, high = (f"{round(one, decimals) + 0:.8g}" for one in (interval[0], value, interval[1]))
    return f"{middle} ({low} to {high})"
