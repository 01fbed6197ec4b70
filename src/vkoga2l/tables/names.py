"""Matching names despite letter case, spacing and Unicode form."""

import difflib
import unicodedata
from collections.abc import Sequence

from vkoga2l.errors import InputError
from vkoga2l.wording import listed, shown


def tidy(text: str) -> str:
    """The spelling that is kept: composed accents and single inner spaces."""
    visible = text.replace("\ufeff", "").replace("\u200b", "").replace("\0", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: str) -> str:
    """The spelling that is compared."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", tidy(text)).casefold())


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{number}" for number in range(1, count + 1))


def target_names(count: int) -> tuple[str, ...]:
    return ("y",) if count == 1 else numbered("y", count)


def distinct_names(cells: Sequence[str]) -> tuple[str, ...]:
    """Column names from header cells: a blank is named by its position, and a repeat is numbered."""
    wanted = [tidy(cell) or f"column {number}" for number, cell in enumerate(cells, 1)]
    reserved = set(wanted)
    last_copy: dict[str, int] = {}
    names = []
    for name in wanted:
        copy = last_copy.get(name, 0) + 1
        while copy > 1 and f"{name} ({copy})" in reserved:
            copy += 1
        last_copy[name] = copy
        names.append(name if copy == 1 else f"{name} ({copy})")
    return tuple(names)


def match_names(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """The position of each wanted name. Exact spellings go first, so `T` and `t` can coexist."""
    exact = {name: position for position, name in enumerate(names)}
    found = [exact.get(tidy(name)) for name in wanted]
    if None not in found:
        return found
    taken = set(found)
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        if position not in taken:
            loose.setdefault(fold(name), []).append(position)
    for index, name in enumerate(wanted):
        if found[index] is None and (matches := loose.pop(fold(name), [])):
            if len(matches) > 1:
                rivals = listed(names[position] for position in matches)
                raise InputError(f"{shown(name)} could be any of the columns {rivals}; spell it exactly")
            found[index] = matches[0]
    taken = set(found)
    bare = {_unmarked(name): position for position, name in enumerate(names) if position not in taken}
    return [
        bare.pop(_unmarked(name), None) if position is None else position
        for name, position in zip(wanted, found, strict=True)
    ]


def _unmarked(name: str) -> str:
    """A model may know a column with the comment mark or the bracket of its header line."""
    text = fold(name).removeprefix("%").removeprefix('("').strip(' "')
    return text.removesuffix(")").strip('"') if text.count(")") > text.count("(") else text


def no_such_column(name: str, names: Sequence[str], origin: str) -> str:
    by_fold = {fold(other): other for other in names}
    near = [by_fold[key] for key in difflib.get_close_matches(fold(name), by_fold)]
    hint = f"the nearest names are {listed(near)}" if near else f"its columns are {listed(names)}"
    return f"{origin} has no column {shown(name)}; {hint}"
