"""The variables of a MATLAB file."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .hdf5_variables import hdf5_tree
from .limits import MOST_BYTES, Budget, reading
from .variables import MATLAB_OBJECT

_HEADER = 128  # bytes
_COMPRESSED, _OBJECT_CLASS = 15, 17
_PIECE = 2**22


def mat_tree(path: Path) -> dict[str, Any]:
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        version = scipy.io.matlab.matfile_version(file)[0]
        if version == 2:  # v7.3
            return hdf5_tree(path)
        file.seek(0)
        tree, budget = {}, Budget(path)
        for content in [file.read()] if version == 0 else _single_variable_files(file, Budget(path)):
            if isinstance(content, str):
                tree[content] = MATLAB_OBJECT
                continue
            budget.spend(sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(io.BytesIO(content))))
            variables = scipy.io.loadmat(io.BytesIO(content))
            tree |= {name: _node(value) for name, value in variables.items() if not name.startswith("__")}
        return tree


def _single_variable_files(file: Any, budget: Budget) -> Iterator[bytes | str]:
    """Each variable, unpacked within the limit, as a file of its own. An object, which stops SciPy, gives its name."""
    header = file.read(_HEADER)
    order = "<" if header.endswith(b"IM") else ">"
    while tag := file.read(8):
        kind, size = struct.unpack(order + "II", tag)
        budget.spend(0 if kind == _COMPRESSED else size)
        body = file.read(min(size, MOST_BYTES))
        if len(body) < size:
            raise ValueError("it is cut short")
        element = _inflated(body, budget) if kind == _COMPRESSED else tag + body
        # After two tags come the flags, and for an object then its name, in a short or a long element.
        flags, _, name_tag, length = struct.unpack_from(order + "4I", element, 16)
        if flags & 0xFF != _OBJECT_CLASS:
            yield header + element
        else:
            name = element[28 : 28 + (name_tag >> 16)] if name_tag >> 16 else element[32 : 32 + length]
            yield name.decode("latin-1")


def _inflated(packed: bytes, budget: Budget) -> bytes:
    stream, pieces = zlib.decompressobj(), []
    while piece := stream.decompress(packed, _PIECE):
        budget.spend(len(piece))
        pieces.append(piece)
        packed = stream.unconsumed_tail
    return b"".join(pieces)


def _node(value: Any) -> Any:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return MATLAB_OBJECT
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = [{name: _node(entry[name]) for name in value.dtype.names} for entry in value.ravel()]
        return structs[0] if len(structs) == 1 else structs
    return "".join(value.ravel()) if value.dtype.kind == "U" else value
