"""Named columns, which is all that a file format has to yield."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError, require
from .stamps import elapsed_seconds


class Selection:
    """The columns that the user asked for. A single name stands for a list of one."""

    def __init__(self, time: Any, states: Any, inputs: Any, probes: Any, time_range: Any) -> None:
        self.time, self.states = time, _names(states, "states")
        self.inputs = [_names(entry, "inputs") for entry in ([] if inputs is None else _names(inputs, "inputs"))]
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
class Columns:
    """The chosen columns by name, each a list of text cells or an array, and each row's label in its source.

    ``restarts`` are the rows that follow a repeated header, and ``notes`` says what the reader dropped.
    """

    source: str
    data: dict[Any, Any]
    rows: Sequence[Any]
    restarts: Sequence[int] = ()
    notes: Sequence[str] = ()

    def place(self, name: Any, k: int) -> str:
        return f"{self.source}, row {self.rows[k]}, column {name!r}"


def _names(value: Any, what: str) -> list[Any]:
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not names or value is None:
        raise InputError(f"{what} must name at least one column.")
    return names


def _spellings(name: Any) -> tuple[str, ...]:
    """A name without stray spaces, in any case, without a logger's leading # or %, and without a unit in brackets."""
    spaced = " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").split()).strip("\ufeff\"' ")
    bare = spaced.casefold().lstrip("#%/ ") or spaced
    return spaced, spaced.casefold(), bare, re.sub(r" ?(\[.*\]|\(.*\))$", "", bare)


def matches(name: Any, header: Sequence[Any]) -> list[int]:
    """Positions of the name in the header, under the strictest spelling that finds it."""
    wanted, present = _spellings(name), [_spellings(title) for title in header]
    for level in range(4):
        # A unit that the user spelled out must match: "v [m/s]" is not "v [km/h]".
        if found := [k for k, title in enumerate(present) if title[level] == wanted[min(level, 2)]]:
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


def frame_columns(frame: Any, names: Sequence[Any], source: str) -> Columns:
    """``names[0]`` is the time, and None is the index."""
    pd = require("pandas", "files", "Reading a DataFrame")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
    places = positions([name for name in names if name is not None], list(frame.columns), source)
    data: dict[Any, Any] = {}
    for name in names:
        column = frame.index.to_series() if name is None else frame.iloc[:, places[name]]
        if column.dtype.kind in "Mm" and name == names[0]:
            data[name] = elapsed_seconds(column)
        elif column.dtype.kind in "iu" and name == names[0] and not column.hasnans:
            data[name] = column.to_numpy(dtype=np.int64)  # a float would lose the last digits of a nanosecond stamp
        elif column.dtype.kind in "biuf":
            data[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            data[name] = [str(cell) for cell in column]
    return Columns(source, data, frame.index)
