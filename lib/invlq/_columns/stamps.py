"""Seconds, from stamps, clock readings and numbers in other units."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError, require
from .._base.linalg import Array, first_true
from .cells import Locate, Typed, is_missing

_DAY = 86400
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "days": _DAY}
_EPOCH_YEARS = (6e8, 4.2e9)  # 1989 to 2103, in seconds since 1970
_EPOCH_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_DAY_NUMBERS = ((3e4, 6e4), (7.2e5, 7.6e5))  # of these years, as Excel and MATLAB count them
_SURELY_DAYS, _LIKELY_DAYS = 5e-5, 1e-3  # no clock in seconds ticks this fast at such a reading, and few do this fast
_CLOCK = re.compile(r"\d{1,2}:\d\d[\d:.,]*( ?[AaPp][Mm])?$")
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:")
_DAY_AND_MONTH = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d),?"
FIRST_DAY = datetime(1899, 12, 30)  # a spreadsheet's day zero
_FILLER = re.compile(r"[ T]00:00:00(\+00:00)?$|^0 days ")  # what pandas adds to a date alone, and to a time alone


def in_seconds(numbers: Array, unit: str | None, locate: Locate, notes: list[str]) -> Array:
    """A copy of numeric times. Without a unit, epoch stamps are recognized, and any other numbers stay as they are."""
    check.choice(unit, "time_unit", [None, *_SECONDS])
    t = numbers.astype(float)
    known = np.flatnonzero(np.isfinite(t))
    if len(known) < 2:
        return t
    first = t[known[0]]
    if unit is None:
        unit = next((each for each in _EPOCH_UNITS if _EPOCH_YEARS[0] < first * _SECONDS[each] < _EPOCH_YEARS[1]), None)
        if unit is not None:
            notes.append(
                f"{locate(known[0])}: {first:.0f} was taken for {_EPOCH_UNITS[unit]} since 1970, and times are now "
                f"seconds since that stamp. Pass time_unit={unit!r} to confirm it, or another unit."
            )
        elif any(low < first < high for low, high in _DAY_NUMBERS):
            _doubt_days(first, float(np.median(np.diff(t[known]))), locate(known[0]), notes)
    if unit in (None, "s"):
        return t
    exact = numbers.astype(np.int64) if numbers.dtype.kind in "iu" else t
    return (exact - exact[known[0]]) * float(_SECONDS[unit or "s"])


def _doubt_days(first: float, step: float, place: str, notes: list[str]) -> None:
    """Seconds since midnight look the same as day numbers, but tick by round steps."""
    doubt = (
        f"{place}: {first:.10g} looks like a date counted in days. Pass time_unit='days' to convert it to seconds, "
        "or time_unit='s' to take it as it is."
    )
    if 0 < step < _SURELY_DAYS:
        raise InputError(doubt)
    minutes = step * _DAY / 60
    is_round = math.isclose(step, float(f"{step:.2g}"), rel_tol=1e-5)
    if not is_round and 0 < step < 1 and (step < _LIKELY_DAYS or math.isclose(minutes, round(minutes), rel_tol=1e-3)):
        notes.append(f"{doubt} It was left as it is.")


def parse_times(cells: Sequence[str], time_format: str | None, locate: Locate) -> Array:
    """Seconds since the first stamp, from date-times or clock readings, with NaN for missing cells."""
    pd = require("pandas", "files", "Reading time stamps")
    text = pd.Series([None if is_missing(cell) else cell.strip() for cell in cells], dtype="string")
    if text.isna().all():
        raise InputError(f"{locate(0)}: no row has a time.")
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
    return _past_midnight(valid[0], _DAY) if _CLOCK.match(text.dropna().iloc[0]) else valid[0]


def joined(parts: Sequence[Any]) -> list[str]:
    """One stamp for each row, from the columns of its date and its time of day. It is missing if a part is."""
    stamps = []
    for row in zip(*parts):
        texts = sorted(map(_part_of_stamp, row), key=lambda text: ":" in text)
        stamps.append("" if any(map(is_missing, texts)) else " ".join(texts))
    return stamps


def _part_of_stamp(cell: Any) -> str:
    if isinstance(cell, Typed) and cell.is_date:
        moment = FIRST_DAY + timedelta(days=cell.value)
        return moment.strftime("%H:%M:%S.%f" if cell.value < 1 else "%Y-%m-%d")
    if isinstance(cell, str):
        return _FILLER.sub("", cell.strip())
    return " ".join(f"{number:.15g}" for number in np.ravel(cell))


def days_of_cells(cells: Sequence[str]) -> Array | None:
    """The day numbers of a spreadsheet's dates and times, or None if the cells hold anything else."""
    if not all((isinstance(cell, Typed) and cell.is_date) or is_missing(cell) for cell in cells):
        return None
    days = np.array([cell.value if isinstance(cell, Typed) else np.nan for cell in cells])
    if np.isnan(days).all():
        return None
    return _past_midnight(days, 1) if np.nanmax(days) < 1 else days


def _past_midnight(readings: Array, day: float) -> Array:
    """Carry times of day on past midnight. Without a date, that shows as a fall of over half a day."""
    known = np.flatnonzero(~np.isnan(readings))
    readings[known[1:]] += day * np.cumsum(np.diff(readings[known]) < -day / 2)
    return readings


def _readings(pd: Any, text: Any) -> list[Any]:
    """Each way to read the stamps."""
    first = text.dropna().iloc[0]
    if re.fullmatch(r"\d+:\d\d(:\d\d(\.\d*)?|\.\d+)", first):
        return [pd.to_timedelta(text if first.count(":") == 2 else "0:" + text, errors="coerce")]
    if _DURATION.match(first):
        return [pd.to_timedelta(text.where(text.str.contains(":", na=False)), errors="coerce")]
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
    """The seconds since the first, of a pandas Series of date-times or durations."""
    known = stamps.dropna()
    if known.empty:
        return np.full(len(stamps), np.nan)
    return ((stamps - known.iloc[0]) / np.timedelta64(1, "s")).to_numpy(dtype=float, na_value=np.nan, copy=True)
