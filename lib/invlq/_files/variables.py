"""Files of named arrays: give every array a path, and read only those that are asked for.

A reader gives a tree. A dict is a struct or a group, and an array of objects is a cell array or a struct array.
Anything else is a leaf: a `Stored` array, or a value that is already in memory.
"""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.linalg import Array
from .._columns.cells import cell_of
from .._columns.columns import Columns, Selection
from .._columns.names import position
from .limits import Budget, reading

_LABELS = ("label", "name", "blockname")
_VALUES = ("values", "data", "value")
_LONGEST_LABEL = 1024  # characters
_RANGE = r"\s*(:|(?:\d+|end)(?::(?:\d+|end))?)\s*"
_INDEXED = re.compile(rf"(.+)\((?=.*:){_RANGE},{_RANGE}\)\s*")
MATLAB_OBJECT = "a MATLAB object, which only MATLAB can open"


@dataclass(frozen=True, eq=False)
class Stored:
    """An array of this ``size`` that is read by ``load``. Or none, and then ``obstacle`` says what it is."""

    load: Callable[[], Any] | None = None
    size: int = 0
    obstacle: str = ""


def loaded(leaf: Any, place: str) -> Any:
    if is_container(leaf):
        return cell_array(leaf.shape, lambda at: loaded(leaf[at], place))
    if not isinstance(leaf, Stored):
        return leaf
    if leaf.load is None:
        raise InputError(f"{place} is {leaf.obstacle}. Save its numbers as a plain array.")
    return leaf.load()


def cell_array(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]) -> Array:
    """An array of objects, with the entry for each index. `np.array` would merge entries of one shape."""
    cells = np.empty(shape, dtype=object)
    for at in np.ndindex(shape):
        cells[at] = entry(at)
    return cells


