"""Sizes far above real use, past which a table is refused before it exhausts the machine."""

from vkoga2l.errors import InputError
from vkoga2l.machine import free_memory

MAX_ENCODED_INPUTS = 10_000
MAX_CATEGORY_LEVELS = 1_000
MAX_COLUMNS = 50_000
MAX_LINE_BYTES = 8 << 20
MAX_UNPACKED_BYTES = 8 << 30
MAX_WORKBOOK_BYTES = 2 << 30
MAX_SHEET_CELLS = 50_000_000
MAX_SPARSE_CELLS = 20_000_000
# Tables of numbers pack about 3 to 50 times; gzip and zip cannot exceed about 1,000.
MAX_PACKING_RATIO = 500
ALWAYS_UNPACKED_BYTES = 256 << 20


def unpacked_limit(packed_bytes: int, ceiling: int) -> int:
    """How large a packed file may become. The ratio stops a tiny, hugely packed file at once."""
    return min(ceiling, max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed_bytes))


def unpacks_too_far(origin: str, ceiling: int) -> InputError:
    return InputError(
        f"{origin} unpacks to more than {ceiling >> 30} GB or {MAX_PACKING_RATIO} times its size, which is "
        "the limit; point data.path at an unpacked CSV or a Parquet copy"
    )


def check_columns(count: int, origin: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{origin} has {count:,} columns, and the limit is {MAX_COLUMNS:,}; is it transposed?"
        )


def check_memory(needed: int, what: str, advice: str) -> None:
    if needed > (free := free_memory()):
        raise InputError(f"{what} need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free; {advice}")
