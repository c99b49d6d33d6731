"""MATLAB's .mat before v7.3, which can only be loaded whole."""

import struct
import warnings
import zlib
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from torch_qmimo.files.arrays import Arrays, Contents, StoredArray, is_numeric, prefixed
from torch_qmimo.files.formats.matlab import elements
from torch_qmimo.files.limits import check_array_count, check_unpacked

_HEADER_BYTES = 128
_COMPRESSED = 15


def read(path: Path) -> Contents:
    contents = Contents("MATLAB v5")
    variables = load_variables(path)
    for name, value in variables.items():
        arrays = _walk(value)
        contents.arrays |= prefixed(name, arrays)
        if not arrays:
            contents.unreadable[name] = "text, an object or an empty container"
    return contents


def load_variables(path: Path) -> dict[str, Any]:
    check_unpacked(_unpacked_bytes(path), "its variables")
    with path.open("rb") as file, warnings.catch_warnings():
        # SciPy warns of each object in a workspace dump that it cannot decode.
        warnings.simplefilter("ignore")
        for name, shape, kind in io.whosmat(file):
            if kind in ("cell", "struct"):
                check_array_count(prod(shape))
            elif kind != "sparse":
                check_unpacked(prod(shape), name)
        variables = io.loadmat(file)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _unpacked_bytes(path: Path) -> int:
    """Adds up the length that each variable declares, which SciPy does not report."""
    size, total = path.stat().st_size, 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        if order is None:  # v4 has no compression
            return size
        while file.tell() < size:
            kind, length = struct.unpack(f"{order}II", file.read(8))
            end = file.tell() + length
            if end > size:
                raise ValueError(f"it is truncated: at least {end - size:,} bytes are missing")
            if kind == _COMPRESSED:
                _, length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))
            total += length
            file.seek(end)
    return total


def _walk(value: Any) -> Arrays:
    if sparse.issparse(value):
        return {"": StoredArray.deferred(value.shape, value.dtype, lambda: _densify(value))}
    if type(value) is not np.ndarray:  # function handles and objects are subclasses
        return {}
    if value.dtype.names:
        return elements(value.shape, "()", lambda at: _fields(value[at]))
    if value.dtype.hasobject:
        return elements(value.shape, "{}", lambda at: _walk(value[at]))
    return {"": StoredArray.of(value)} if is_numeric(value.dtype) else {}


def _fields(record: Any) -> Arrays:
    return {
        f".{name}{rest}": array for name in record.dtype.names for rest, array in _walk(record[name]).items()
    }


def _densify(matrix: Any) -> np.ndarray:
    check_unpacked(prod(matrix.shape) * matrix.dtype.itemsize, "the sparse matrix")
    return matrix.toarray()