def is_container(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype == object


def leaves(node: Any, path: str = "", separator: str = ".") -> Iterator[tuple[str, Any]]:
    """Every variable with its whole name, as MATLAB would write it: log.x, run(2).x, parts{3}."""
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {name: node[name] for name in node.dtype.names}
    if isinstance(node, dict):
        if path and (signal := _labelled(node)):
            yield from leaves(signal[1], path + separator + signal[0], separator)
        for name, value in node.items():
            yield from leaves(value, path + separator + name if path else name, separator)
        return
    if not is_container(node):
        yield path, node
        return
    entries = node.ravel(order="F")
    is_struct = len(entries) > 0 and all(isinstance(entry, dict) for entry in entries)
    if is_struct and all(_is_scalar(value) for entry in entries for value in entry.values()):  # a record per sample
        for name in entries[0]:
            yield path + separator + name, Stored(partial(_gathered, [entry[name] for entry in entries]), len(entries))
        return
    if not is_struct:
        yield path, node
    for k, entry in enumerate(entries):
        indices = [str(k + 1)]
        if node.ndim == 2 and min(node.shape) > 1:
            indices.append(f"{k % len(node) + 1},{k // len(node) + 1}")
        for index in indices:
            yield from leaves(entry, f"{path}({index})" if is_struct else f"{path}{{{index}}}", separator)


def _is_scalar(value: Any) -> bool:
    return getattr(value, "size", 0) == 1 and not is_container(value)


def _gathered(scalars: list[Any]) -> Array:
    return np.array([np.ravel(loaded(scalar, "A field"))[0] for scalar in scalars])


def _labelled(struct: dict[str, Any]) -> tuple[str, Any] | None:
    """The label and the samples of a signal, as Simulink and many loggers save one."""
    fields = {name.lower(): value for name, value in struct.items()}
    values = [fields[name] for name in _VALUES if name in fields]
    for name in _LABELS if values else []:
        with suppress(Exception):  # a label that cannot be read is no label
            if getattr(fields[name], "size", 0) <= _LONGEST_LABEL:
                label = loaded(fields[name], name)
                if label and isinstance(label, str):
                    return label, values[0]
    return None


@contextmanager
def npz_tree(path: Path) -> Iterator[dict[str, Any]]:
    budget = Budget(path)

    def load(member: zipfile.ZipInfo) -> Array:
        budget.spend(member.file_size)  # zipfile never unpacks more than a member declares
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def node(member: zipfile.ZipInfo) -> Any:
        """A table gives its fields. Reading the header alone tells which arrays are tables."""
        with suppress(Exception), archive.open(member) as file:
            read_header = getattr(np.lib.format, f"read_array_header_{min(np.lib.format.read_magic(file)[0], 2)}_0")
            dtype = read_header(file)[2]
            if dtype.hasobject:
                return Stored(obstacle="pickled, and pickled data are never loaded")
            if dtype.names:
                return {name: Stored(partial(lambda field: load(member)[field], name)) for name in dtype.names}
        return Stored(partial(load, member))

    with reading(path, "a NumPy .npz file"), zipfile.ZipFile(path) as archive:
        yield {member.filename.removesuffix(".npy"): node(member) for member in archive.infolist()}


def variable_columns(variables: dict[str, Any], selection: Selection, path: Path) -> Columns:
    """A matrix gives several columns, along whichever axis is not time. Without a time, that is the longer axis."""
    titles = list(variables)
    stored = list(variables.values())
    data: dict[Any, Any] = {}
    samples = 0
    arrays: dict[int, Any] = {}
    budget = Budget(path)

    def array(k: int) -> Array:
        if k not in arrays:
            value = loaded(stored[k], f"{path}, variable {titles[k]!r}")
            budget.spend(8 * math.prod(np.shape(value)))
            arrays[k] = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        return arrays[k]

    def is_same(first: int, other: int) -> bool:
        """One array under two names, or one clock that is saved with each signal."""
        return stored[first] is stored[other] or (name == selection.time and np.array_equal(array(first), array(other)))

    for name in selection.names:
        place = f"{path}, variable {name!r}"
        indexed = _INDEXED.fullmatch(str(name))
        whole = array(position(indexed[1] if indexed else name, titles, str(path), is_same))
        values = np.squeeze(_part(whole, indexed[2], indexed[3], place) if indexed else whole)
        samples = samples or max(values.shape, default=1)
        data[name] = _as_columns(values, place, samples, is_time=name == selection.time)
    return Columns(str(path), data, range(1, samples + 1))


def _part(matrix: Array, rows: str, columns: str, place: str) -> Array:
    """MATLAB's indexing, which counts from 1 and includes both ends."""
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    spans = []
    for text, size in zip((rows, columns), matrix.shape):
        ends = [size if end == "end" else int(end) for end in ("1:end" if text == ":" else text).split(":")]
        if 1 <= ends[0] <= ends[-1] <= size:
            spans.append(slice(ends[0] - 1, ends[-1]))
    if len(spans) != 2 or matrix.ndim != 2:
        raise InputError(f"{place} is outside a matrix of shape {matrix.shape}. Indices count from 1, as in MATLAB.")
    return matrix[tuple(spans)]


def _as_columns(array: Array, place: str, samples: int, is_time: bool) -> Any:
    """The whole numbers of a time keep all their digits, and its stamps may be text."""
    if is_time and array.ndim != 1:
        raise InputError(f"{place} has shape {array.shape}; expected a vector of times. A column is name(:,1).")
    if is_time and array.dtype.kind in "Mm":
        return (array - array[np.argmin(np.isnat(array))]) / np.timedelta64(1, "s")
    if is_time and all(isinstance(stamp, str | bytes) for stamp in array[:1]):
        return [cell_of(stamp) for stamp in array]
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place} is not an array of real numbers. Save it as one.")
    if array.ndim > 2 or samples not in array.shape:
        raise InputError(f"{place} has shape {array.shape}; expected {samples} samples, one per time stamp.")
    return array if is_time else np.array(array if samples == len(array) else array.T, dtype=float)
