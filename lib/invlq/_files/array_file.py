"""Named arrays from MATLAB .mat and NumPy .npz files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._base.errors import InputError
from .._base.linalg import Array
from .._signals.columns import Columns, positions

MOST_BYTES = 2**29


def checked_path(path: Any) -> Path:
    """The path of an existing file within the size limit."""
    try:
        file = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path must be a file name; got {type(path).__name__}.") from None
    if file.is_dir():
        raise InputError(f"{file} is a folder; expected a file.")
    _check_size(file.stat().st_size, file)
    return file


def _check_size(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{path} holds {size / 2**20:.0f} MiB, above the limit of {MOST_BYTES // 2**20} MiB. "
            "Split it, or load it yourself and build a Recording from the arrays."
        )


def mat_variables(path: Path) -> dict[str, Any]:
    """All variables. The fields of a struct s appear as "s.field"."""
    try:
        _check_size(sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)), path)
        contents = scipy.io.loadmat(path)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB v7.3 file; save it again with save(..., '-v7').") from None
    except Exception as error:  # a damaged file surfaces as almost any error
        raise InputError(f"{path} cannot be read as a MATLAB file: {error}") from error
    return dict(pair for name, value in contents.items() if not name.startswith("__") for pair in _fields(name, value))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not getattr(value, "dtype", np.dtype(float)).names:
        yield name, value
        return
    for field in value.dtype.names:
        is_struct = value.size == 1 and value.dtype[field].hasobject
        yield from _fields(f"{name}.{field}", value[field].item() if is_struct else value[field])


def _npz_variables(path: Path) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), path)
        with np.load(path, allow_pickle=False) as arrays:
            for name in arrays:
                try:
                    variables.update(_fields(name, arrays[name]))
                except ValueError:
                    variables[name] = None  # pickled or damaged, which matters only if it is asked for
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as a NumPy .npz file: {error}") from error
    return variables


def with_short_names(variables: dict[str, Any]) -> dict[str, Any]:
    """Let a struct's field go by its own name where that is unique."""
    short = [name.rpartition(".")[2] for name in variables]
    return {alias: value for alias, value in zip(short, variables.values()) if short.count(alias) == 1} | variables


def read_arrays(path: Path, names: Sequence[Any]) -> Columns:
    """``names[0]`` is the time. A matrix gives several columns, along whichever axis is not time."""
    variables = with_short_names(mat_variables(path) if path.suffix.lower() == ".mat" else _npz_variables(path))
    stored, data = list(variables.values()), dict[Any, Array]()
    for name, k in positions(names, list(variables), str(path)).items():
        data[name] = _as_columns(stored[k], f"{path}, variable {name!r}", len(data[names[0]]) if data else None)
    return Columns(str(path), data, range(1, len(data[names[0]]) + 1))


def _as_columns(value: Any, place: str, samples: int | None) -> Array:
    array = np.squeeze(value.toarray() if hasattr(value, "toarray") else value)
    if samples is None and array.dtype.kind in "Mm" and array.ndim == 1:
        array = (array - array[np.argmin(np.isnat(array))]) / np.timedelta64(1, "s")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place} is not an array of real numbers. Save it as one; pickled data are never loaded.")
    if samples is None and array.ndim != 1:
        raise InputError(f"{place} has shape {array.shape}; expected a vector of times.")
    if samples is not None and (array.ndim > 2 or samples not in array.shape):
        raise InputError(f"{place} has shape {array.shape}; expected {samples} samples, one per time stamp.")
    return np.array(array if samples in (None, len(array)) else array.T, dtype=float)
