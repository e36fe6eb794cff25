"""The variables of a MATLAB file. SciPy reads a whole file or nothing, so each variable is given to it apart."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from .hdf5_variables import hdf5_tree
from .limits import Budget, reading
from .variables import MATLAB_OBJECT, Stored, cell_array

_HEADER = 128  # bytes
_MATRIX, _COMPRESSED = 14, 15  # types of elements
_NUMBERS_OR_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the other types
_CELL, _STRUCT, _OBJECT = 1, 2, 17  # classes of arrays
_PIECE, _PEEK = 2**22, 2**12  # bytes unpacked between checks of the budget, and bytes that surely hold a name


class _Element(NamedTuple):
    """One variable: its place in the file, whether it is compressed there, and its class."""

    start: int
    size: int
    is_packed: bool
    kind: int


@contextmanager
def mat_tree(path: Path, wanted: Sequence[Any]) -> Iterator[dict[str, Any]]:
    """Structs and cells must be read to list their contents. That is done only if a ``wanted`` name may be in them."""
    with reading(path, "a MATLAB file, which Octave writes only with save -v7"), path.open("rb") as file:
        version = scipy.io.matlab.matfile_version(file)[0]
        if version == 2:  # v7.3
            with hdf5_tree(path) as tree:
                yield tree
            return
        if version == 0:  # v4 has plain matrices only
            Budget(path).spend(path.stat().st_size)
            yield {name: _node(value) for name, value in scipy.io.loadmat(file).items()}
            return
        elements = dict(_elements(file, path.stat().st_size))
        budget = Budget(path)
        tree = {}
        roots = {re.split(r"[.({]", str(name))[0] for name in wanted}
        for name, element in elements.items():
            if not name:  # MATLAB's store for the contents of objects
                continue
            if element.kind == _OBJECT:
                tree[name] = Stored(obstacle=MATLAB_OBJECT)
            elif element.kind not in (_CELL, _STRUCT):
                tree[name] = Stored(partial(_variable, file, element, budget))
            elif name in roots:
                tree[name] = _variable(file, element, budget)
            elif not roots <= set(elements):
                try:
                    tree[name] = _variable(file, element, Budget(path))
                except Exception as error:
                    tree[name] = Stored(obstacle=f"not readable ({error})")
        yield tree


def _byte_order(header: bytes) -> str:
    return "<" if header.endswith(b"IM") else ">"


def _elements(file: Any, file_size: int) -> Iterator[tuple[str, _Element]]:
    file.seek(0)
    order = _byte_order(file.read(_HEADER))
    start = _HEADER
    while tag := file.read(8):
        data_type, size = struct.unpack(order + "II", tag)
        if start + 8 + size > file_size:
            raise ValueError("it is cut short")
        first = file.read(min(size, _PEEK))
        first = zlib.decompressobj().decompress(first, _PEEK) if data_type == _COMPRESSED else tag + first
        # After two tags come the flags, then the dimensions unless it is an object, and then the name.
        kind = struct.unpack_from(order + "I", first, 16)[0] & 0xFF
        name, end = _subelement(first, 24, order)
        if kind != _OBJECT:
            name, _ = _subelement(first, end, order)
        yield name.decode("latin-1"), _Element(start, 8 + size, data_type == _COMPRESSED, kind)
        start = file.seek(start + 8 + size)


def _subelement(content: bytes, start: int, order: str) -> tuple[bytes, int]:
    """A subelement's bytes, and where the next begins. A short one has its length in the upper half of its tag."""
    tag, length = struct.unpack_from(order + "II", content, start)
    if tag >> 16:
        return content[start + 4 : start + 4 + (tag >> 16)], start + 8
    return content[start + 8 : start + 8 + length], start + 8 + 8 * math.ceil(length / 8)


def _check_types(content: memoryview, order: str) -> None:
    """SciPy looks an element's type up in a table without checking it, so a damaged one would crash Python."""
    start = 0
    while start + 8 <= len(content):
        tag, length = struct.unpack_from(order + "II", content, start)
        if tag == _MATRIX:
            start += 8  # its own elements follow
        elif tag & 0xFFFF in _NUMBERS_OR_TEXT:
            start += 8 if tag >> 16 else 8 + 8 * math.ceil(length / 8)
        else:
            raise ValueError("it is damaged")


def _variable(file: Any, element: _Element, budget: Budget) -> Any:
    file.seek(0)
    header = file.read(_HEADER)
    file.seek(element.start)
    budget.spend(element.size)
    content = file.read(element.size)
    if element.is_packed:
        stream = zlib.decompressobj()
        packed = content[8:]
        pieces = []
        while piece := stream.decompress(packed, _PIECE):
            budget.spend(len(piece))
            pieces.append(piece)
            packed = stream.unconsumed_tail
        content = b"".join(pieces)
    _check_types(memoryview(content), _byte_order(header))
    if element.kind in (_CELL, _STRUCT):  # SciPy allocates what the dimensions claim
        budget.spend(8 * math.prod(scipy.io.whosmat(io.BytesIO(header + content))[0][1]))
    variables = scipy.io.loadmat(io.BytesIO(header + content))
    return _node(next(value for name, value in variables.items() if not name.startswith("__")))


def _node(value: Any) -> Any:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return Stored(obstacle=MATLAB_OBJECT)
    if not isinstance(value, np.ndarray):
        return value
    if not value.dtype.hasobject:
        return "".join(value.ravel()) if value.dtype.kind == "U" else value
    if not value.dtype.names:
        return cell_array(value.shape, lambda at: _node(value[at]))
    structs = cell_array(value.shape, lambda at: {name: _node(value[at][name]) for name in value.dtype.names or ()})
    return structs.item() if structs.size == 1 else structs
