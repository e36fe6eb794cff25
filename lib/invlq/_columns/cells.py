"""Numbers, from text as people and spreadsheets write it."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.linalg import Array

Locate = Callable[[int], str]  # names the place of a cell, for messages
MISSING = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "none", "null"])
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ \u00a0\u2009\u202f'’](?=\d{3}(?!\d))")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


class Typed(str):
    """A cell that its file stored as a number. It has a text for the tests of rows, but is never parsed."""

    value: float
    is_date: bool

    def __new__(cls, text: str, value: float, is_date: bool = False) -> "Typed":
        cell = super().__new__(cls, text)
        cell.value, cell.is_date = value, is_date  # a date's value is in days
        return cell


def cell_of(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, Real | Decimal):
        return Typed(str(value) if isinstance(value, Integral) else repr(float(value)), float(value))
    return "" if value is None else str(value)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBER.values())


def _tidy(cell: str) -> str:
    return _SPACED_THOUSANDS.sub("", cell.strip().replace("−", "-"))


def decimal_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """The mark in the first number that can be read in only one way, or None if there is no such number."""
    if not any("," in cell for column in columns for cell in column):
        return "."
    for row in zip(*columns):
        for cell in (_tidy(cell) for cell in row if not isinstance(cell, Typed)):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def parse_numbers(cells: Sequence[str], decimal: str | None, is_stated: bool, locate: Locate) -> Array:
    """Floats, with NaN for missing cells. ``is_stated`` is whether the user gave the decimal mark."""
    group = "." if decimal == "," else ","
    text = "\n".join(cells)
    if group not in text and "_" not in text and not any(isinstance(cell, Typed) for cell in cells):
        try:
            return np.array([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            pass
    values = np.array([cell.value if isinstance(cell, Typed) else np.nan for cell in cells])
    tidied = ["" if isinstance(cell, Typed) else _tidy(cell) for cell in cells]
    may_group = is_stated or any(group in cell and decimal and decimal in cell for cell in tidied)
    for k, cell in enumerate(tidied):
        if is_missing(cell):
            continue
        if not _NUMBER[decimal or "."].fullmatch(cell):
            fault = (
                f"does not use the decimal mark {decimal!r} of the other numbers"
                if is_number(cell)
                else "is not a number"
            )
            raise InputError(f"{locate(k)}: {cells[k]!r:.40} {fault}. Correct it, or leave the cell empty.")
        if group in cell and not may_group:
            raise InputError(
                f"{locate(k)}: in {cells[k]!r}, {group!r} could mark decimals or thousands. "
                "Pass decimal=',' or decimal='.'."
            )
        values[k] = float(cell.replace(group, "").replace(",", "."))
    return values


def whole_numbers(cells: list[str]) -> Any:
    """Integers, with all their digits, if the cells hold nothing else. Otherwise the cells."""
    if all(cell.strip().isdecimal() for cell in cells):
        with suppress(OverflowError, ValueError):
            return np.array([int(cell) for cell in cells], dtype=np.int64)
    return cells
