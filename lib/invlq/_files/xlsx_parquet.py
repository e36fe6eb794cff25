"""The named columns of an Excel workbook or a Parquet file."""

import zipfile
from collections.abc import Sequence
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError, ignoring, require
from .._columns.cells import Typed, cell_of
from .._columns.columns import Columns, Selection, frame_columns
from .._columns.names import positions
from .._columns.stamps import FIRST_DAY
from .limits import Budget, reading
from .rows import HEADER_WITHIN, Rows, header_score, table_columns

_MOST_ROWS = 2**20  # of a sheet


def read_workbook(path: Path, names: Sequence[Any], sheet: str | None) -> Columns:
    """A formula gives the value that was saved with it, and is never evaluated."""
    openpyxl = require("openpyxl", "files", "Reading .xlsx files")
    # openpyxl warns about styles and extensions that it drops, none of which hold data.
    with reading(path, "an .xlsx spreadsheet"), path.open("rb") as file, ignoring(module="openpyxl"):
        with zipfile.ZipFile(file) as archive:  # it never unpacks more than a member declares
            Budget(path).spend(sum(part.file_size for part in archive.infolist() if "/media/" not in part.filename))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        # openpyxl would round dates to a millisecond, and has no option against that. Without formats they stay days.
        book._date_formats = book._timedelta_formats = set()
        sheets = {each.title: each for each in book.worksheets}
        if sheet is not None:
            check.choice(sheet, f"{path}: sheet", list(sheets))
            sheets = {sheet: sheets[sheet]}
        headers = {title: _header(each, names) for title, each in sheets.items()}
        complete = [title for title, (score, _, _) in headers.items() if score[0] == len(names)]
        if len(complete) > 1:
            raise InputError(f"{path}: the sheets {complete} all have these columns. Pass sheet= to choose one.")
        title = max(headers, key=lambda title: headers[title][0])
        score, line, head = headers[title]
        if not score[1]:
            raise InputError(f"{path} has no header: none of its first {HEADER_WITHIN} rows holds column names.")
        rows = _rows(sheets[title], line + 1, _MOST_ROWS, len(head[line - 1]), Budget(path))
        return table_columns(rows, head, line, names, f"{path}, sheet {title!r}")


def _header(sheet: Any, names: Sequence[Any]) -> tuple[tuple[int, int], int, list[list[str]]]:
    """The score and the number of the first row that holds most of the names, and the sheet's first rows."""
    sheet.reset_dimensions()  # some programs declare a wrong size
    head = [cells for _, cells in _rows(sheet, 1, HEADER_WITHIN, None, None)]
    best = (0, 0)
    number = 0
    for line, cells in enumerate(head, 1):
        if (score := header_score(names, cells)) > best:
            best, number = score, line
        if score[0] == len(names):
            break
    return best, number, head


def _rows(sheet: Any, first: int, last: int, width: int | None, budget: Budget | None) -> Rows:
    for line, row in enumerate(sheet.iter_rows(first, last, 1, width), first):
        cells = [_cell(cell) for cell in row]
        if budget is not None:  # a shared text is stored once, however many cells hold it
            budget.spend(len(cells) + sum(map(len, cells)))
        yield line, cells


def _cell(cell: Any) -> str:
    if isinstance(cell.value, int | float) and _is_date_format(cell.number_format):
        return Typed(str(FIRST_DAY + timedelta(cell.value)), cell.value, is_date=True)
    return cell_of(cell.value)


@cache
def _is_date_format(shown: str) -> bool:
    return bool(require("openpyxl.styles.numbers", "files", "Reading .xlsx files").is_date_format(shown))


def read_parquet(path: Path, selection: Selection) -> Columns:
    parquet = require("pyarrow.parquet", "files", "Reading Parquet files")
    with reading(path, "a Parquet file"), path.open("rb") as file:
        metadata = parquet.read_metadata(file)
        budget = Budget(path)
        schema = metadata.schema.to_arrow_schema()
        # pandas keeps an evenly spaced index as its start and step, and not as a column.
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = {index["name"]: index for index in indexes if isinstance(index, dict) and index["name"] is not None}
        header = [*schema.names, *(name for name in ranges if name not in schema.names)]
        chosen = [header[k] for k in positions(selection.names, header, str(path)).values()]
        stored = [name for name in chosen if name in schema.names]
        budget.spend(8 * metadata.num_rows * (len(chosen) - len(stored)))
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for column in map(group.column, range(group.num_columns)):
                if column.path_in_schema in stored or column.path_in_schema.partition(".")[0] in stored:
                    budget.spend(max(column.total_uncompressed_size, 8 * column.num_values))
        # Texts stay in their dictionaries until it is known how much they would take.
        table = parquet.ParquetFile(file, read_dictionary=[name for name in stored if name in metadata.schema.names])
        frame = table.read(stored).to_pandas(ignore_metadata=True)
        for _, column in frame.select_dtypes("category").items():
            budget.spend(len(frame) * max((len(str(text)) for text in column.cat.categories), default=0))
        for name in set(chosen) - set(stored):
            frame[name] = ranges[name]["start"] + ranges[name]["step"] * np.arange(len(frame))
        frame = frame[chosen].set_axis(selection.names, axis=1).set_axis(range(1, len(frame) + 1))
        return frame_columns(frame, selection, str(path))
