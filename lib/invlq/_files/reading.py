"""Read a recording from a file."""

from typing import Any

from .._base.errors import InputError
from .._columns.assembly import ReadOptions
from .._columns.columns import Selection
from .._signals.recording import Recording, from_columns
from .fast_text import read_regular_text
from .hdf5_variables import hdf5_tree
from .limits import checked_path
from .mat_variables import mat_tree
from .text_file import read_text, settled_encoding
from .variables import leaves, npz_tree, variable_columns
from .xlsx_parquet import read_parquet, read_workbook

_ZIP = b"PK\x03\x04"
_PARQUET = b"PAR1"
_HDF5 = b"\x89HDF"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_recording(
    path: Any,
    time: str | list[str] | None,
    states: Any,
    inputs: Any = None,
    *,
    hold: bool = False,
    probes: Any = None,
    time_range: Any = None,
    max_gap: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    reference: Any = None,
    dt: float | None = None,
) -> Recording:
    """Read the named columns of a log, up to 512 MiB of them.

    It may be CSV, TSV or LabVIEW text, also gzipped; .xlsx; Parquet; HDF5; MATLAB .mat; or NumPy .npz. The encoding,
    the separator, the decimal mark, and title and unit rows are detected. Date-times and epoch stamps finer than
    seconds become seconds since the first. Date-times, .xlsx, Parquet, HDF5 and MATLAB v7.3 need the extra ``files``.

    Parameters
    ----------
    path : the file. Its kind is told by the suffixes .mat and .npz, and otherwise by its first bytes.
    time : name of the time column, or None if the rows are ``dt`` apart. A list names the columns of a stamp that is
        split, such as ``["DATE", "TIME"]``.
    states : names of the n state columns. In .mat, .npz and HDF5, a name may stand for a matrix of several,
        or for part of one, as ``data(:,2)``. Any unambiguous tail of a path will do.
    inputs : for each player, the names of its input columns, such as ``[["u1"], ["u2a", "u2b"]]``.
        None if none were logged.
    hold, max_gap : as in `Recording`.
    probes : like inputs, for the logged probing signals.
    reference : for each state of the plant, the column of its reference, or None for a reference of zero.
    time_range : (start, end), both included. Either may be None.
    decimal : "." or ",". Only for ambiguous text files.
    encoding : a codec's name. Only for text that is not in UTF-8, UTF-16 or the Western code page of Windows.
    time_format : a `strptime` format, for date-times that are ambiguous.
    time_unit : "ns", "us", "ms", "s", "min", "h" or "days": the unit of numeric times. All but "s" become seconds since
        the first stamp, and ``time_range`` then counts those.
    sheet : the name of a workbook's sheet. Only needed if several have the columns.

    Raises
    ------
    InputError
        For anything ambiguous or broken, naming the file, the row and the column.
    FileNotFoundError
        If there is no such file.

    Warns
    -----
    DataWarning
        When missing samples or gaps in time split the recording, a repeated row is dropped, channels at different
        rates are brought to one, or the unit of time is recognized. ``notes`` keeps the same text.
    """
    selection = Selection(time, states, inputs, probes, reference)
    file = checked_path(path)
    options = ReadOptions(hold, max_gap, time_range, decimal, time_format, time_unit, dt)
    with file.open("rb") as stream:
        mark = stream.read(4)
    suffix = file.suffix.lower()
    names = selection.names
    if suffix in (".mat", ".npz"):
        with mat_tree(file, names) if suffix == ".mat" else npz_tree(file) as tree:
            columns = variable_columns(dict(leaves(tree)), selection, file)
    elif mark == _HDF5 or suffix in (".h5", ".hdf5"):
        with hdf5_tree(file) as tree:
            columns = variable_columns(dict(leaves(tree, separator="/")), selection, file)
    elif mark == _ZIP:
        columns = read_workbook(file, names, sheet)
    elif mark == _PARQUET:
        columns = read_parquet(file, selection)
    elif mark == _OLD_EXCEL:
        raise InputError(f"{file} is an old or encrypted spreadsheet; save it as .xlsx or CSV.")
    else:
        encoding = settled_encoding(file, encoding)
        regular = read_regular_text(file, selection, encoding, decimal, time_format)
        columns = regular or read_text(file, names, encoding)
    return from_columns(columns, selection, options)
