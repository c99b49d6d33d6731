"""Octave's text format, which its `save` writes by default, whatever the file is called."""

import re
from collections.abc import Iterator
from math import floor, prod
from pathlib import Path

import numpy as np

from torch_qmimo.files.arrays import Arrays, Contents, StoredArray, fields
from torch_qmimo.files.formats.cells import read_respelled
from torch_qmimo.files.formats.matlab import elements
from torch_qmimo.files.limits import check_unpacked

# A variable, field or cell: its name, its type, and all that comes before the next one.
Record = tuple[str, str, str]

_START = re.compile(r"^[#%] name: (.*?) *\n[#%] type: (?:global )?(.*?) *$", re.M)
FULL_ARRAY = re.compile(r"(float |u?int\d+ )?(complex )?(scalar|matrix)")


def read(path: Path) -> Contents:
    contents = Contents("Octave text")
    pieces = _START.split(re.sub(r"\r+\n?", "\n", read_respelled(path)))
    records = zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True)
    for name, kind, body in records:
        contents.add(name, _walk((name, kind, body), records), f"an Octave {kind}")
    return contents


def _walk(record: Record, rest: Iterator[Record]) -> Arrays:
    """The members of a container are the records that follow it, and are taken from `rest`."""
    name, kind, body = record
    sizes = {word: int(size) for word, size in re.findall(r"^[#%] (\w+): (\d+) *$", body, re.M)}
    words = re.sub(r"(?m)^[#%].*", "", body).split()
    shape = [sizes.get("rows", 1), sizes.get("columns", 1)]
    if rank := sizes.get("ndims"):
        shape, words = [int(word) for word in words[:rank]], words[rank:]
    if kind == "cell":
        return elements(shape, "{}", _cells(rest, shape).__getitem__)
    members = _take(rest, sizes.get("length", 0))
    if kind == "struct":
        tables = {field: _cells(rest, shape) for field, _, _ in members}
        return elements(shape, "()", lambda at: fields({field: x[at] for field, x in tables.items()}))
    if kind in ("scalar struct", "class", "function handle"):
        arrays = fields({member[0]: _walk(member, rest) for member in members})
        return arrays if kind == "scalar struct" else {}
    if kind in ("range", "double_range"):
        return spelled_out(*map(float, words[:3]))
    if not FULL_ARRAY.fullmatch(kind):
        return {}
    if len(words) != prod(shape) or ("complex" in kind and not all(word.endswith(")") for word in words)):
        raise ValueError(f"it is damaged or truncated: {name} does not have its {prod(shape):,} values")
    numbers = re.sub(r"[(,)]", " ", " ".join(words)).replace("NA", "NaN").split()
    values = np.array(numbers, np.float32 if kind.startswith("float") else float)
    values = values.view(np.result_type(values, 1j)) if "complex" in kind else values
    # A matrix is written row by row, and anything with `ndims` column by column.
    return {"": StoredArray.of(values.reshape(shape, order="F" if rank else "C"))}


def spelled_out(first: float, last: float, step: float) -> Arrays:
    count = floor((last - first) / step + 1e-9) + 1 if step else 0
    check_unpacked(count * 8, "a range")
    return {"": StoredArray.of(first + step * np.arange(count)[None])}


def _take(rest: Iterator[Record], count: int) -> Iterator[Record]:
    for _ in range(count):
        if (record := next(rest, None)) is None:
            raise ValueError("it is truncated: it ends inside a cell array or a struct")
        yield record


def _cells(rest: Iterator[Record], shape: list[int]) -> np.ndarray:
    return np.array([_walk(cell, rest) for cell in _take(rest, prod(shape))]).reshape(shape, order="F")
