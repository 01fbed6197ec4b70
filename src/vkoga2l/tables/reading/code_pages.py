"""Guessing the Windows code page of text that is not UTF-8."""

import re

from vkoga2l.errors import InputError
from vkoga2l.wording import setting, shown

# What a word looks like in each code page. This rules out most wrong readings of a short text.
_WORDS = {
    "cp1251": "[А-ЯЁЄІЇҐ]?[а-яёєіїґ]+|[А-ЯЁЄІЇҐ]+",
    "cp1253": "[Ά-Ω]?[ά-ώ]+|[Ά-Ω]+",
    "cp932": "[ぁ-ヿ一-鿿々]+",
    "cp949": "[가-힣]+",
    "gb18030": "[一-鿿]+",
    "cp950": "[一-鿿]+",
}
_CENTRAL_EUROPEAN = re.compile(rb"[\x8d\x8f\x9d]|[a-zA-Z][\xb3\xb9][a-z]")
_LEAD_BYTES = b"\x81\x82\x83\x88\x89\x8b\x90\x98"


def guess_encoding(block: bytes, origin: str) -> str:
    text = block.decode("utf-8", "ignore")
    broken = len(block) - len(text.encode())
    # Mostly valid UTF-8 is UTF-8 with a stray byte, which must be reported and not reinterpreted.
    if len(text) - len(text.encode("ascii", "ignore")) >= broken:
        return "utf-8"
    lines = b"\n".join([line for line in block.split(b"\n") if not line.isascii()][:200])
    if _is_latin(lines):
        return "cp1250" if _CENTRAL_EUROPEAN.search(lines) else "cp1252"
    cells = [cell for cell in re.split(rb'[\n,;\t"]', lines) if not cell.isascii()][:500]
    return _other_script(b" ".join(dict.fromkeys(cells)), origin)


def _is_latin(lines: bytes) -> bool:
    """Statistics are unreliable on a few accents, but accents stand alone or amid plain letters."""
    total = latin = 0
    for run in re.finditer(rb"[\x80-\xff]+", lines):
        size, around = len(run[0]), lines[max(0, run.start() - 1) : run.end() + 1]
        in_word = size <= 3 and re.search(rb"[a-zA-Z]", around) is not None
        total += size
        if (size == 1 or in_word) and run[0][0] not in _LEAD_BYTES:
            latin += size
    return latin >= 0.7 * total


def _other_script(sample: bytes, origin: str) -> str:
    from charset_normalizer import from_bytes

    plausible = [name for name, word in _WORDS.items() if _spells_words(sample, name, word)]
    matches = list(from_bytes(sample, cp_isolation=plausible)) if len(plausible) > 1 else []
    if len(plausible) == 1:
        return plausible[0]
    if matches:
        best = matches[0]
        tied = [m.encoding for m in matches if m.chaos <= best.chaos and m.coherence >= best.coherence]
        if len(tied) == 1:
            return best.encoding
    readings = [f"{shown(sample[:24].decode(name, 'ignore'))} in {name}" for name in plausible or ["cp1252"]]
    raise InputError(
        f"{origin} is not UTF-8 and its code page is unclear (it has {' or '.join(readings)}); "
        f"{setting('encoding', 'NAME')}"
    )


def _spells_words(sample: bytes, encoding: str, word: str) -> bool:
    try:
        text = sample.decode(encoding)
    except UnicodeDecodeError:
        return False
    runs = re.findall(r"[^\W\x00-\x7f]+", text)
    fitting = sum(len(run) for run in runs if re.fullmatch(word, run))
    if encoding == "gb18030":
        # Nearly any bytes are valid here, but everyday Chinese keeps to the 3,755 commonest characters.
        fitting = sum(b"\xb0" <= char.encode("gb2312", "ignore")[:1] <= b"\xd7" for char in text)
    return fitting >= 0.85 * sum(map(len, runs)) > 0
