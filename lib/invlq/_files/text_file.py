"""Find the named columns in a CSV or TSV file."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from .._base.errors import InputError, warn_about_data
from .._signals.cells import is_missing, is_number
from .._signals.columns import Columns, matches, positions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Numbers read the same in all of these, so any that spells the requested names will do.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "big5")
_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200
_MOST_UNIT_ROWS = 3
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def read_text(path: Path, names: Sequence[Any], encoding: str | None) -> Columns:
    """``names[0]`` is the time column."""
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a spreadsheet or an archive; save it as CSV.")
    text, delimiter, header_line, header = _find_header(raw, names, encoding, path)
    places = positions(names, header, f"{path}, row {header_line}")
    width = max(k for k, title in enumerate(header) if title.strip()) + 1
    lines: list[int] = []
    lengths, table, unit_rows = [], [], 0
    for line, row in _rows(text, delimiter, header_line, path):
        cells = [row[k] if k < len(row) else "" for k in places.values()]
        if not lines and unit_rows < _MOST_UNIT_ROWS and _is_units(cells):
            unit_rows += 1
            continue
        if "".join(row[len(header) :]).strip():
            raise InputError(
                f"{path}, row {line}: it has {len(row)} cells, but the header has {len(header)}. "
                "Look for a stray separator, or decimal commas in a comma-separated file."
            )
        lines.append(line)
        lengths.append(min(len(row), width))
        table.append(cells)
    if not lines:
        raise InputError(f"{path} has no rows of data below its header in row {header_line}.")
    usual = Counter(lengths).most_common(1)[0][0]
    for line, length in zip(lines[:-1], lengths):
        if length < usual:
            raise InputError(
                f"{path}, row {line}: it has {length} cell(s) where others have {usual}. Repair or delete it."
            )
    if lengths[-1] < usual:
        warn_about_data([f"{path}, row {lines.pop()}: the last row is cut short, and was dropped."])
        table.pop()
    return Columns(str(path), {name: list(cells) for name, cells in zip(places, zip(*table))}, lines)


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


def _find_header(raw: bytes, names: Sequence[Any], encoding: str | None, path: Path) -> tuple[str, str, int, list[str]]:
    """The text, the delimiter, and the number and cells of the row that has most of the names."""
    best, best_score = None, (-1, False, 0)
    for decoded in _decodings(raw, encoding, path):
        text = decoded.lstrip("\ufeff").rstrip("\x1a\x00")
        for number, line in enumerate(islice(io.StringIO(text[: 2**20], newline=None), _HEADER_WITHIN), 1):
            for delimiter in _DELIMITERS:
                with suppress(csv.Error):
                    cells: list[str] = next(_reader([line.lstrip("#%").rstrip("\n")], delimiter), [])
                    titles = [cell for cell in cells if cell.strip() and not is_number(cell)]
                    score = sum(bool(matches(name, cells)) for name in names), delimiter != " ", len(titles)
                    if titles and score > best_score:
                        best, best_score = (text, delimiter, number, cells), score
            if best and best_score[:2] == (len(names), True):
                return best
    if best is None:
        raise InputError(f"{path} has no header: none of its first {_HEADER_WITHIN} rows holds column names.")
    return best


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, delimiter: str, header_line: int, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows below the header, without blank rows and comments."""
    reader, line = _reader(islice(io.StringIO(text, newline=None), header_line, None), delimiter), header_line + 1
    try:
        for row in reader:
            following = header_line + reader.line_num + 1
            if following > line + 1 and any(
                cell.count("\n") and cell.count(delimiter) >= max(len(row), 3) for cell in row
            ):
                raise csv.Error("a quoted cell runs on into the rows below")
            if "".join(row).strip() and not _is_comment(row[0]):
                yield line, row
            line = following
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. Look for a quotation mark that is not closed.") from None


def _is_comment(first_cell: str) -> bool:
    """A row of data may start with a spreadsheet's #N/A or #DIV/0!."""
    return first_cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first_cell)


def _is_units(cells: Sequence[str]) -> bool:
    """No cell starts like a number or a date, other than the unit 1 and units such as 1/s."""
    texts = [cell.strip() for cell in cells if not is_missing(cell)]
    is_data = [is_number(text) or (text[0].isdigit() and not text.startswith("1/s")) for text in texts if text != "1"]
    return bool(is_data) and not any(is_data)
