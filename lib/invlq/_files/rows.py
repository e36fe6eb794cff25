"""Rows of text cells, from a text file or a spreadsheet: which is the header, and which are data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from .._base.errors import InputError
from .._columns.cells import Typed, is_missing, is_number
from .._columns.columns import Columns
from .._columns.names import matches, positions
from .instruments import channel_clocks, with_stated_time

HEADER_WITHIN = 200  # rows
_MOST_UNIT_ROWS = 3  # beyond those, text below a header is more likely a bad cell
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_SEGMENT_HEADER = ("Channels", "Notes")  # first cells of the block that LabVIEW writes before each segment
Rows = Iterable[tuple[int, list[str]]]  # each with its number in the file


def header_score(names: Sequence[Any], cells: Sequence[str]) -> tuple[int, int]:
    """How many of the names a row holds, and how many titles."""
    titles = sum(bool(cell.strip()) and not is_number(cell) for cell in cells)
    return (sum(bool(matches(name, cells)) for name in names) if titles else 0), titles


def table_columns(rows: Rows, head: list[list[str]], header_line: int, names: Sequence[Any], source: str) -> Columns:
    """The named columns of the rows below a header. ``head`` is the file's first rows, to just below that header."""
    header = head[header_line - 1]
    where = f"{source}, row {header_line}"
    titles, other_clocks = channel_clocks(names, header, where)
    places = positions(names, titles, where)
    width = max(k for k, title in enumerate(header) if title.strip()) + 1
    lines: list[int] = []
    lengths, table, restarts = [], [], []
    for line, row, is_restart in data_rows(rows, header, list(places.values()), source):
        if "".join(row[len(header) :]).strip():
            raise InputError(
                f"{source}, row {line}: it has {len(row)} cells, but the header has {len(header)}. "
                "Look for a stray separator, or decimal commas in a comma-separated file."
            )
        for k in other_clocks:
            if k < len(row) and row[k].strip() and row[k] != row[places[names[0]]]:
                raise InputError(f"{source}, row {line}: these channels have different times. Read them apart.")
        if is_restart:
            restarts.append(len(lines))
        lines.append(line)
        lengths.append(min(len(row), width))
        table.append([row[k] if k < len(row) else "" for k in places.values()])
    if not lines:
        raise InputError(f"{source} has no rows of data below its header in row {header_line}.")
    usual = Counter(lengths).most_common(1)[0][0]
    notes = []
    for line, length in zip(lines[:-1], lengths):
        if length < usual:
            raise InputError(
                f"{source}, row {line}: it has {length} cell(s) where others have {usual}. Repair or delete it."
            )
    if lengths[-1] < usual:
        notes.append(f"{source}, row {lines.pop()}: the last row is cut short, and was dropped.")
        table.pop()
    data = {name: list(cells) for name, cells in zip(places, zip(*table))}
    return with_stated_time(Columns(source, data, lines, restarts, notes), head, header_line, places)


def data_rows(
    rows: Rows, header: list[str], places: Sequence[int], source: str
) -> Iterator[tuple[int, list[str], bool]]:
    """The rows that hold samples, and for each whether it is the first below a repeated header."""
    titles = _titles(header)
    unit_rows_left = _MOST_UNIT_ROWS
    is_restart = False
    block_start = 0
    for line, row in rows:
        if not "".join(row).strip():
            continue
        first = row[0].strip().lstrip("#% ")
        if first == titles[0] and _titles(row) == titles:
            unit_rows_left = _MOST_UNIT_ROWS
            is_restart = True
            block_start = 0
        elif block_start or (first in _SEGMENT_HEADER and titles[0] == "X_Value"):
            if first == titles[0]:
                raise InputError(
                    f"{source}, row {line}: this segment has other channels than the first. Save it apart."
                )
            block_start = block_start or line
        elif _is_comment(row[0]):
            continue
        elif unit_rows_left and _is_units([row[k] for k in places if k < len(row)]):
            unit_rows_left -= 1
        else:
            yield line, row, is_restart
            unit_rows_left = 0
            is_restart = False
    if block_start:
        raise InputError(f"{source}, row {block_start}: this segment has no row of channel names. Repair or delete it.")


def _titles(row: Sequence[str]) -> list[str]:
    return [row[0].strip().lstrip("#% "), *(cell.strip() for cell in row[1:] if cell.strip())]


def _is_comment(first_cell: str) -> bool:
    """A row of data may start with a spreadsheet's #N/A or #DIV/0!."""
    return first_cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first_cell)


def _is_units(cells: Sequence[str]) -> bool:
    """No cell starts like a number or a date, other than the unit 1 and units such as 1/s."""
    if any(isinstance(cell, Typed) and cell != "1" for cell in cells):
        return False
    texts = [cell.strip() for cell in cells if not is_missing(cell)]
    is_data = [is_number(text) or (text[0].isdigit() and not text.startswith("1/s")) for text in texts if text != "1"]
    return bool(is_data) and not any(is_data)
