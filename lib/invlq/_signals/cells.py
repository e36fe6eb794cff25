"""Numbers and times, from text as people and spreadsheets write it."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError, require
from .._base.linalg import Array, first_true

Locate = Callable[[int], str]  # names the place of a cell, for messages
MISSING = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "none", "null"])
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ \u00a0\u2009\u202f'’](?=\d{3}(?!\d))")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_DAY_AND_MONTH = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d),?"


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
        for cell in map(_tidy, row):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def parse_numbers(cells: Sequence[str], decimal: str | None, is_stated: bool, locate: Locate) -> Array:
    """Floats, with NaN for missing cells. ``is_stated`` is whether the user gave the decimal mark."""
    group = "." if decimal == "," else ","
    text = "\n".join(cells)
    if group not in text and "_" not in text:
        try:
            return np.array([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            pass
    values, tidied = np.full(len(cells), np.nan), [_tidy(cell) for cell in cells]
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


def parse_times(cells: Sequence[str], time_format: str | None, locate: Locate) -> Array:
    """Seconds since the first stamp, from date-times or clock readings, with NaN for missing cells."""
    pd = require("pandas", "files", "Reading time stamps")
    text = pd.Series([None if is_missing(cell) else cell.strip() for cell in cells], dtype="string")
    if time_format is not None:
        readings = [pd.to_datetime(text, format=time_format, errors="coerce", utc=True)]
    else:
        readings = _readings(pd, text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True))
    failures = [np.flatnonzero(stamps.isna() & text.notna()) for stamps in readings]
    valid = [elapsed_seconds(stamps) for stamps, failed in zip(readings, failures) if not len(failed)]
    if not valid:
        bad = max(failed[0] for failed in failures)
        raise InputError(f"{locate(bad)}: {cells[bad]!r:.40} is not a time. Correct it, or pass time_format.")
    if (k := first_true(np.abs(valid[0] - valid[-1]) > 0)) is not None:
        raise InputError(
            f"{locate(k)}: {cells[k]!r} could be day-first or month-first. "
            "Pass time_format, such as '%d/%m/%Y %H:%M:%S.%f'."
        )
    return valid[0]


def _readings(pd: Any, text: Any) -> list[Any]:
    """Each way to read the stamps."""
    first = text.dropna().iloc[0]
    if re.fullmatch(r"\d+:\d\d(:\d\d(\.\d*)?|\.\d+)", first):
        return [pd.to_timedelta(text if first.count(":") == 2 else "0:" + text, errors="coerce")]
    versions = [text]
    if parts := re.match(_DAY_AND_MONTH, first):
        year = r"\3" if len(parts[3]) == 4 else r"20\3"
        orders = [r"-\2-\1"] if "." in parts[0] else [r"-\2-\1", r"-\1-\2"]  # dots always put the day first
        versions = [text.str.replace(_DAY_AND_MONTH, year + order, regex=True) for order in orders]
        # The fallback parser would quietly swap an impossible month with the day.
        versions = [version.mask(version.str.match(r"\d{4}-(1[3-9]|[23]\d)-", na=False)) for version in versions]
    style = "mixed" if re.search("[A-Za-z]{2}", first) else "ISO8601"
    return [
        pd.to_datetime(v.where(v.str.contains(r"\d", na=False)), format=style, errors="coerce", utc=True)
        for v in versions
    ]


def elapsed_seconds(stamps: Any) -> Array:
    """From a pandas Series of date-times or durations."""
    known = stamps.dropna()
    if known.empty:
        return np.full(len(stamps), np.nan)
    return ((stamps - known.iloc[0]) / np.timedelta64(1, "s")).to_numpy(dtype=float, na_value=np.nan)
