"""What LabVIEW and oscilloscopes say about time, outside the time column."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._base.errors import InputError
from .._columns.cells import is_missing
from .._columns.columns import Columns
from .._columns.names import matches, position

_STEP = re.compile(r"(delta_x|x? ?inc(rement)?|sampl(e|ing) ?(interval|period))( ?[\[(]s[\])])?:?", re.IGNORECASE)
_COUNT = re.compile(r"(sample|samples|sequence|index|point|frame)([ _]?(no\.?|number|index|#))?", re.IGNORECASE)
_PLAIN = re.compile(r"\+?\d+([.,]\d*)?([eE][+-]?\d{1,2})?")
_CLOCK = "X_Value"


def with_stated_time(columns: Columns, head: Sequence[Sequence[str]], line: int, places: dict[Any, int]) -> Columns:
    """``head`` is the first rows, with the header in ``line``. A step follows its label, or stands below it."""
    header = head[line - 1]
    below = head[line] if line < len(head) else []
    stated = [below[k] for k, title in enumerate(header[: len(below)]) if _STEP.fullmatch(title.strip())]
    for row in head[: line - 1]:
        for k, label in enumerate(row[:-1]):
            if _STEP.fullmatch(label.strip()):
                stated = _labview_steps(row, header, places) if label == "Delta_X" else [row[k + 1]]
    steps = {float(cell.replace(",", ".")) for cell in stated if _PLAIN.fullmatch(cell.strip())} - {0.0}
    first = next(iter(places.values()))
    if len(steps) > 1 and all(map(is_missing, map(str, next(iter(columns.data.values()))))):
        raise InputError(f"{columns.source}: these channels have different steps, {sorted(steps)}. Read them apart.")
    counts = any(_COUNT.fullmatch(row[first].strip()) for row in (header, below) if first < len(row))
    return replace(columns, step=steps.pop() if len(steps) == 1 else None, counts=counts)


def _labview_steps(row: Sequence[str], header: Sequence[str], places: dict[Any, int]) -> list[str]:
    return [row[k] for k in places.values() if k < len(row) and header[k].strip() != _CLOCK]


def channel_clocks(names: Sequence[Any], header: Sequence[str], source: str) -> tuple[list[str], list[int]]:
    """LabVIEW may write an X column before each channel. Keep that title only on the first chosen channel's.

    Gives the titles, and the X columns of the other chosen channels, which must agree with it.
    """
    clocks = [k for k, title in enumerate(header) if title.strip() == _CLOCK]
    if len(clocks) < 2 or len(names) < 2 or matches(names[0], header) != clocks:
        return list(header), []
    channels = [position(name, header, source) for name in names[1:]]
    own = [max((k for k in clocks if k <= channel), default=clocks[0]) for channel in channels]
    return [title if k == own[0] or k not in clocks else "" for k, title in enumerate(header)], own[1:]
