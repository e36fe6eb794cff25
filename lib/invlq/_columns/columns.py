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
    """The columns that the user asked for. A single name stands for a list of one.

    ``time`` is None for a log without one. ``names`` lists each chosen column once.
    """

    def __init__(self, time: Any, states: Any, inputs: Any, probes: Any, reference: Any) -> None:
        self.time, self.states = time, _names(states, "states")
        self.inputs = [] if inputs is None else [_names(entry, "inputs") for entry in _names(inputs, "inputs")]
        self.probes = []
        if probes is not None:
            entries = check.per_player(_names(probes, "probes"), "probes", len(self.inputs))
            self.probes = [_names(entry, "probes") for entry in entries]
        self.reference = [] if reference is None else _names(reference, "reference")
        signals = [[time], self.states, *self.inputs, *self.probes, self.reference]
        self.names = list(dict.fromkeys(name for names in signals for name in names if name is not None))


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
    """Only a reference may have None among them, for a reference of zero."""
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not names or (what != "reference" and any(name is None for name in names)):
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


def frame_columns(frame: Any, selection: Selection, source: str, time_in_index: bool = False) -> Columns:
    """With ``time_in_index``, the index is the column None."""
    pd = require("pandas", "files", "Reading a DataFrame")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
    chosen = {name: frame.iloc[:, k] for name, k in positions(selection.names, list(frame.columns), source).items()}
    if time_in_index:
        chosen[None] = frame.index.to_series()
    data: dict[Any, Any] = {}
    for name, column in chosen.items():
        if column.dtype.kind in "Mm" and name == selection.time:
            data[name] = elapsed_seconds(column)
        elif column.dtype.kind in "iu" and name == selection.time and not column.hasnans:
            data[name] = column.to_numpy(dtype=np.int64)  # a float would lose the last digits of a nanosecond stamp
        elif column.dtype.kind in "biuf":
            data[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            data[name] = [str(cell) for cell in column]
    return Columns(source, data, frame.index)
