"""Let NumPy parse a text file whose body is regular. Anything else is left to the reader that can name a bad cell."""

from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .._base.linalg import Array
from .._columns.cells import decimal_mark, is_number
from .._columns.columns import Columns, Selection
from .._columns.names import positions
from .instruments import with_stated_time
from .rows import data_rows
from .text_file import HEAD, find_header, opened, text_rows

_PIECE = 2**19  # characters parsed at a time
_SAMPLE_ROWS = 50  # they only pick the parser; a later row that differs sends the file to the other one
_LONG_NUMBER = 16  # digits, from which a float loses some


def read_regular_text(
    path: Path, selection: Selection, encoding: str, decimal: str | None, time_format: str | None
) -> Columns | None:
    """Gives the numbers that `read_text` would lead to, or None."""
    if selection.stamp:
        return None
    try:
        with opened(path, encoding) as file:
            layout = _Layout(file.read(HEAD) + file.readline(), selection, decimal, time_format, path)
            file.seek(0)
            return layout.parsed(file)
    except (ValueError, LookupError):
        return None


class _Layout:
    """What the first rows say about all of them. Raises ValueError for whatever is not regular."""

    def __init__(
        self, text: str, selection: Selection, decimal: str | None, time_format: str | None, path: Path
    ) -> None:
        self._delimiter, header_line, self._head = find_header(text, selection.names, path)
        header = self._head[header_line - 1]
        self._header_line = header_line
        self._source = str(path)
        self._places = positions(selection.names, header, str(path))
        places = list(self._places.values())
        sample = list(
            islice(data_rows(text_rows(text, self._delimiter, header_line, path), header, places, ""), _SAMPLE_ROWS)
        )
        rows = [row for _, row, _ in sample]
        if not rows or {len(row) for row in rows} != {len(rows[0])} or len(rows[0]) <= max(places):
            raise ValueError("the first rows are ragged")
        if "".join(cell for row in rows for cell in row[len(header) :]).strip():
            raise ValueError("the rows are longer than the header")
        self._first_line = sample[0][0]
        self._beyond_header = range(len(header), len(rows[0]))
        # Stamps stay text, and columns that nobody asked for are cut to one character.
        kinds = ["f8" if k in places else "U1" for k in range(len(rows[0]))]
        if selection.time is not None:
            stamp = rows[0][places[0]].strip()
            if not is_number(stamp) or time_format is not None:
                kinds[places[0]] = "O"
            elif stamp.isdigit() and len(stamp) >= _LONG_NUMBER:
                kinds[places[0]] = "i8"
        self._dtype = np.dtype([(str(k), kind) for k, kind in enumerate(kinds)])
        numbers = [[row[k] for row in rows] for k in places if kinds[k] != "O"]
        self._decimal = decimal or decimal_mark(numbers)
        if self._decimal is None or self._decimal == self._delimiter:
            raise ValueError("the decimal mark is in doubt")

    def parsed(self, file: Any) -> Columns:
        pieces: list[Any] = []
        lines_read = 0
        for _ in range(self._first_line - 1):
            file.readline()
        while text := file.read(_PIECE) + file.readline():
            lines = self._lines(text)
            if lines_read != sum(len(piece) for piece in pieces):
                raise ValueError("blank rows would put the row numbers out")
            lines_read += text.count("\n")
            if lines:
                pieces.append(self._table(lines))
        data = {name: np.concatenate([piece[str(k)] for piece in pieces]) for name, k in self._places.items()}
        data = {name: column.tolist() if column.dtype.hasobject else column for name, column in data.items()}
        columns = Columns(self._source, data, range(self._first_line, self._first_line + sum(map(len, pieces))))
        return with_stated_time(columns, self._head, self._header_line, self._places)

    def _lines(self, text: str) -> list[str]:
        if self._decimal == ",":
            if "." in text:
                raise ValueError("a point could group thousands")
            text = text.replace(",", ".")
        if "#" in text:
            raise ValueError("there may be comments")
        return text.rstrip("\n").split("\n") if text.strip("\n") else []

    def _table(self, lines: list[str]) -> Array:
        delimiter = None if self._delimiter == " " else self._delimiter
        load = partial(np.loadtxt, dtype=self._dtype, delimiter=delimiter, comments=None, quotechar='"', ndmin=1)
        try:
            table: Any = load(lines)
        except ValueError:
            if delimiter is None or self._beyond_header:
                raise
            table = load([_with_nan(line, delimiter) for line in lines])
        if len(table) != len(lines) or any((table[str(k)] != "").any() for k in self._beyond_header):
            raise ValueError("some rows are blank or too long")
        return table


def _with_nan(line: str, delimiter: str) -> str:
    """Spell out the empty cells."""
    cells = line.split(delimiter)
    if '"' in line or not any(cells):
        return line
    return delimiter.join(cell or "nan" for cell in cells)
