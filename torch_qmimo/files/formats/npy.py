"""NumPy's .npy, memory-mapped."""

from math import prod
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from torch_qmimo.files.arrays import Contents, StoredArray, is_numeric


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int

    @classmethod
    def read(cls, file: IO[bytes], file_size: int) -> "Header":
        try:
            old = npy_format.read_magic(file) == (1, 0)
            parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            shape, fortran_order, dtype = parse(file)
        except ValueError as error:
            raise ValueError(f"it is damaged or truncated ({str(error)[:200]})") from error
        header = cls(shape, fortran_order, dtype, file.tell())
        if is_numeric(dtype) and header.length + header.data_bytes > file_size:
            raise ValueError(
                f"it is truncated: the header promises {header.data_bytes:,} bytes of values "
                f"and {file_size - header.length:,} follow"
            )
        return header

    @property
    def data_bytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    @property
    def refusal(self) -> str | None:
        if self.dtype.hasobject:
            return "pickled Python objects, which could run code when loaded"
        return None if is_numeric(self.dtype) else f"values of type {self.dtype}"

    def map(self, path: Path, start: int = 0) -> np.ndarray:
        order: Literal["C", "F"] = "F" if self.fortran_order else "C"
        return np.memmap(path, self.dtype, "r", start + self.length, self.shape, order)


def read(path: Path) -> Contents:
    with path.open("rb") as file:
        header = Header.read(file, path.stat().st_size)
    if header.refusal:
        return Contents("NumPy .npy", unreadable={"array": header.refusal})
    array = StoredArray.deferred(header.shape, header.dtype, lambda: header.map(path))
    return Contents("NumPy .npy", {"array": array})
