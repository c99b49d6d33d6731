"""Reads a value for each antenna or user from a file: bits, rates, weights or limits."""

import os

import numpy as np

from torch_qmimo.files.arrays import format_some
from torch_qmimo.files.formats import blaming, read_contents
from torch_qmimo.files.limits import MAX_ANTENNAS


def read_vector(path: str | os.PathLike[str], name: str) -> list[float]:
    """One row or column of real numbers: the array called `name`, or else the file's only array."""
    with blaming(path):
        contents = read_contents(path)
        with contents.resources:
            arrays = {name: contents.arrays[name]} if name in contents.arrays else contents.arrays
            if len(arrays) != 1:
                raise ValueError(
                    f"it must hold one array, or one called {name}; it has {format_some(arrays) or 'none'}"
                )
            (array,) = arrays.values()
            if array.is_complex or array.size != max(array.shape, default=1) or array.size > MAX_ANTENNAS:
                raise ValueError(
                    f"it must be one row or column of real numbers, and this is {array.describe()}"
                )
            return np.ravel(array.read_all()).astype(float).tolist()
