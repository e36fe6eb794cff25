"""Find the named columns in a CSV or TSV file."""

import codecs
import csv
import gzip
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._columns.columns import Columns
from .limits import Budget, reading
from .rows import HEADER_WITHIN, header_score, table_columns

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Numbers read the same in all of these, so any that spells the requested names will do.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "big5")
_DELIMITERS = ",;\t| "
_GZIP = b"\x1f\x8b"
_PIECE = 2**22  # bytes unpacked between checks of the budget


def read_text(path: Path, names: Sequence[Any], encoding: str | None) -> Columns:
    with open_unpacked(path) as file:
        text, delimiter, header_line, head = find_header(file.read(), names, encoding, path)
    return table_columns(text_rows(text, delimiter, header_line, path), head, header_line, names, str(path))


def open_unpacked(path: Path) -> Any:
    """The file's bytes. A gzipped file is first unpacked to nowhere, to check its size and its checksum."""
    with path.open("rb") as file:
        if file.read(2) != _GZIP:
            Budget(path).spend(path.stat().st_size)
            return path.open("rb")
    budget = Budget(path)
    with reading(path, "a gzipped file"), gzip.open(path) as packed:
        while piece := packed.read(_PIECE):
            budget.spend(len(piece))
    return gzip.open(path)


def _decodings(raw: bytes, encoding: str | None, path: Path) -> Iterator[str]:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    if certain := encoding or marked:
        try:
            yield raw.decode(certain)
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{path} cannot be read as {certain}: {error}. Pass the right encoding.") from None
        return
    for name in ("utf-8", *_CODE_PAGES, "latin-1"):
        with suppress(UnicodeError):
            yield raw.decode(name)
            if name == "utf-8":
                return


def find_header(
    raw: bytes, names: Sequence[Any], encoding: str | None, path: Path
) -> tuple[str, str, int, list[list[str]]]:
    """The text, the delimiter, the number of the row that has most of the names, and the rows to just below it."""
    best = None
    best_score = (-1, False, 0)
    for decoded in _decodings(raw, encoding, path):
        text = decoded.lstrip("\ufeff").rstrip("\x1a\x00")
        lines = list(islice(io.StringIO(text[: 2**20], newline=None), HEADER_WITHIN + 1))
        for number, line in enumerate(lines[:HEADER_WITHIN], 1):
            for delimiter in _DELIMITERS:
                found, titles = header_score(names, _cells(line, delimiter))
                if titles and (score := (found, delimiter != " ", titles)) > best_score:
                    head = [_cells(each, delimiter) for each in lines[: number + 1]]
                    best = (text, delimiter, number, head)
                    best_score = score
            if best and best_score[:2] == (len(names), True):
                return best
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
    reader = _reader(islice(io.StringIO(text, newline=None), header_line, None), delimiter)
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
