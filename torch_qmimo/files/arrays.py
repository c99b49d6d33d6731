"""What every format is reduced to: named arrays whose values are read only when they are sliced."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import prod

import numpy as np

from torch_qmimo.files.limits import USUAL_ANTENNAS, check_array_count

Index = tuple[slice, ...]


@dataclass(frozen=True)
class StoredArray:
    """A numeric array with its axes in the order that the user's own tool shows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    axes: str | None = None  # only where the file itself labels them
    stacked_axes: int = 0  # leading axes that count the cells it was put together from
    in_stack: bool = False  # it is one of those cells
    # Cells that differ in length are filled up with zeros. This broadcasts to `shape`, and is false there.
    present: np.ndarray | None = None
    in_uneven_stack: bool = False  # it is one of such cells, which need not belong together
    pieces: Mapping[str, "StoredArray"] | None = None  # what a pattern stacked, by name
    headings: tuple[str, ...] = ()  # in a table, the text that is about these values and may give their unit
    remarks: tuple[str, ...] = ()  # and the text that may be about anything

    @classmethod
    def of(cls, values: np.ndarray) -> "StoredArray":
        return cls(values.shape, values.dtype, values.__getitem__)

    @classmethod
    def deferred(cls, shape: Sequence[int], dtype: np.dtype, load: Callable[[], np.ndarray]) -> "StoredArray":
        """An array that `load` gives whole, when it is first needed."""
        loaded = cache(load)
        return cls(tuple(shape), dtype, lambda index: loaded()[index])

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def long_axes(self) -> int:
        return sum(length > 1 for length in self.shape)

    @property
    def uneven_axes(self) -> list[int]:
        """Those that count cells of different lengths, and last the one in which they differ."""
        return [] if self.present is None else [i for i, n in enumerate(self.present.shape) if n > 1]

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def has_shape_of(self, other: "StoredArray") -> bool:
        """Cell by cell, if the cells differ in length."""
        if self.present is None or other.present is None:
            return self.shape == other.shape and self.present is other.present
        return self.shape == other.shape and np.array_equal(self.present, other.present)

    def read_all(self) -> np.ndarray:
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    def describe(self) -> str:
        lengths: list[object] = list(self.shape)
        if self.present is not None:
            axis = self.uneven_axes[-1]
            lengths[axis] = f"({self.present.sum(axis).min()} to {lengths[axis]})"
        return f"{format_shape(lengths)} {self.dtype.name}"


Arrays = dict[str, StoredArray]


@dataclass
class Contents:
    """Everything that one file holds."""

    format: str
    arrays: Arrays = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)  # each name, and what it is instead
    unseen: list[str] = field(default_factory=list)  # the unreadable that may well hold numbers
    links: dict[str, str] = field(default_factory=dict)  # second names, and what they stand for
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    polar: bool = False  # amplitude and phase columns were found and combined
    resources: ExitStack = field(default_factory=ExitStack)

    @property
    def is_matlab(self) -> bool:
        return self.format.startswith(("MATLAB", "Octave"))

    @property
    def is_table(self) -> bool:
        return self.format in ("text", "Excel")

    @cached_property
    def by_numbers(self) -> Mapping[tuple[int, ...], list[str]]:
        """The arrays' names, by the numbers in them."""
        names = defaultdict(list)
        for name in self.arrays:
            names[name_numbers(name)].append(name)
        return dict(names)

    def add(self, name: str, arrays: Arrays, otherwise: str) -> None:
        """A variable's arrays by the rest of their names, or what it holds instead."""
        self.arrays |= {name + rest: array for rest, array in arrays.items()}
        if not arrays:
            self.unreadable[name] = otherwise

    def describe_unseen(self) -> str:
        return "".join(f"; {name!r} holds {self.unreadable[name]}" for name in self.unseen[:3])


def name_numbers(name: str) -> tuple[int, ...]:
    """Among names that differ only in these, they give the natural order, with `h2` before `h10`."""
    return tuple(int(digits[:100]) for digits in re.findall(r"\d+", name))


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc"


