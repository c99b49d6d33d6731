"""Makes complex numbers from two real parts, and recognises the parts by their names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_qmimo.files.arrays import Index, StoredArray, complex_dtype, format_shape, name_numbers

PARTS = ("real", "interleaved", "halves")
PHASE_UNITS = ("rad", "deg")

_REAL_IMAGINARY = ({"r", "re", "real"}, {"i", "im", "img", "imag", "imaginary"})
_IN_PHASE_QUADRATURE = ({"i"}, {"q"})
_AMPLITUDE_PHASE = (
    {"abs", "amp", "ampl", "amplitude", "mag", "magnitude", "modulus"},
    {"ang", "angle", "arg", "ph", "pha", "phase", "phi", "theta"},
)
_UNITS = {"db": "db", "°": "deg", "lin": "", "linear": ""}
_UNITS |= {word: word[:3] for word in ("deg", "degree", "degrees", "rad", "radian", "radians")}


class Pair(NamedTuple):
    """The positions of two parts among some names, and the words that their names share."""

    first: int
    second: int
    stem: tuple[str, ...]


def name_words(name: str) -> list[str]:
    """The words of a name in lower case.

    >>> name_words("realH2"), name_words("Himag"), name_words("Ampl (dB)")
    (['real', 'h', '2'], ['h', 'imag'], ['ampl', 'db'])
    """
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("dB", " db "))
    name = re.sub(r"(?i)(?<![a-z])h(?=(r|i|re|im|real|imag)(?![a-z]))", "h ", name)
    return re.findall(r"[^\W\d_]+|\d+|°", name.lower())


def name_form(name: str) -> tuple[str, ...]:
    """What names that differ only in their numbers share: their words, with "0" for each number."""
    return tuple("0" if word.isdecimal() else word for word in name_words(name))


def unit_of(name: str) -> str | None:
    """The unit that a name states: "db", "deg" or "rad"."""
    return next((_UNITS[word] for word in name_words(name) if _UNITS.get(word)), None)


def cartesian_pairs(names: Sequence[str]) -> list[Pair]:
    return _pairs(names, *_REAL_IMAGINARY) or _pairs(names, *_IN_PHASE_QUADRATURE)


def polar_pairs(names: Sequence[str]) -> list[Pair]:
    return _pairs(names, *_AMPLITUDE_PHASE)


def _pairs(names: Sequence[str], first_words: set[str], second_words: set[str]) -> list[Pair]:
    by_stem: dict[tuple[str, ...], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for position, name in enumerate(names):
        words = [word for word in name_words(name[-200:]) if word not in _UNITS]
        for i, word in enumerate(words):
            if word in first_words or word in second_words:
                by_stem[(*words[:i], *words[i + 1 :])][word in second_words].append(position)
    return sorted(
        Pair(first, second, stem)
        for stem, (firsts, seconds) in by_stem.items()
        if len(firsts) == len(seconds)
        for first, second in zip(firsts, seconds, strict=True)
    )


def combine(first: np.ndarray, second: np.ndarray, polar: str | None = None) -> np.ndarray:
    """Real and imaginary parts, or with `polar`, amplitude and phase in that unit."""
    values = np.empty(first.shape, complex_dtype(np.result_type(first, second)))
    if polar is None:
        values.real, values.imag = first, second
        return values
    if (first < 0).any():
        raise ValueError("some amplitudes are negative: they are in dB, or the parts are in the other order")
    phase = second.astype(float) * (np.pi / 180 if polar == "deg" else 1)
    with np.errstate(invalid="ignore"):
        values[...] = first * np.exp(1j * phase)
    return values


def join(first: StoredArray, second: StoredArray, polar: str | None = None) -> StoredArray:
    if first.is_complex or second.is_complex or not first.has_shape_of(second):
        raise ValueError(
            f"two parts must be real and of one shape, not {first.describe()} and {second.describe()}"
        )
    if len({tuple(map(name_numbers, part.pieces or ())) for part in (first, second)}) > 1:
        raise ValueError("the pieces of the two parts are numbered differently")

    def read(index: Index) -> np.ndarray:
        return combine(first.read(index), second.read(index), polar)

    dtype = complex_dtype(np.result_type(first.dtype, second.dtype))
    return replace(first, dtype=dtype, read=read)


def split(array: StoredArray, axis: int, interleaved: bool) -> tuple[StoredArray, StoredArray]:
    """The two parts that share an axis, either taking turns or one after the other."""
    half, odd = divmod(array.shape[axis], 2)
    if axis in array.uneven_axes:
        raise ValueError(f"the cells differ in the length of axis {axis + 1}, so it cannot hold the parts")
    if odd:
        raise ValueError(
            f"axis {axis + 1} of the {format_shape(array.shape)} array is odd, so it holds no pairs"
        )
    shape = (*array.shape[:axis], half, *array.shape[axis + 1 :])

    def part(offset: int, step: int) -> StoredArray:
        def read(index: Index) -> np.ndarray:
            start, stop, _ = index[axis].indices(half)
            along = slice(offset + start * step, offset + stop * step, step)
            return array.read((*index[:axis], along, *index[axis + 1 :]))

        return replace(array, shape=shape, read=read)

    return (part(0, 2), part(1, 2)) if interleaved else (part(0, 1), part(half, 1))
