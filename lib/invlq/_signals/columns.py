"""From named columns, wherever they were read, to the arrays of a recording."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError, require
from .._base.linalg import Array, first_true
from .cells import Locate, decimal_mark, elapsed_seconds, is_missing, is_number, parse_numbers, parse_times

_NUMERIC_TIMES = ("days", "number")


class Selection:
    """The columns that the user asked for. A single name stands for a list of one."""

    def __init__(self, time: Any, states: Any, inputs: Any, probes: Any, time_range: Any) -> None:
        self.time, self.states = time, _names(states, "states")
        self.inputs = [_names(entry, "inputs") for entry in _names(inputs, "inputs")]
        self.probes = None
        if probes is not None:
            entries = check.per_player(_names(probes, "probes"), "probes", len(self.inputs))
            self.probes = [_names(entry, "probes") for entry in entries]
        if time_range is not None and not (check.is_sequence(time_range) and len(time_range) == 2):
            raise InputError(f"time_range must be (start, end), either of which may be None; got {time_range!r}.")
        ends = zip((None, None) if time_range is None else time_range, (-np.inf, np.inf))
        self.time_range = [
            limit if end is None or end == limit else check.matrix(end, "time_range", 1, 1).item()
            for end, limit in ends
        ]
        signals = [self.states, *self.inputs, *(self.probes or [])]
        self.names = list(dict.fromkeys([time, *(name for names in signals for name in names)]))


@dataclass(frozen=True)
class Samples:
    t: Array
    x: Array
    u: list[Array]
    probe: list[Array] | None
    breaks: list[int]
    notes: list[str]


@dataclass(frozen=True)
class Columns:
    """The chosen columns by name, each a list of text cells or an array, and each row's label in its source."""

    source: str
    data: dict[Any, Any]
    rows: Sequence[Any]

    def place(self, name: Any, k: int) -> str:
        return f"{self.source}, row {self.rows[k]}, column {name!r}"


def _names(value: Any, what: str) -> list[Any]:
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not names or value is None:
        raise InputError(f"{what} must name at least one column.")
    return names


def _spellings(name: Any) -> tuple[str, ...]:
    """A name without stray spaces, in any case, and without a unit in brackets."""
    spaced = " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").split()).strip("\ufeff\"' ")
    return spaced, spaced.casefold(), re.sub(r" ?(\[.*\]|\(.*\))$", "", spaced.casefold())


def matches(name: Any, header: Sequence[Any]) -> list[int]:
    """Positions of the name in the header, under the strictest spelling that finds it."""
    wanted, present = _spellings(name), [_spellings(title) for title in header]
    for level in range(3):
        # A unit that the user spelled out must match: "v [m/s]" is not "v [km/h]".
        if found := [k for k, title in enumerate(present) if title[level] == wanted[min(level, 1)]]:
            return found
    return []


def positions(names: Sequence[Any], header: Sequence[Any], source: str) -> dict[Any, int]:
    found = {name: matches(name, header) for name in names}
    for name, places in found.items():
        if not places:
            shown = ", ".join(f"{title!r:.30}" for title in header[:40])
            raise InputError(f"{source}: there is no column {name!r}. Found: {shown}.")
        if len(places) > 1:
            raise InputError(f"{source}: {name!r} matches columns {places[0] + 1} and {places[1] + 1}; rename one.")
        if twin := [other for other in found if other != name and found[other] == places]:
            raise InputError(f"{source}: {name!r} and {twin[0]!r} both match only column {places[0] + 1}.")
    return {name: places[0] for name, places in found.items()}


