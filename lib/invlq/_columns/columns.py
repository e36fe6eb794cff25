"""Named columns, which is all that a file format has to yield."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError, require
from .cells import cell_of
from .names import positions
from .stamps import elapsed_seconds


class Selection:
    """The columns that the user asked for. A single name stands for a list of one.

    ``time`` is None for a log without one. For a stamp in several columns, ``stamp`` lists them, and ``time`` names
    what they are joined into. ``names`` lists each chosen column once.
    """

    def __init__(self, time: Any, states: Any, inputs: Any, probes: Any, reference: Any) -> None:
        clock = _names(time, "time") if isinstance(time, list) else [time]
        self.stamp: list[Any] = clock if len(clock) > 1 else []
        self.time: Any = " + ".join(map(str, clock)) if self.stamp else clock[0]
        self.states = _names(states, "states")
        self.inputs = [] if inputs is None else [_names(entry, "inputs") for entry in _names(inputs, "inputs")]
        self.probes = []
        if probes is not None:
            entries = check.per_player(_names(probes, "probes"), "probes", len(self.inputs))
            self.probes = [_names(entry, "probes") for entry in entries]
        self.reference = [] if reference is None else _names(reference, "reference")
        signals = [clock, self.states, *self.inputs, *self.probes, self.reference]
        if len(set(self.stamp)) < len(self.stamp) or any(name in self.stamp for names in signals[1:] for name in names):
            raise InputError(
                f"The columns {self.stamp} of the time stamp must differ from each other and from the rest."
            )
        self.names = list(dict.fromkeys(name for names in signals for name in names if name is not None))


@dataclass(frozen=True)
class Columns:
    """The chosen columns by name, each a list of text cells or an array, and each row's label in its source.

    ``restarts`` are the rows that follow a repeated header, and ``notes`` says what the reader dropped. ``step``
    is the time between rows, if the file states it, and ``counts`` whether it calls its time column a count of samples.
    """

    source: str
    data: dict[Any, Any]
    rows: Sequence[Any]
    restarts: Sequence[int] = ()
    notes: Sequence[str] = ()
    step: float | None = None
    counts: bool = False

    def place(self, name: Any, k: int) -> str:
        return f"{self.source}, row {self.rows[k]}, column {name!r}"


def _names(value: Any, what: str) -> list[Any]:
    """The checked names of columns. Only a reference may have None among them, for a reference of zero."""
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not names or (what != "reference" and any(name is None for name in names)):
        raise InputError(f"{what} must name at least one column.")
    return names


def frame_columns(frame: Any, selection: Selection, source: str, time_in_index: bool = False) -> Columns:
    """A named index counts as a column. With ``time_in_index``, the index is also the column None."""
    pd = require("pandas", "files", "Reading a DataFrame")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = frame.reset_index(levels) if levels else frame
    chosen = {name: table.iloc[:, k] for name, k in positions(selection.names, list(table.columns), source).items()}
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
            data[name] = [cell_of(value) for value in column]
    return Columns(source, data, frame.index)
