"""From named columns, wherever they were read, to the arrays of a recording."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.clock import rounding_of, seam_width
from .._base.errors import InputError
from .._base.linalg import Array, first_true
from .cells import decimal_mark, is_missing, is_number, parse_numbers, whole_numbers
from .columns import Columns, Selection
from .rates import at_one_rate, blank_rows
from .stamps import days_of_cells, in_seconds, joined, parse_times


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_recording` that say how columns become samples."""

    hold: bool
    max_gap: float | None
    time_range: Any
    decimal: str | None
    time_format: str | None
    time_unit: str | None
    dt: float | None

    def __post_init__(self) -> None:
        check.choice(self.decimal, "decimal", [None, ".", ","])
        if self.time_format is not None and "%" not in str(self.time_format):
            raise InputError(
                f"time_format must be a format such as '%d/%m/%Y %H:%M:%S'; got {self.time_format!r}. "
                "For times that are numbers, pass time_unit, such as 'days' or 's'."
            )


def samples_from_columns(
    columns: Columns, selection: Selection, options: ReadOptions, notes: list[str]
) -> dict[str, Any]:
    """The arguments of a `Recording`. It uses up ``columns.data``, so that a long log is not held twice."""
    if selection.stamp:
        parts = [columns.data.pop(name) for name in selection.stamp]
        locate = partial(columns.place, selection.time)
        columns.data[selection.time] = parse_times(joined(parts), options.time_format, locate)
        options = replace(options, time_unit="s")
    t, values = _numeric(columns, selection.time, options, notes)
    restarts = _continue_clock(t, columns, notes) if options.dt is None else _skipped_rows(columns, notes)
    rows = _rows_in_range(t, options.time_range, columns.source)
    for name, column in [(selection.time, t[:, None]), *values.items()]:
        if (k := first_true(np.isinf(column).any(axis=1)[rows])) is not None:
            raise InputError(
                f"{columns.place(name, rows[k])}: the value is infinite. Correct it, or leave the cell empty."
            )
    rows = _without_repeats(t, values, rows, columns, selection.time, notes)
    inputs = [name for names in [*selection.inputs, *selection.probes] for name in names]
    rows = at_one_rate(t, values, rows, inputs, options.hold, notes)
    complete = _complete_rows(t, values, rows, columns, selection.time, notes)
    kept = rows[complete]
    breaks = {
        *(np.flatnonzero(np.diff(np.flatnonzero(complete)) > 1) + 1).tolist(),
        *np.searchsorted(kept, restarts).tolist(),
    }
    values[selection.time] = t[:, None]
    chosen = slice(None) if len(kept) == len(t) else kept

    def stack(names: list[Any]) -> Array:
        parts = [np.zeros((len(kept), 1)) if name is None else values[name][chosen] for name in names]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    return {
        "t": t[chosen],
        "x": stack(selection.states),
        "u": [stack(names) for names in selection.inputs],
        "probe": [stack(names) for names in selection.probes] or None,
        "reference": stack(selection.reference) if selection.reference else None,
        "breaks": sorted(breaks - {0, len(kept)}),
    }


def _numeric(columns: Columns, time: Any, options: ReadOptions, notes: list[str]) -> tuple[Array, dict[Any, Array]]:
    """The times, and the other columns as matrices. Both are copies."""
    data = columns.data
    locate = partial(columns.place, time)
    time_format = options.time_format
    unit = options.time_unit
    if (time in data) == (options.dt is not None):
        raise InputError("Give either the name of the time column, or time=None and the step dt between rows.")
    if options.dt is not None:
        data[time] = np.arange(len(columns.rows)) * check.positive(options.dt, "dt")
        unit = unit or "s"
    if isinstance(data[time], list) and (days := days_of_cells(data[time])) is not None:
        data[time] = days
        unit = "days"
    if isinstance(data[time], list):
        first = list(islice((cell for cell in data[time] if not is_missing(cell)), 3))
        if first and (time_format or not any(map(is_number, first))):
            data[time] = parse_times(data[time], time_format, locate)
            unit = "s"
        else:
            data[time] = whole_numbers(data[time])
    text = [name for name, cells in data.items() if isinstance(cells, list)]
    mark = options.decimal or decimal_mark([data[name] for name in text])
    for name in text:
        data[name] = parse_numbers(data[name], mark, options.decimal is not None, partial(columns.place, name))
    t = in_seconds(data.pop(time), unit, locate, notes)
    if unit is None:
        t = _at_stated_step(t, columns, time, notes)
    return t, {name: np.array(data.pop(name), dtype=float).reshape(len(t), -1) for name in list(data)}


