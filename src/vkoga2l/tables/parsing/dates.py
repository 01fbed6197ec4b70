"""Dates and times in their usual spellings, as days since 1970 in UTC."""

import re

import polars as pl

ORDERS = ("dmy", "mdy", "ymd")


def _without_groups(pattern: str) -> str:
    return re.sub(r"\?P<\w+>", "?:", pattern)


_MONTH_NAMES = (
    "jan january januar jän janv janvier ene enero",
    "feb february februar févr février febrero",
    "mar march mär mrz märz mars marzo",
    "apr april avr avril abr abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juil juillet julio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
)
_MONTHS = {name: str(month) for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_NAME = "(?P<m>" + "|".join(_MONTHS) + r")\.?"
_DAY = r"(?P<d>[0-9]{1,2})(?:st|nd|rd|th)?"
_YEAR = "(?P<y>[0-9]{4}|[0-9]{2})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9](?:[.,][0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>[0-9]{2}):?(?P<zone_minute>[0-9]{2})?)?"
)
_TIME = f"(?:(?:t|,? |_){_CLOCK})?"

# Groups a, b and c are the parts whose order the spelling leaves open.
_OPEN_FORMS = (
    "(?P<a>[0-9]{1,2})/(?P<b>[0-9]{1,2})/(?P<c>[0-9]{4}|[0-9]{2})",
    "(?P<a>[0-9]{1,2})-(?P<b>[0-9]{1,2})-(?P<c>[0-9]{4}|[0-9]{2})",
)
_FIXED_FORMS = (
    "(?P<y>[0-9]{4})(?:[-/.]|年)(?P<m>[0-9]{1,2})(?:[-/.]|月)(?P<d>[0-9]{1,2})日?",
    r"(?P<d>[0-9]{1,2})\. ?(?P<m>[0-9]{1,2})\. ?(?P<y>[0-9]{4})",
    r"(?P<d>[0-9]{2})\.(?P<m>[0-9]{2})\.(?P<y>[0-9]{2})",
    rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
    f"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    f"(?P<y>[0-9]{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    f"{_NAME}[-/ ](?P<y>[0-9]{{4}})",
    "(?P<y>(?:19|20)[0-9]{2})[-/](?P<m>0[1-9]|1[0-2])",
    "(?P<m>0[1-9]|1[0-2])/(?P<y>(?:19|20)[0-9]{2})",
)
_OPEN = [f"^{_WEEKDAY}{form}{_TIME}$" for form in _OPEN_FORMS]
_PATTERNS = [f"^{_WEEKDAY}{form}{_TIME}$" for form in _FIXED_FORMS] + _OPEN + [f"^{_CLOCK}$"]
ANY_FORM = _without_groups("|".join(_PATTERNS))
# A column that is wholly in one of these forms is left to polars, which is much quicker.
_ISO_FORMS = {
    "^[0-9]{4}-[0-9]{2}-[0-9]{2}$": "%Y-%m-%d",
    r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ](?:[01][0-9]|2[0-3]):[0-9]{2}:[0-5][0-9](?:\.[0-9]{1,6})?$": "%F %T%.f",
}
_COMPACT = r"^([0-9]{4})([0-9]{2})([0-9]{2})t([0-9]{2})([0-9]{2})([0-9]{2})"
# 1:10 alone is more often a scale than a time.
_RATIO = "^[0-9]:[0-9]{2}$"
_MICROSECONDS_A_DAY = 86_400_000_000


def _prepared(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().str.replace(_COMPACT, "${1}-${2}-${3}t${4}:${5}:${6}")


def is_date(text: pl.Series) -> pl.Series:
    """Whether each cell is spelled like a date or a time, be it a possible one or not."""
    return _prepared(text).str.contains(ANY_FORM) & ~text.str.contains(_RATIO)


def depends_on_order(text: pl.Series) -> pl.Series:
    return text.filter(text.str.contains("(?i)" + _without_groups("|".join(_OPEN))))


def likely_orders(open_dates: pl.Series) -> list[str]:
    """The orders that make sense of most of these dates. Only 24-01-31 can have its year first."""
    year_first = open_dates.str.contains("^[0-9]{2}-[0-9]{2}-[0-9]{2}(?:[^0-9]|$)").all()
    orders = ORDERS if year_first else ORDERS[:2]
    failures = {order: parse_dates(open_dates, order).null_count() for order in orders}
    return [order for order in orders if failures[order] == min(failures.values())]


def parse_dates(text: pl.Series, order: str) -> pl.Series:
    """Float64 days, with null wherever a trimmed cell is not a date."""
    for pattern, spelling in _ISO_FORMS.items():
        if text.count() and text.str.contains(pattern).all():
            iso = text.str.replace("T", " ", literal=True)
            return native_days(iso.str.to_datetime(spelling, time_unit="us", strict=False, cache=False))
    lower = _prepared(text)
    days = pl.repeat(None, len(text), dtype=pl.Float64, eager=True)
    left = lower.is_not_null().arg_true()
    for pattern in _PATTERNS:
        if left.is_empty():
            break
        matches = lower.gather(left).str.contains(pattern)
        rows, left = left.filter(matches), left.filter(~matches)
        if not rows.is_empty():
            parts = lower.gather(rows).str.extract_groups(pattern).struct.unnest()
            if "a" in parts.columns:
                parts = parts.rename(dict(zip("abc", order, strict=True)))
            days = days.scatter(rows, _as_days(_microseconds(parts)))
    return days


def native_days(cells: pl.Series) -> pl.Series:
    """Float64 days from a column of dates, datetimes or times of day."""
    if cells.dtype == pl.Date:
        return cells.cast(pl.Int64).cast(pl.Float64)
    if cells.dtype == pl.Time:
        return _as_days(cells.cast(pl.Int64) // 1000)
    return _as_days(cells.dt.epoch("us"))


def _as_days(microseconds: pl.Series) -> pl.Series:
    # Whole days are split off so that midnight is exactly a whole number.
    whole, rest = microseconds // _MICROSECONDS_A_DAY, microseconds % _MICROSECONDS_A_DAY
    return whole + pl.Series(rest.to_numpy() / _MICROSECONDS_A_DAY)


def _whole(group: str) -> pl.Expr:
    return pl.col(group).cast(pl.Int64, strict=False)


def _microseconds(parts: pl.DataFrame) -> pl.Series:
    hour = _whole("hour").fill_null(0)
    on_dial = hour % 12 + 12 * (pl.col("half") == "pm").cast(pl.Int64)
    hour = pl.when(hour > 24).then(None).when(pl.col("half").is_null()).then(hour).otherwise(on_dial)
    zone = 60 * _whole("zone_hour").fill_null(0) + _whole("zone_minute").fill_null(0)
    minutes = (
        60 * hour + _whole("minute").fill_null(0) + pl.when(pl.col("sign") == "-").then(zone).otherwise(-zone)
    )
    seconds = pl.col("second").str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
    total = 60_000_000 * minutes + (seconds * 1e6).round().cast(pl.Int64)
    if "y" in parts.columns:
        # Two-digit years turn at 1969, as in POSIX.
        century = (
            pl.when(pl.col("y").str.len_bytes() > 2).then(0).when(_whole("y") < 69).then(2000).otherwise(1900)
        )
        day = pl.col("d") if "d" in parts.columns else pl.lit("1")
        iso = pl.format("{}-{}-{}", _whole("y") + century, pl.col("m").replace(_MONTHS), day)
        total += iso.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64) * _MICROSECONDS_A_DAY
    return parts.select(total).to_series()