def frame_columns(frame: Any, selection: Selection) -> Columns:
    pd = require("pandas", "files", "Reading a DataFrame")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
    places = positions([name for name in selection.names if name is not None], list(frame.columns), "DataFrame")
    data: dict[Any, Any] = {}
    for name in selection.names:
        column = frame.index.to_series() if name is None else frame.iloc[:, places[name]]
        if column.dtype.kind in "Mm" and name == selection.time:
            data[name] = elapsed_seconds(column)
        elif column.dtype.kind in "biuf":
            data[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            data[name] = [str(cell) for cell in column]
    return Columns("DataFrame", data, frame.index)


def samples_from_columns(
    columns: Columns, selection: Selection, decimal: str | None = None, time_format: str | None = None
) -> Samples:
    """Parse the cells, keep the time range, and split wherever a sample is missing."""
    check.choice(decimal, "decimal", [None, ".", ","])
    values = _numeric(columns, selection.time, decimal, time_format)
    t, (start, end) = values[selection.time][:, 0], selection.time_range
    inside = np.flatnonzero((t >= start) & (t <= end))
    if len(inside) < 2:
        span = f"; its times run from {np.nanmin(t):.9g} to {np.nanmax(t):.9g}" if np.isfinite(t).any() else ""
        raise InputError(f"{columns.source} has fewer than two samples in the time range{span}.")
    rows = np.arange(0 if start == -np.inf else inside[0], len(t) if end == np.inf else inside[-1] + 1)
    for name, column in values.items():
        if (k := first_true(np.isinf(column[rows]).any(axis=1))) is not None:
            raise InputError(
                f"{columns.place(name, rows[k])}: the value is infinite. Correct it, or leave the cell empty."
            )
    timed = rows[~np.isnan(t[rows])]
    if (k := first_true(np.diff(t[timed]) <= 0)) is not None:
        now, before = t[timed[k + 1]], t[timed[k]]
        raise InputError(
            f"{columns.place(selection.time, timed[k + 1])}: time {'repeats' if now == before else 'runs backwards'} "
            f"({now:.9g} after {before:.9g}). Save time with enough digits, and separate runs in separate files."
        )
    absent = {name: np.isnan(column[rows]).any(axis=1) for name, column in values.items()}
    incomplete = np.any(list(absent.values()), axis=0)
    kept, notes = rows[~incomplete], []
    breaks = (np.flatnonzero(np.diff(kept) > 1) + 1).tolist()
    if incomplete.any():
        name = max(absent, key=lambda name: absent[name].sum())
        place = columns.place(name, rows[np.argmax(absent[name])])
        if len(kept) < 2:
            raise InputError(f"{place}: the value is missing, and fewer than two rows are complete.")
        notes.append(
            f"{place}: the value is missing. {incomplete.sum()} incomplete row(s) were dropped, which splits the "
            f"recording into {len(breaks) + 1} segment(s)."
        )

    def stack(names: list[Any]) -> Array:
        return np.hstack([values[name][kept] for name in names])

    probe = None if selection.probes is None else [stack(names) for names in selection.probes]
    return Samples(t[kept], stack(selection.states), [stack(names) for names in selection.inputs], probe, breaks, notes)


def _numeric(columns: Columns, time: Any, decimal: str | None, time_format: str | None) -> dict[Any, Array]:
    values, text = dict(columns.data), {name: cells for name, cells in columns.data.items() if isinstance(cells, list)}
    first_times = list(islice((cell for cell in text.get(time, []) if not is_missing(cell)), 3))
    if first_times and time_format not in _NUMERIC_TIMES and (time_format or not any(map(is_number, first_times))):
        values[time] = parse_times(text.pop(time), time_format, partial(columns.place, time))
    mark = decimal or decimal_mark(list(text.values()))
    for name, cells in text.items():
        values[name] = parse_numbers(cells, mark, decimal is not None, partial(columns.place, name))
    values[time] = _in_time_units(values[time], time_format, partial(columns.place, time))
    return {name: column[:, None] if column.ndim == 1 else column for name, column in values.items()}


def _in_time_units(t: Array, time_format: str | None, locate: Locate) -> Array:
    known = np.flatnonzero(np.isfinite(t))
    if len(known) < 2:
        return t
    first = t[known[0]]
    if time_format == "days":
        return (t - first) * 86400
    # Excel counts days from 1900 and MATLAB from the year 0. No clock in seconds ticks this fast at such a reading.
    is_a_date = 3e4 < first < 6e4 or 7.2e5 < first < 7.6e5
    if time_format is None and is_a_date and 0 < np.median(np.diff(t[known])) < 5e-5:
        raise InputError(
            f"{locate(known[0])}: {first:.10g} looks like a date counted in days. Pass time_format='days' to convert "
            "it to seconds, or time_format='number' to take it as it is."
        )
    return t
