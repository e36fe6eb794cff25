"""The arrays of an HDF5 file, which MATLAB's v7.3 files are too. Nothing outside the file is ever opened."""

import math
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.errors import InputError, require
from .._base.linalg import Array
from .limits import Budget, reading
from .variables import MATLAB_OBJECT, Stored, cell_array, loaded

_DEEPEST = 32  # groups within groups, or links to links
_NODE_COST = 4096  # bytes that each group or array counts for, so that a web of links cannot take for ever
_OUTSIDE = Stored(obstacle="a link to another file, and those are never followed")


@contextmanager
def hdf5_tree(path: Path) -> Iterator[dict[str, Any]]:
    h5py = require("h5py", "files", "Reading HDF5 and MATLAB v7.3 files")
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        yield _Reader(h5py, file, Budget(path), Budget(path)).node(file, ())


@dataclass
class _Reader:
    h5py: Any
    file: Any
    listing: Budget
    budget: Budget

    def node(self, item: Any, above: tuple[Any, ...], is_field: bool = False) -> Any:
        """``above`` holds the groups that lead here. ``is_field`` is whether the last is a MATLAB struct."""
        if item is None:
            return _OUTSIDE
        if item in above or len(above) > _DEEPEST:
            return Stored(obstacle="part of a cycle of groups")
        self.listing.spend(_NODE_COST)
        if "MATLAB_object_decode" in item.attrs:
            return Stored(obstacle=MATLAB_OBJECT)
        if isinstance(item, self.h5py.Dataset):
            return self._dataset(item, (*above, item), is_field)
        return self._group(item, (*above, item)) if isinstance(item, self.h5py.Group) else Stored(obstacle="no array")

    def _member(self, group: Any, name: str, hops: int = 0) -> Any:
        """None if it is in another file. A soft link is followed step by step, since a step may lead there."""
        link = group.get(name, getlink=True)
        if isinstance(link, self.h5py.HardLink):
            return group[name]
        if link is None or hops > _DEEPEST:
            raise KeyError("a link leads nowhere")
        if not isinstance(link, self.h5py.SoftLink):
            return None
        item = self.file
        for step in filter(None, posixpath.normpath(posixpath.join(group.name, link.path)).split("/")):
            self.listing.spend(_NODE_COST)
            if (item := self._member(item, step, hops + 1)) is None:
                break
        return item

    def _group(self, group: Any, above: tuple[Any, ...]) -> Any:
        members: dict[str, Any] = {}
        is_struct = _matlab_class(group) == "struct"
        for name in group:
            if name not in ("#refs#", "#subsystem#"):  # MATLAB's stores for the contents of cells and objects
                try:
                    members[name] = self.node(self._member(group, name), above, is_struct)
                except InputError:
                    raise
                except Exception as error:
                    members[name] = Stored(obstacle=f"damaged ({error})")
        if "MATLAB_sparse" in group.attrs:
            return Stored(partial(_sparse, members, int(group.attrs["MATLAB_sparse"])))
        # MATLAB stores a struct array field by field, as references without a class.
        arrays = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
        fields = [value for name, value in arrays.items() if not _matlab_class(group[name])]
        if not is_struct or not members or len(fields) < len(members):
            return members
        return cell_array(fields[0].shape, lambda at: {name: value[at] for name, value in members.items()})

    def _dataset(self, dataset: Any, above: tuple[Any, ...], is_field: bool) -> Any:
        if dataset.external or dataset.is_virtual:
            return _OUTSIDE
        kind = _matlab_class(dataset)
        if self.h5py.check_ref_dtype(dataset.dtype) is not None:
            if kind != "cell" and not is_field:
                return Stored(obstacle="a reference to other data")
            self.listing.spend(8 * dataset.size)
            references = dataset[()]
            return cell_array(dataset.shape, lambda at: self.node(self.file[references[at]], above)).T
        if dataset.dtype.names and not kind:
            return {name: Stored(partial(self._read, dataset, name)) for name in dataset.dtype.names}
        # A text is no scalar, even if it has one character.
        is_text = kind == "char" or dataset.dtype.kind in "SO"
        return Stored(partial(self._read, dataset), (dataset.size or 0) + (1 if is_text else 0))

    def _read(self, dataset: Any, field: str | None = None) -> Any:
        dtype = dataset.dtype if field is None else dataset.dtype[field]
        kind = _matlab_class(dataset)
        self.budget.spend(max(dataset.size or 0, math.prod(dataset.chunks or ())) * max(dtype.itemsize, 8))
        value = dataset[()] if field is None else dataset.fields(field)[()]
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        if not kind:
            return _unpacked(np.asarray(value), dataset.attrs)
        if dataset.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.zeros((0, 0))
        if kind == "char":
            return "".join(map(chr, value.ravel()))
        if value.dtype.names == ("real", "imag"):
            value = value["real"] + 1j * value["imag"]
        return np.asarray(value).T  # MATLAB stores by columns


def _unpacked(stored: Array, attributes: Any) -> Array:
    """stored · scale_factor + add_offset, with NaN for the fill value: the convention of netCDF."""
    names = ("scale_factor", "add_offset", "_FillValue", "missing_value")
    if stored.dtype.kind not in "iuf" or not any(name in attributes for name in names):
        return stored
    scale, offset = (np.asarray(attributes.get(*pair), dtype=float).squeeze() for pair in zip(names, (1, 0)))
    fills = np.concatenate([np.ravel(attributes.get(name, [])).astype(stored.dtype) for name in names[2:]])
    return np.where(np.isin(stored, fills), np.nan, stored * scale + offset)


def _sparse(members: dict[str, Any], rows: int) -> Any:
    data, indices, starts = (loaded(members.get(name, []), name) for name in ("data", "ir", "jc"))
    matrix = sp.csc_array((data, indices, starts), (rows, len(starts) - 1))
    matrix.check_format()
    return matrix


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
