"""Find the named columns in a CSV or TSV file."""

import csv
import gzip
import io
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from .._base.errors import InputError
from .._columns.columns import Columns
from .limits import Budget, reading
from .rows import HEADER_WITHIN, header_score, table_columns

# A log is nearly all digits, so a guess among more code pages is seldom right.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_ANOTHER = "for another code page pass encoding=, such as 'cp1251' or 'cp932'"
_DELIMITERS = ",;\t| "
_GZIP = b"\x1f\x8b"
_PIECE = 2**18  # bytes unpacked between checks of the budget
HEAD = 2**20  # characters in which the header is looked for


def settled_encoding(path: Path, encoding: str | None) -> str:
    """The given encoding, or else that of the file. Either way, the file is checked to be within the limit."""
    budget = Budget(path)
    sample = b""  # the first lines, or the first that are not plain ASCII
    with reading(path, "a gzipped file"), opened(path) as file:
        while piece := file.read(_PIECE) + file.readline(_PIECE):
            budget.spend(len(piece))
            if not sample or (sample.isascii() and not piece.isascii()):
                sample = piece
    if encoding:
        return encoding
    if len(sample) > _PIECE:
        sample += bytes(-len(sample) % 4)  # the rest of a line feed in UTF-16 or UTF-32
    # The library finds rows of digits untidy in any encoding, so its own ranking and its threshold are no guide.
    matches = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    if not matches:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or the Western code page of Windows; {_ANOTHER}.")
    return max(matches, key=lambda match: _plain_share(str(match))).encoding


def _plain_share(text: str) -> float:
    """The share of ASCII, of which a log is nearly all. A wrong decoding turns it into other letters, or adds NULs."""
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / (len(text) or 1)


def opened(path: Path, encoding: str | None = None) -> Any:
    """The file, unpacked if it is gzipped: as text with plain line feeds, or as bytes without an encoding."""
    with path.open("rb") as file:
        is_packed = file.read(len(_GZIP)) == _GZIP
    return (gzip.open if is_packed else open)(path, "rt" if encoding else "rb", encoding=encoding)


def read_text(path: Path, names: Sequence[Any], encoding: str) -> Columns:
    with reading(path, f"{encoding} ({_ANOTHER})"), opened(path, encoding) as file:
        text = file.read().rstrip("\x1a\x00")
    delimiter, header_line, head = find_header(text[:HEAD], names, path)
    header = head[header_line - 1]
    may_be_garbled = header_score(names, header)[0] < len(names) and not "".join(header).isascii()
    source = f"{path} (read as {encoding}; {_ANOTHER})" if may_be_garbled else str(path)
    return table_columns(text_rows(text, delimiter, header_line, path), head, header_line, names, source)


def find_header(text: str, names: Sequence[Any], path: Path) -> tuple[str, int, list[list[str]]]:
    """The delimiter, the number of the row that has most of the names, and the rows to just below it."""
    best = None
    best_score = (-1, False, 0)
    lines = list(islice(io.StringIO(text.lstrip("\ufeff")), HEADER_WITHIN + 1))
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        for delimiter in _DELIMITERS:
            found, titles = header_score(names, _cells(line, delimiter))
            if titles and (score := (found, delimiter != " ", titles)) > best_score:
                best = (delimiter, number, [_cells(each, delimiter) for each in lines[: number + 1]])
                best_score = score
        if best_score[:2] == (len(names), True):
            break
    if best is None:
        raise InputError(f"{path} has no header: none of its first {HEADER_WITHIN} rows holds column names.")
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line.lstrip("#%").rstrip("\n")], delimiter), [])
    except csv.Error:
        return []


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def text_rows(text: str, delimiter: str, header_line: int, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows below the header."""
    reader = _reader(islice(io.StringIO(text), header_line, None), delimiter)
    line = header_line + 1
    try:
        for row in reader:
            following = header_line + reader.line_num + 1
            if following > line + 1 and any(
                cell.count("\n") and cell.count(delimiter) >= max(len(row), 3) for cell in row
            ):
                raise csv.Error("a quoted cell runs on into the rows below")
            yield line, row
            line = following
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. Look for a quotation mark that is not closed.") from None
