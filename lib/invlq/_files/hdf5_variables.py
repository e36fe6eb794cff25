"""The arrays of an HDF5 file, which MATLAB's v7.3 files are too. Nothing outside the file is ever opened."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.errors import require
from .limits import Budget, reading
from .variables import MATLAB_OBJECT, Unreadable

_DEEPEST = 32  # groups within groups, which also stops a cycle
_NODE_COST = 4096  # bytes that each group or array counts for, so that a web of links cannot take for ever
_LINK = Unreadable("a link to other data, and links are never followed")


def hdf5_tree(path: Path) -> dict[str, Any]:
    h5py = require("h5py", "files", "Reading HDF5 and MATLAB v7.3 files")
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        return _Reader(h5py, file, Budget(path)).node(file, 0)


@dataclass
class _Reader:
    h5py: Any
    file: Any
    budget: Budget

    def node(self, item: Any, depth: int) -> Any:
        if depth > _DEEPEST:
            raise ValueError("its groups are nested in a cycle, or too deeply")
        self.budget.spend(_NODE_COST)
        if "MATLAB_object_decode" in item.attrs:
            return MATLAB_OBJECT
        if isinstance(item, self.h5py.Dataset):
            return self._dataset(item, depth)
        return self._group(item, depth) if isinstance(item, self.h5py.Group) else Unreadable("not an array")

    def _group(self, group: Any, depth: int) -> Any:
        members: dict[str, Any] = {}
        for name in group:
            if not name.startswith("#"):  # MATLAB's store for the contents of cells
                is_here = isinstance(group.get(name, getlink=True), self.h5py.HardLink)
                members[name] = self.node(group[name], depth + 1) if is_here else _LINK
        if "MATLAB_sparse" in group.attrs:
            shape = int(group.attrs["MATLAB_sparse"]), len(members["jc"]) - 1
            self.budget.spend(8 * math.prod(shape))
            matrix = sp.csc_array((members.get("data", []), members.get("ir", []), members["jc"]), shape)
            matrix.check_format()
            return matrix.toarray()
        # MATLAB stores a struct array field by field, as references without a class.
        if _matlab_class(group) == "struct" and members:
            fields = [value for name, value in members.items() if value is not _LINK and not _matlab_class(group[name])]
            if len(fields) == len(members):
                return [dict(zip(members, entry)) for entry in zip(*(value.ravel() for value in fields))]
        return members

    def _dataset(self, dataset: Any, depth: int) -> Any:
        if dataset.external or dataset.is_virtual:
            return _LINK
        is_cell = self.h5py.check_ref_dtype(dataset.dtype) is self.h5py.Reference
        if dataset.dtype.hasobject and not is_cell and dataset.size != 1:
            return Unreadable("not an array of real numbers")
        entries = max(dataset.size or 0, math.prod(dataset.chunks or ()))
        self.budget.spend(entries * max(dataset.dtype.itemsize, 8))
        value, kind = dataset[()], _matlab_class(dataset)
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        if dataset.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.zeros((0, 0))
        if kind == "char":
            return "".join(map(chr, value.ravel()))
        if is_cell:
            cells = np.empty(np.shape(value), dtype=object)
            for at in np.ndindex(cells.shape):
                cells[at] = self.node(self.file[value[at]], depth + 1)
            return cells.T
        if kind and value.dtype.names == ("real", "imag"):
            value = value["real"] + 1j * value["imag"]
        return np.asarray(value).T if kind else np.asarray(value)  # MATLAB stores by columns


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
