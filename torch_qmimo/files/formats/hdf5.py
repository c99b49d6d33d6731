"""HDF5, and MATLAB v7.3 and Octave's `save -hdf5`, which reverse its axes. All are read slice by slice."""

import posixpath
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_qmimo.files.arrays import (
    Arrays,
    Contents,
    Index,
    StoredArray,
    complex_dtype,
    fields,
    is_numeric,
    name_numbers,
)
from torch_qmimo.files.formats.matlab import elements
from torch_qmimo.files.formats.octave import FULL_ARRAY, spelled_out
from torch_qmimo.files.limits import check_array_count
from torch_qmimo.files.parts import cartesian_pairs, combine

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_NO_NUMBERS = "text, an object, an empty array or data kept in another file"


def read(path: Path) -> Contents:
    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    contents = Contents("MATLAB v7.3" if matlab else "HDF5")
    file = contents.resources.enter_context(h5py.File(path, "r"))
    if any("OCTAVE_NEW_FORMAT" in node.attrs for node in _children(file).values()):
        contents.format = "Octave HDF5"
    if contents.is_matlab:
        walker = _MatlabWalker(file) if matlab else _OctaveWalker(file)
        for name, node in _children(file).items():
            contents.add(name, walker.walk(node), _NO_NUMBERS)
        return contents
    first_names: dict[Any, str] = {file: ""}

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.SoftLink):
            target = posixpath.join("/", posixpath.dirname(name), link.path)
            contents.links[name] = posixpath.normpath(target).lstrip("/")
        elif not isinstance(link, h5py.HardLink):
            contents.unreadable[name] = "a link to another file, which is not followed"
        elif (first_name := first_names.setdefault(node := file[name], name)) != name:
            contents.links[name] = first_name
        elif isinstance(node, h5py.Dataset):
            contents.add(name, _dataset(node), _NO_NUMBERS)

    file.visititems_links(visit)
    return contents


def _children(group: Any) -> dict[str, Any]:
    """Leaves out MATLAB's own bookkeeping, and links, which may lead to other files."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if not name.startswith("#")}


def _dataset(dataset: Any, reverse: bool = False) -> Arrays:
    # HDF5 fills in zeros for a missing source file, which would pass for a channel.
    if dataset.shape is None or dataset.is_virtual or dataset.external:
        return {}
    # An array type, such as two doubles, adds its own axes to those of the dataset.
    shape, dtype, names = dataset.shape + dataset.dtype.shape, dataset.dtype.base, dataset.dtype.names or ()
    pairs = cartesian_pairs(names) if len(names) == 2 else []
    if pairs and all(is_numeric(dtype[name]) for name in names):
        dtype = complex_dtype(dtype[0])
    if not is_numeric(dtype):
        return {}

    def read(index: Index) -> np.ndarray:
        index = index[::-1] if reverse else index
        inside: Any = (..., *index[dataset.ndim :])
        values = np.asarray(dataset[index[: dataset.ndim]])[inside]
        if pairs:
            values = combine(values[names[pairs[0].first]], values[names[pairs[0].second]])
        return values.T if reverse else values

    return {"": StoredArray(shape[::-1] if reverse else shape, dtype, read)}


class _MatlabWalker:
    """Follows cells and structs, counting its steps, since references can form a loop."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self.steps = count(1)

    def walk(self, node: Any) -> Arrays:
        check_array_count(next(self.steps))
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
            return {}
        if isinstance(node, h5py.Group):
            return self._struct(_children(node)) if kind == "struct" else {}
        if kind == "cell":
            check_array_count(node.size)
            references = node[()].T
            return elements(references.shape, "{}", lambda at: self.walk(self.file[references[at]]))
        return _dataset(node, reverse=True) if not kind or kind.startswith(_MATLAB_NUMBERS) else {}

    def _struct(self, nodes: dict[str, Any]) -> Arrays:
        # In a struct array, each field is an array of references with no class of its own.
        if not nodes or not all(map(_is_reference_table, nodes.values())):
            return fields({name: self.walk(node) for name, node in nodes.items()})
        check_array_count(sum(node.size for node in nodes.values()))
        tables = {name: node[()].T for name, node in nodes.items()}
        shape = next(iter(tables.values())).shape
        return elements(
            shape, "()", lambda at: fields({n: self.walk(self.file[t[at]]) for n, t in tables.items()})
        )


class _OctaveWalker(_MatlabWalker):
    """Each variable, field and cell is a group with a `type` and a `value`."""

    def walk(self, node: Any) -> Arrays:
        check_array_count(next(self.steps))
        if not isinstance(node, h5py.Group) or "OCTAVE_EMPTY_MATRIX" in node.attrs:
            return {}
        kind, value = _children(node)["type"][()].decode(), _children(node)["value"]
        if kind == "cell":
            cells = _octave_cells(value)
            return elements(cells.shape, "{}", lambda at: self.walk(cells[at]))
        if kind == "scalar struct":
            return fields({name: self.walk(field) for name, field in _children(value).items()})
        if kind == "struct" and not any("OCTAVE_EMPTY_MATRIX" in x.attrs for x in _children(value).values()):
            tables = {name: _octave_cells(_children(x)["value"]) for name, x in _children(value).items()}
            shape = next((table.shape for table in tables.values()), (0,))
            return elements(shape, "()", lambda at: fields({n: self.walk(t[at]) for n, t in tables.items()}))
        if kind in ("range", "double_range"):
            return spelled_out(*value[()].tolist())
        return _dataset(value, reverse=True) if FULL_ARRAY.fullmatch(kind) else {}


def _octave_cells(group: Any) -> np.ndarray:
    """They are called `_0`, `_1`, ..., column by column."""
    nodes = _children(group)
    shape = nodes.pop("dims")[()]
    return np.fromiter((nodes[name] for name in sorted(nodes, key=name_numbers)), object).reshape(shape).T


def _is_reference_table(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and node.dtype.hasobject and "MATLAB_class" not in node.attrs
