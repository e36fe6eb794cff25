"""Read a recording from a file."""

from typing import Any

from .._signals.columns import Selection, samples_from_columns
from .._signals.recording import Recording, from_samples
from .array_file import checked_path, read_arrays
from .text_file import read_text


def read_recording(
    path: Any,
    time: str,
    states: Any,
    inputs: Any,
    *,
    hold: bool = False,
    probes: Any = None,
    time_range: Any = None,
    max_gap: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
) -> Recording:
    """Read a CSV, TSV, MATLAB .mat or NumPy .npz file of up to 512 MiB, choosing columns by name.

    The encoding, the separator, the decimal mark, and title and unit rows are detected. Date-time stamps become
    seconds since the first one, and need the extra ``files``.

    Parameters
    ----------
    path : the file. Any suffix but .mat and .npz is read as text.
    time : name of the time column.
    states : names of the n state columns. In .mat and .npz, a name may stand for a matrix of several.
    inputs : for each player, the names of its input columns, such as ``[["u1"], ["u2a", "u2b"]]``.
    hold, max_gap : as in `Recording`.
    probes : like inputs, for the logged probing signals.
    time_range : (start, end), both included. Either may be None.
    decimal, encoding : "." or ",", and a codec's name. Only for ambiguous text files.
    time_format : a `strptime` format; "days" for Excel's or MATLAB's date numbers; "number" to take them as they are.

    Raises
    ------
    InputError
        For anything ambiguous or broken, naming the file, the row and the column.
    FileNotFoundError
        If there is no such file.

    Warns
    -----
    DataWarning
        When missing samples or gaps in time split the recording.
    """
    selection, file = Selection(time, states, inputs, probes, time_range), checked_path(path)
    if file.suffix.lower() in (".mat", ".npz"):
        columns = read_arrays(file, selection.names)
    else:
        columns = read_text(file, selection.names, encoding)
    return from_samples(samples_from_columns(columns, selection, decimal, time_format), hold, max_gap)