def complex_dtype(dtype: np.dtype) -> np.dtype:
    """Single precision stays single; everything else, integers included, becomes double."""
    single = (dtype.kind == "f" and dtype.itemsize <= 4) or (dtype.kind == "c" and dtype.itemsize <= 8)
    return np.dtype(np.complex64 if single else np.complex128)


def format_shape(shape: Sequence[object]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def format_some(items: Iterable[object], count: int | None = None, most: int = 8) -> str:
    """The first few items, and how many of `count` are left out."""
    words = [str(item) for item in items]
    left_out = (len(words) if count is None else count) - len(words[:most])
    return ", ".join(words[:most]) + (f" and {left_out:,} more" if left_out else "")


def fields(struct: Mapping[str, Arrays]) -> Arrays:
    """The arrays of a struct or a dict."""
    return {f".{name}{rest}": array for name, arrays in struct.items() for rest, array in arrays.items()}


def collect(members: Mapping[str, Arrays], shape: Sequence[int]) -> Arrays:
    """The arrays of a cell array, struct array or list, and a stack of each that all members have alike.

    Arrays that differ in the length of one axis stack too, since they may be stations of different sizes.
    `members` maps each subscript, in row-major order of `shape`, to its arrays by the rest of their names.
    """
    check_array_count(sum(map(len, members.values())))
    stacks = {}
    if len(members) > 1:
        for rest, first in next(iter(members.values())).items():
            # A stack named by a subscript would be taken for a member.
            if rest.startswith(("{", "(", "[")) or first.in_stack:
                continue
            each = [member[rest] for member in members.values() if rest in member]
            if len(each) == len(members) and can_stack(each):
                stacks[rest] = stack(each, [length for length in shape if length != 1])
    arrays = dict(stacks)
    for subscript, member in members.items():
        for rest, array in member.items():
            if rest in stacks:
                even = stacks[rest].present is None or array.present is not None
                array = replace(array, in_stack=even, in_uneven_stack=not even)
            arrays[subscript + rest] = array
    return arrays


def can_stack(arrays: Sequence[StoredArray]) -> bool:
    if all(map(arrays[0].has_shape_of, arrays)):
        return True
    kinds, shapes = {(x.is_complex, len(x.shape)) for x in arrays}, {x.shape for x in arrays}
    if len(kinds) > 1 or not all(x.size and x.present is None for x in arrays):
        return False
    uneven = [lengths for lengths in zip(*shapes, strict=True) if len(set(lengths)) > 1]
    return len(uneven) == 1 and max(uneven[0]) <= USUAL_ANTENNAS


def stack(members: Sequence[StoredArray], shape: Sequence[int]) -> StoredArray:
    positions = np.arange(len(members)).reshape(shape)
    dtype = np.result_type(*{member.dtype for member in members})
    largest = max(member.shape for member in members)

    def read(index: Index) -> np.ndarray:
        chosen, inner = positions[index[: len(shape)]], index[len(shape) :]
        lengths = [len(range(length)[part]) for length, part in zip(largest, inner, strict=True)]
        values = np.zeros((chosen.size, *lengths), dtype)
        for place, position in enumerate(chosen.ravel().tolist()):
            own = members[position].read(inner)
            values[place, ...][tuple(slice(length) for length in np.shape(own))] = own
        return values.reshape(*chosen.shape, *lengths)

    present = _present(members, shape, largest)
    return StoredArray((*shape, *largest), dtype, read, stacked_axes=len(shape), present=present)


def _present(
    members: Sequence[StoredArray], shape: Sequence[int], largest: Sequence[int]
) -> np.ndarray | None:
    if (inner := members[0].present) is not None:
        return inner.reshape((1,) * len(shape) + inner.shape)
    smallest = min(member.shape for member in members)
    if smallest == largest:
        return None
    [axis] = np.flatnonzero(np.subtract(largest, smallest))
    lengths = np.reshape([member.shape[axis] for member in members], (*shape, *[1] * len(largest)))
    for cells in range(len(shape)):
        lengths = lengths if np.ptp(lengths, axis=cells).any() else lengths.take([0], cells)
    return np.arange(largest[axis]).reshape(-1, *[1] * (len(largest) - axis - 1)) < lengths
