"""The one reader of channel files, for Python and for every command."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from math import prod
from typing import TYPE_CHECKING, Self

import numpy as np

from torch_qmimo.files.arrays import Contents, Index, StoredArray, complex_dtype
from torch_qmimo.files.axes import describe_reading, extent, settle_axes
from torch_qmimo.files.choice import choose_key, listed_arrays
from torch_qmimo.files.formats import blaming, read_contents
from torch_qmimo.files.limits import MAX_STREAMED_BYTES, check_unpacked
from torch_qmimo.files.parts import PARTS, PHASE_UNITS, join, split
from torch_qmimo.files.survey import survey

if TYPE_CHECKING:
    import torch

logger = logging.getLogger(__name__)

_CHUNK_ENTRIES = 2**20


class ChannelFile:
    """Channels that are read a range of samples at a time. `open_channels` makes one.

    Samples are numbered from 0, in row-major order of `batch_shape`. `notes` says how the file was
    interpreted, and `warnings` what looks like a misreading.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        contents: Contents,
        key: str | None,
        axes: str | None,
        conjugate: bool,
        parts: str | None,
        polar: str | None,
    ) -> None:
        self.path, self.conjugate, self._contents = path, conjugate, contents
        self.notes, self.warnings = contents.notes, list(contents.warnings)
        names = choose_key(contents, key)
        self.key = ",".join(names)
        stored = [contents.arrays[name] for name in names]
        if stored[0].size == 0:
            raise ValueError(f"{self.key!r} is empty: it is {stored[0].describe()}")
        array = _join_parts(stored, parts, None if contents.polar else polar, "c" in (axes or "").lower())
        if not array.is_complex and parts is None and "c" not in (axes or "").lower():
            self._question_real(array)
        self.axes = settle_axes(array, axes, matlab=contents.format.startswith("MATLAB"))
        if "c" in self.axes:
            array = join(*split(array, self.axes.index("c"), interleaved=False), polar)
        if set(self.axes[len(array.shape) :]) - {"b"}:
            self.warnings.append(
                f"the array is {array.describe()}, so --axes {self.axes} ends in an axis of length 1"
            )

        self._array = array
        self._shape = array.shape + (1,) * (len(self.axes) - len(array.shape))
        self.dtype = complex_dtype(array.dtype)
        self.batch_shape = tuple(n for n, letter in zip(self._shape, self.axes, strict=True) if letter == "b")
        self.num_samples, self.users, self.antennas = (
            extent(self._shape, self.axes, letter) for letter in "bkn"
        )
        if array.size * self.dtype.itemsize > MAX_STREAMED_BYTES:
            raise ValueError(
                f"the array is {array.describe()}, above the limit of {MAX_STREAMED_BYTES / 2**40:g} TiB"
            )

    def _question_real(self, array: StoredArray) -> None:
        for name in listed_arrays(self._contents):
            if name != self.key and self.key in name.split(","):
                raise ValueError(
                    f"{self.key!r} is one part of a complex array; give --key {name}, or --parts real"
                )
        if self._contents.format == "text":
            raise ValueError(
                "its values are real and no header pairs them into complex ones; give --parts "
                "interleaved (re, im, re, im), halves (re, re, im, im) or real, and add --polar rad or deg "
                "for amplitude and phase"
            )
        self.warnings.append("the values are real; --parts real confirms that no imaginary part is missing")

    def describe(self) -> str:
        return describe_reading(self._shape, self.axes)

    def chunks(self) -> list[tuple[int, int]]:
        """Ranges of samples that cover the file and are small enough to work on."""
        step = max(1, min(4096, _CHUNK_ENTRIES // (self.users * max(self.antennas, self.users))))
        return [(start, min(start + step, self.num_samples)) for start in range(0, self.num_samples, step)]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop` as a new array `[n, K, N]`, NaN included. `stop` may be past the end."""
        start, stop, _ = slice(start, stop).indices(self.num_samples)
        shape = (max(stop - start, 0), self.users, self.antennas)
        order = sorted(range(len(self.axes)), key=lambda axis: "bknc".index(self.axes[axis]))
        with blaming(self.path):
            check_unpacked(prod(shape) * self.dtype.itemsize, "the channels")
            h, filled = np.empty(shape, self.dtype), 0
            for block in _blocks(self.batch_shape, start, stop):
                batch_slices = iter(block)
                index = tuple(next(batch_slices) if letter == "b" else slice(None) for letter in self.axes)
                values = self._array.read(index[: len(self._array.shape)])
                values = values.reshape(values.shape + (1,) * (len(self.axes) - values.ndim))
                values = values.transpose(order).reshape(-1, *shape[1:])
                h[filled : filled + len(values)] = values
                filled += len(values)
        return np.conjugate(h, out=h) if self.conjugate else h

    def close(self) -> None:
        self._contents.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _join_parts(
    stored: list[StoredArray], parts: str | None, polar: str | None, pair_axis: bool
) -> StoredArray:
    array = stored[0]
    if (len(stored) == 2) + (parts is not None) + pair_axis > 1:
        raise ValueError(
            "two arrays in --key, --parts and c in --axes each say where the parts are; give one"
        )
    if len(stored) == 2:
        return join(array, stored[1], polar)
    if array.is_complex and (parts or polar):
        raise ValueError("--parts and --polar are for real numbers, and these are complex already")
    if parts in ("interleaved", "halves") and array.shape:
        return join(*split(array, len(array.shape) - 1, parts == "interleaved"), polar)
    if polar and not pair_axis:
        raise ValueError("--polar needs two parts: two arrays in --key, c in --axes, or --parts")
    return array


def _blocks(shape: Sequence[int], start: int, stop: int) -> Iterator[Index]:
    """Covers a row-major range of positions with a few boxes, which every format can slice."""
    if not shape:
        yield from [()] * (start < stop)
        return
    inner = prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        rows = 0 if offset else (stop - start) // inner
        if rows:
            yield (slice(row, row + rows), *[slice(None)] * len(shape[1:]))
        else:
            for box in _blocks(shape[1:], offset, min(stop - row * inner, inner)):
                yield (slice(row, row + 1), *box)
        start = (row + max(rows, 1)) * inner


def open_channels(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    parts: str | None = None,
    polar: str | None = None,
) -> ChannelFile:
    """Opens a channel file without reading its values, where the format allows. See `load_channels`."""
    for name, value, choices in (("parts", parts, PARTS), ("polar", polar, PHASE_UNITS)):
        if value is not None and value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    with blaming(path):
        contents = read_contents(path, polar)
        try:
            return ChannelFile(path, contents, key, axes, conjugate, parts, polar)
        except BaseException:
            contents.resources.close()
            raise


def load_channels(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    parts: str | None = None,
    polar: str | None = None,
    skip_nan: bool = False,
) -> torch.Tensor:
    """Reads .npy, .npz, .mat, HDF5, .pt, CSV or text as complex `h [..., K, N]`, in the file's precision.

    An ambiguous file raises `ValueError`, naming the argument that settles it.

    Args:
        key: The array, such as "H", "data.H{2}", or "A,B" for a real and an imaginary part.
        axes: A letter for each axis, as the tool that wrote the file shows them: k users, n antennas,
            b samples, c real and imaginary part.
        conjugate: For files that mean y = hᴴx.
        parts: For a real array: "real", or its last axis holds both parts, "interleaved" or in "halves".
        polar: The two parts are amplitude and phase, in "rad" or "deg".
        skip_nan: Drop samples with NaN or infinity instead of raising. The batch axes then become one.
    """
    import torch

    with open_channels(path, key=key, axes=axes, conjugate=conjugate, parts=parts, polar=polar) as file:
        h = file.read(0, file.num_samples)
    found = survey((h[start:stop] for start, stop in file.chunks()), skip_nan, path)
    for warning in file.warnings + found.warnings:
        logger.warning("warning: %s: %s", path, warning)
    if skip_nan:
        return torch.from_numpy(h[np.isfinite(h).all(axis=(1, 2))] if found.skipped else h)
    return torch.from_numpy(h.reshape(*file.batch_shape, file.users, file.antennas))
