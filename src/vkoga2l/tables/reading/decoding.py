"""Any text file, packed or not, as blocks of whole UTF-8 lines that end in a line feed."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.reading.code_pages import guess_encoding
from vkoga2l.wording import first_line, setting

BLOCK_BYTES = 4 << 20
_GZIP = b"\x1f\x8b"
# UTF-32 goes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


class TextFile:
    """Can be read any number of times. `guess` names the code page if one had to be guessed."""

    def __init__(self, path: Path, origin: str, encoding: str | None) -> None:
        self.path = path
        self.origin = origin
        self.guess: str | None = None
        start = next(self._raw_blocks(4096), b"")
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        self._encoding = marked or encoding or _unmarked_utf16(start)
        if self._encoding is None and len(_CONTROL.findall(start)) + start.count(0) > 2 + len(start) // 20:
            raise InputError(
                f"{origin} is not a table in a known format (CSV, TSV, aligned text, gzip of those, Excel, "
                "JSON, Parquet, npz, MATLAB or HDF5)"
            )
        self.start = start.decode(self._encoding or "utf-8", "replace").removeprefix("\ufeff")

    def blocks(self, size: int | None = None, any_line_length: bool = False) -> Iterator[bytes]:
        raw = self._raw_blocks(size or BLOCK_BYTES)
        if self._encoding is None or codecs.lookup(self._encoding).name == "utf-8":
            blocks = self._checked_utf8(self._whole_lines(raw, any_line_length))
        else:
            blocks = self._whole_lines(self._transcoded(raw, self._encoding), any_line_length)
        for index, block in enumerate(blocks):
            yield block.removeprefix(codecs.BOM_UTF8) if index == 0 else block

    def _raw_blocks(self, size: int) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            packed = file.read(2) == _GZIP
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file) if packed else file
            total = 0
            try:
                while block := stream.read(size):
                    total += len(block)
                    if packed and total > limits.unpacked_limit(file.tell(), limits.MAX_UNPACKED_BYTES):
                        raise limits.unpacks_too_far(self.origin, limits.MAX_UNPACKED_BYTES)
                    # Ending on a line spares a copy of the block later.
                    yield block + stream.readline(size)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise InputError(f"{self.origin} is a damaged gzip file: {first_line(error)}") from error

    def _whole_lines(self, blocks: Iterator[bytes], any_length: bool) -> Iterator[bytes]:
        rest = b""
        for block in blocks:
            block = rest + block
            # A carriage return at the very end may be half of a line end.
            end = 1 + max(last := block.rfind(b"\n"), block.rfind(b"\r", last + 1, -1))
            rest = block[end:]
            if len(rest) > limits.MAX_LINE_BYTES and not any_length:
                raise InputError(f"{self.origin} has a line longer than {limits.MAX_LINE_BYTES >> 20} MB")
            if end:
                yield _with_line_feeds(block[:end])
        # DOS programs end a file with Ctrl-Z.
        if rest := rest.rstrip(b"\x1a\0"):
            yield _with_line_feeds(rest + b"\n")

    def _transcoded(self, blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            for block in blocks:
                yield decoder.decode(block).encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise self._undecodable(encoding, first_line(error)) from error

    def _checked_utf8(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """ASCII is the same in all of these encodings, so the choice waits for the first other byte."""
        encoding = self._encoding or self.guess
        for block in blocks:
            if not block.isascii():
                if encoding is None:
                    encoding = guess_encoding(block, self.origin)
                    self.guess = None if encoding == "utf-8" else encoding
                try:
                    text = block.decode(encoding)
                except UnicodeDecodeError as error:
                    near = block[max(0, error.start - 20) : error.end + 20].decode(encoding, "replace")
                    raise self._undecodable(encoding, f"see {near!r}") from error
                block = text.encode() if self.guess else block
            yield block

    def _undecodable(self, encoding: str, detail: str) -> InputError:
        return InputError(
            f"{self.origin} is not valid {encoding} ({detail}); save it again as UTF-8, or "
            f"{setting('encoding', 'NAME')}"
        )


def split_lines(blocks: Iterable[bytes]) -> Iterator[str]:
    return (line[:-1].decode() for block in blocks for line in io.BytesIO(block))


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    chars = np.frombuffer(block, dtype=np.uint8)
    returns = np.flatnonzero(chars == ord("\r"))
    # When all are halves of Windows line ends, deleting them is several times as quick as replacing pairs.
    if block.endswith(b"\n") and (chars[returns + 1] == ord("\n")).all():
        return block.replace(b"\r", b"")
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
