"""Sizes far above real use, past which a table is refused before it exhausts the machine."""

MAX_ENCODED_INPUTS = 10_000
MAX_CATEGORY_LEVELS = 1_000
MAX_COLUMNS = 50_000
MAX_LINE_BYTES = 8 << 20
MAX_UNPACKED_BYTES = 8 << 30
MAX_WORKBOOK_BYTES = 2 << 30
MAX_SHEET_CELLS = 50_000_000
# Tables of numbers pack about 3 to 50 times; gzip and zip cannot exceed about 1,000.
MAX_PACKING_RATIO = 500
ALWAYS_UNPACKED_BYTES = 256 << 20


def unpacked_limit(packed_bytes: int, ceiling: int) -> int:
    """How large a packed file may become. The ratio stops a tiny, hugely packed file at once."""
    return min(ceiling, max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed_bytes))