def _at_stated_step(t: Array, columns: Columns, time: Any, notes: list[str]) -> Array:
    """A time column may be blank, or hold sample numbers, while the step stands elsewhere in the file."""
    if np.isnan(t).all() and columns.step:
        # Each of LabVIEW's segments has a clock of its own.
        return np.concatenate([np.arange(len(part)) for part in np.split(t, list(columns.restarts))]) * columns.step
    known = t[np.isfinite(t)]
    if len(known) < 2 or np.any(known % 1) or np.median(np.diff(known)) != 1 or columns.step == 1:
        return t
    if columns.step:
        notes.append(
            f"{columns.source}: column {time!r} counts samples, so it was multiplied by the step that the file states, "
            f"{columns.step:g}. Pass time_unit='s' to take it as it is."
        )
        return t * columns.step
    if columns.counts:
        notes.append(
            f"{columns.source}: column {time!r} seems to count samples, and was taken for seconds. Pass time=None and "
            "the step as dt=, or time_unit='s' to confirm it."
        )
    return t


def _skipped_rows(columns: Columns, notes: list[str]) -> list[int]:
    """The rows that follow a blank row or a repeated header. Without times, those may hide lost samples."""
    if not isinstance(columns.rows, list) or len(columns.rows) < 2:
        return []
    skips = np.flatnonzero(np.diff(columns.rows) > np.median(np.diff(columns.rows))) + 1
    if len(skips):
        notes.append(
            f"{columns.source}, row {columns.rows[skips[0]]}: rows without samples come before it, and no time says "
            f"how long they lasted. The recording was split at {len(skips)} such place(s)."
        )
    return skips.tolist()


def _continue_clock(t: Array, columns: Columns, notes: list[str]) -> list[int]:
    """Move time on past the segment before, where it starts again below a repeated header. Returns those rows."""
    restarts = [k for k in columns.restarts if 0 < k < len(t) and t[k] <= t[k - 1]]
    for k in restarts:
        t[k:] += t[k - 1] - t[k] + np.nanmedian(np.abs(np.diff(t[: k + 1])))
    if restarts:
        notes.append(
            f"{columns.source}, row {columns.rows[restarts[0]]}: time starts again. The {len(restarts) + 1} runs were "
            "laid end to end, as separate segments."
        )
    return restarts


def _rows_in_range(t: Array, time_range: Any, source: str) -> Array:
    if time_range is not None and not (check.is_sequence(time_range) and len(time_range) == 2):
        raise InputError(f"time_range must be (start, end), either of which may be None; got {time_range!r}.")
    start, end = (
        limit if given is None or given == limit else check.matrix(given, "time_range", 1, 1).item()
        for given, limit in zip((None, None) if time_range is None else time_range, (-np.inf, np.inf))
    )
    inside = np.flatnonzero((t >= start) & (t <= end))
    if len(inside) < 2:
        known = t[~np.isnan(t)]
        span = f"; its times run from {check.stamp(known.min())} to {check.stamp(known.max())}" if len(known) else ""
        raise InputError(f"{source} has fewer than two samples in the time range{span}.")
    return np.arange(0 if start == -np.inf else inside[0], len(t) if end == np.inf else inside[-1] + 1)


def _without_repeats(
    t: Array, values: dict[Any, Array], rows: Array, columns: Columns, time: Any, notes: list[str]
) -> Array:
    """Merge rows of one time whose values do not conflict. Any other time must come after the one before it."""
    timed = rows[~np.isnan(t[rows])]
    steps = np.diff(t[timed])
    width = seam_width(t[timed])
    close = np.flatnonzero(steps <= width)
    if not len(close):
        return rows
    rounding = {name: rounding_of(M[rows]) for name, M in values.items()}
    merged = []
    for step, earlier, later in zip(steps[close], timed[close], timed[close + 1]):
        conflicts = (np.any(np.abs(M[later] - M[earlier]) > rounding[name]) for name, M in values.items())
        if step >= -width and not any(conflicts):
            for M in values.values():
                M[later] = np.fmax(M[later], M[earlier])
            merged.append(earlier)
        elif step <= 0:
            raise InputError(
                f"{columns.place(time, later)}: time {'runs backwards' if step < -width else 'repeats'} "
                f"({check.stamp(t[later])} after {check.stamp(t[earlier])}). Save time with enough digits, and "
                "separate runs in separate files."
            )
    if not merged:
        return rows
    notes.append(
        f"{columns.place(time, merged[0])}: this time is written twice, with no conflict. "
        f"{len(merged)} repeated row(s) were merged with the next."
    )
    return np.setdiff1d(rows, merged)


def _complete_rows(
    t: Array, values: dict[Any, Array], rows: Array, columns: Columns, time: Any, notes: list[str]
) -> Array:
    absent = {name: blank_rows(column)[rows] for name, column in [(time, t[:, None]), *values.items()]}
    complete = ~np.any(list(absent.values()), axis=0)
    if not complete.all():
        name = max(absent, key=lambda name: absent[name].sum())
        place = columns.place(name, rows[np.argmax(absent[name])])
        if complete.sum() < 2:
            raise InputError(
                f"{place}: the value is missing, and fewer than two rows are complete. If it is a formula, save the "
                "file from a spreadsheet program, which stores its result."
            )
        notes.append(
            f"{place}: the value is missing. {np.sum(~complete)} incomplete row(s) were dropped, which splits the "
            f"recording into {np.sum(np.diff(np.flatnonzero(complete)) > 1) + 1} segment(s)."
        )
    return complete
