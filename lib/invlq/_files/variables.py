"""Files of named arrays: flatten their structs and groups, and pick columns from them.

A reader gives a tree: a dict for a struct or a group, a list of dicts for a struct array, and otherwise an array, a
text or `Unreadable`.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.linalg import Array
from .._columns.columns import Columns, Selection, positions
from .limits import Budget, check_archive, reading

_LABELS = ("label", "name", "blockname")
_VALUES = ("values", "data", "value")


class Unreadable(NamedTuple):
    """A variable that is not loaded, which matters only if it is asked for."""

    what: str


MATLAB_OBJECT = Unreadable("a MATLAB object, which only MATLAB can open")


def flattened(tree: dict[str, Any], separator: str = ".") -> dict[str, Any]:
    """Every variable under its full name, such as "log.x", and under its own name where that is unambiguous."""
    leaves = list(_leaves(tree, ()))
    variables = {separator.join(path): value for path, value in leaves}
    namesakes: dict[str, list[Any]] = {}
    for path, value in leaves:
        namesakes.setdefault(path[-1], []).append(value)
    for name, (first, *others) in namesakes.items():
        if all(_is_same(first, other) for other in others):  # such as one clock, saved with each signal
            variables.setdefault(name, first)
    return variables


def _is_same(first: Any, other: Any) -> bool:
    return all(isinstance(M, np.ndarray) and not M.dtype.hasobject for M in (first, other)) and np.array_equal(
        first, other
    )


def _leaves(node: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {name: node[name] for name in node.dtype.names}
    if isinstance(node, dict):
        if path and (signal := _labelled(node)):
            yield (*path, signal[0]), signal[1]
        for name, value in node.items():
            yield from _leaves(value, (*path, name))
    elif not isinstance(node, list):
        yield path, node
    elif node and all(np.size(value) == 1 and not isinstance(value, str) for entry in node for value in entry.values()):
        for name in node[0]:  # one record per sample
            yield (*path, name), np.array([np.ravel(entry[name])[0] for entry in node])
    else:
        for k, entry in enumerate(node):
            yield from _leaves(entry, (*path[:-1], f"{path[-1]}({k + 1})"))


def _labelled(struct: dict[str, Any]) -> tuple[str, Any] | None:
    """The label and the samples of a signal, as Simulink and many loggers save one."""
    fields = {name.lower(): value for name, value in struct.items()}
    labels = [fields[name] for name in _LABELS if isinstance(fields.get(name), str) and fields[name]]
    values = [fields[name] for name in _VALUES if name in fields]
    return (labels[0], values[0]) if labels and values else None


def npz_tree(path: Path) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    with reading(path, "a NumPy .npz file"):
        check_archive(path)
        with np.load(path, allow_pickle=False) as arrays:
            for name in arrays:
                try:
                    tree[name] = arrays[name]
                except ValueError:
                    tree[name] = Unreadable("pickled or damaged, and pickled data are never loaded")
    return tree


def variable_columns(variables: dict[str, Any], selection: Selection, path: Path) -> Columns:
    """A matrix gives several columns, along whichever axis is not time. Without a time, that is the longer axis."""
    stored, data, budget, samples = list(variables.values()), dict[Any, Array](), Budget(path), 0
    for name, k in positions(selection.names, list(variables), str(path)).items():
        place = f"{path}, variable {name!r}"
        if isinstance(stored[k], Unreadable):
            raise InputError(f"{place} is {stored[k].what}. Save its numbers as a plain array.")
        budget.spend(8 * math.prod(getattr(stored[k], "shape", ())))
        array = np.squeeze(stored[k].toarray() if hasattr(stored[k], "toarray") else stored[k])
        samples = samples or max(array.shape, default=1)
        data[name] = _as_columns(array, place, samples, is_time=name == selection.time)
    return Columns(str(path), data, range(1, samples + 1))


def _as_columns(array: Array, place: str, samples: int, is_time: bool) -> Array:
    """The whole numbers of a time keep all their digits."""
    if is_time and array.dtype.kind in "Mm" and array.ndim == 1:
        array = (array - array[np.argmin(np.isnat(array))]) / np.timedelta64(1, "s")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place} is not an array of real numbers. Save it as one.")
    if is_time:
        if array.ndim != 1:
            raise InputError(f"{place} has shape {array.shape}; expected a vector of times.")
        return array
    if array.ndim > 2 or samples not in array.shape:
        raise InputError(f"{place} has shape {array.shape}; expected {samples} samples, one per time stamp.")
    return np.array(array if samples == len(array) else array.T, dtype=float)
