"""The named columns of an Excel workbook or a Parquet file."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._base import checks as check
from .._base.errors import InputError, require
from .._columns.columns import Columns, Selection, frame_columns, positions
from .limits import Budget, check_archive, reading
from .rows import HEADER_WITHIN, Rows, header_score, table_columns

_MOST_ROWS = 2**20  # of a sheet


def read_workbook(path: Path, names: Sequence[Any], sheet: str | None) -> Columns:
    """A formula gives the value that was saved with it, and is never evaluated."""
    openpyxl = require("openpyxl", "files", "Reading .xlsx files")
    # openpyxl warns about styles and extensions that it drops, none of which hold data.
    with reading(path, "an .xlsx spreadsheet"), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        check_archive(path)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {each.title: each for each in book.worksheets}
        if sheet is not None:
            check.choice(sheet, f"{path}: sheet", list(sheets))
            sheets = {sheet: sheets[sheet]}
        headers = {title: _header(each, names) for title, each in sheets.items()}
        complete = [title for title, (score, _, _) in headers.items() if score[0] == len(names)]
        if len(complete) > 1:
            raise InputError(f"{path}: the sheets {complete} all have these columns. Pass sheet= to choose one.")
        title = max(headers, key=lambda title: headers[title][0])
        score, line, header = headers[title]
        if not score[1]:
            raise InputError(f"{path} has no header: none of its first {HEADER_WITHIN} rows holds column names.")
        rows = _rows(sheets[title], line + 1, _MOST_ROWS, len(header), Budget(path))
        return table_columns(rows, header, line, names, f"{path}, sheet {title!r}")


def _header(sheet: Any, names: Sequence[Any]) -> tuple[tuple[int, int], int, list[str]]:
    """The score, number and cells of the first row that holds most of the names."""
    best: tuple[tuple[int, int], int, list[str]] = (0, 0), 0, []
    sheet.reset_dimensions()  # some programs declare a wrong size
    for line, cells in _rows(sheet, 1, HEADER_WITHIN, None, None):
        if (score := header_score(names, cells)) > best[0]:
            best = score, line, cells
        if score[0] == len(names):
            break
    return best


def _rows(sheet: Any, first: int, last: int, width: int | None, budget: Budget | None) -> Rows:
    for line, row in enumerate(sheet.iter_rows(first, last, 1, width, values_only=True), first):
        cells = ["" if value is None else str(value) for value in row]
        if budget is not None:  # a shared text is stored once, however many cells hold it
            budget.spend(len(cells) + sum(map(len, cells)))
        yield line, cells


def read_parquet(path: Path, selection: Selection) -> Columns:
    parquet = require("pyarrow.parquet", "files", "Reading Parquet files")
    with reading(path, "a Parquet file"), path.open("rb") as file:
        metadata, budget = parquet.read_metadata(file), Budget(path)
        header = metadata.schema.to_arrow_schema().names
        chosen = [header[k] for k in positions(selection.names, header, str(path)).values()]
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for column in map(group.column, range(group.num_columns)):
                if column.path_in_schema in chosen or column.path_in_schema.partition(".")[0] in chosen:
                    budget.spend(max(column.total_uncompressed_size, 8 * column.num_values))
        # Texts stay in their dictionaries until it is known how much they would take.
        table = parquet.ParquetFile(file, read_dictionary=[name for name in chosen if name in metadata.schema.names])
        frame = table.read(chosen).to_pandas(ignore_metadata=True)
        for _, column in frame.select_dtypes("category").items():
            budget.spend(len(frame) * max((len(str(text)) for text in column.cat.categories), default=0))
    return frame_columns(frame.set_axis(range(1, len(frame) + 1)), selection, str(path))
