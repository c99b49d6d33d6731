"""Recognises an impulse response by the delays beside it, and turns it into a band."""

import re
from dataclasses import replace
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from torch_qmimo.files.arrays import (
    Contents,
    Index,
    StoredArray,
    complex_dtype,
    format_shape,
    name_numbers,
    stack,
)
from torch_qmimo.files.choice import DELAY_WORDS, own_words
from torch_qmimo.files.limits import check_unpacked
from torch_qmimo.files.parts import name_words

DEFAULT_SUBCARRIERS = 64
_TIME_WORDS = {"cir", "taps", "coeff"}
_GAIN_WORDS = _TIME_WORDS | {"a", "alpha", "coeffs", "coefficients", "gain", "gains", "path", "paths"}
_FREQUENCY_WORDS = {"f", "fr", "freq", "frequency", "cfr", "ofdm"}
_NO_DELAYS = {"spread", "rms", "individual", "max", "mean"}
_SECONDS = {"p|pico": 1e-12, "n|nano": 1e-9, "u|µ|μ|mu|micro": 1e-6, "m|milli": 1e-3, "": 1.0}
_PART_WORDS = {"r", "re", "real", "i", "im", "imag"}
# Of one link's paths. Without a unit, more is likelier to be milliseconds than 15 km of detour.
_LONGEST_SPREAD, _LONGEST_UNSTATED_SPREAD = 1e-3, 5e-5


class Paths(NamedTuple):
    axis: int  # of the gains, which counts the paths
    delays: str  # the name of their array
    along: tuple[int, ...] | None  # the axes of the gains that the delays have too, unless that is in doubt
    certain: bool  # a frequency response may fit the delays by chance


def is_named_impulse_response(name: str, array: StoredArray) -> bool:
    """QuaDRiGa's and Sionna's have as many axes as their frequency responses."""
    words, rank = own_words(name), len(array.shape)
    sionna = rank in (6, 7) and (words[-1:] == ["a"] or "time" in words)
    return sionna or (rank > 3 and bool(_TIME_WORDS & set(words)))


def find_paths(contents: Contents, name: str, gains: StoredArray, axis: int | None = None) -> Paths | None:
    """The delays that fit `gains`, if just one array does. Without `axis`, paths are where tools put them."""
    if gains.pieces:
        name, first = next(iter(gains.pieces.items()))
        paths = find_paths(contents, name, _piece(gains, 0, first))
        return paths and paths._replace(axis=paths.axis + 1)
    name = name.partition(",")[0]
    words, rank = set(own_words(name)), len(gains.shape)
    if axis is None and (words & _FREQUENCY_WORDS or rank < 3):
        return None
    # `link_2/coeff` may have the delays `link_2/delay` or `delay`, but never those of another link.
    numbers = name_numbers(name)
    related = (contents.by_numbers.get(numbers[:count], []) for count in range(len(numbers) + 1))
    found = []
    for other in chain(*related) if numbers else contents.arrays:
        delays, own = contents.arrays[other], set(own_words(other))
        if delays.is_complex or not own & DELAY_WORDS or own & _NO_DELAYS:
            continue
        for at in _likely_axes(gains, delays) if axis is None else (axis,):
            if (gains.shape[at] > 1 or at == axis) and (fits := _fits(gains, delays, at)):
                found.append(Paths(at, other, fits[0] if len(fits) == 1 else None, bool(words & _GAIN_WORDS)))
                break
    if len(found) > 1:
        found = [paths for paths in found if _owner(paths.delays) == _owner(name)]
    return found[0] if len(found) == 1 else None


def _usual_layout(gains: StoredArray) -> tuple[int, list[set[int]]]:
    """The axis of the paths in the tools' layouts, and the axes that their delays may lack."""
    rank, cells = len(gains.shape), gains.stacked_axes
    if rank - cells > 5:  # Sionna: [..., rx_ant, tx, tx_ant, path, time]
        return rank - 2, [{rank - 5, rank - 3, rank - 1}, {rank - 1}]
    return cells + 2, [{cells, cells + 1}]  # QuaDRiGa: [rx_ant, tx_ant, path, snapshot]


def _likely_axes(gains: StoredArray, delays: StoredArray) -> list[int]:
    rank = len(gains.shape)
    axes = [axis for axis in (_usual_layout(gains)[0], rank - 1) if axis < rank]
    if delays.shape != gains.shape or not gains.size:
        return axes
    # In HDF5, QuaDRiGa's axes are reversed. Delays differ far more between paths than between antennas.
    corner = np.nan_to_num(delays.read((slice(8),) * rank), posinf=0, neginf=0)
    spreads = {axis: np.ptp(corner, axis).max() for axis in (*axes, rank - 3)}
    return [axis for axis, spread in spreads.items() if spread >= max(spreads.values()) / 2]


def _fits(gains: StoredArray, delays: StoredArray, axis: int) -> list[tuple[int, ...]]:
    """Each way to lay the delays along axes of the gains. Equal lengths may leave several."""
    long_axes = [i for i, length in enumerate(gains.shape) if length > 1]
    own_axes = tuple(i for i, length in enumerate(delays.shape) if length != 1)
    fits = [
        along
        for along in combinations(long_axes, len(own_axes))
        if [gains.shape[i] for i in along] == [delays.shape[i] for i in own_axes]
        and (axis in along or axis not in long_axes)
    ]
    # Axes of length 1 say where the others belong, and so does a tool's layout.
    usual_axis, lacking = _usual_layout(gains)
    settled = [own_axes] * (len(delays.shape) == len(gains.shape) or 1 in delays.shape[:axis])
    settled += [tuple(i for i in long_axes if i not in left_out) for left_out in lacking] * (
        axis == usual_axis
    )
    return [along for along in settled if along in fits][:1] or fits


def _owner(name: str) -> list[str]:
    """What `c(2).coeff` shares with `c(2).delay`, and `a_ue1` with `tau_ue1`."""
    kinds = {*DELAY_WORDS, *_GAIN_WORDS, *_PART_WORDS, "h"}
    return [word for word in name_words(name) if word not in kinds and not _unit([word])]


def _unit(words: list[str]) -> float | None:
    """The seconds in the unit of time that the words name."""
    for prefixes, seconds in _SECONDS.items():
        if re.search(rf"\b({prefixes}) ?(s|secs?|seconds?)\b", " ".join(words)):
            return seconds
    return None


def band_of_paths(
    contents: Contents, name: str, gains: StoredArray, axis: int, bandwidth: float, subcarriers: int
) -> StoredArray:
    """With subcarriers in the place of the paths along `axis`. Each piece of a stack has its own delays."""
    if gains.pieces and axis:
        bands = [
            band_of_paths(contents, piece, _piece(gains, i, own), axis - 1, bandwidth, subcarriers)
            for i, (piece, own) in enumerate(gains.pieces.items())
        ]
        return stack(bands, [len(bands)])
    paths = find_paths(contents, name, gains, axis) if axis < len(gains.shape) and not gains.pieces else None
    if paths is None:
        raise ValueError(
            f"t in --axes needs one array named delay or tau that fits {name!r} ({gains.describe()}) "
            f"in one way, with the paths along axis {axis + 1}"
        )
    return _to_band(
        gains, _seconds(contents.arrays[paths.delays], gains, paths), paths, bandwidth, subcarriers
    )


def _piece(stacked: StoredArray, position: int, own: StoredArray) -> StoredArray:
    """Read through the stack, whose parts have been joined, and without the zeros that fill it up."""
    shape = tuple(map(min, stacked.shape[1:], own.shape))

    def read(index: Index) -> np.ndarray:
        inside = (slice(*part.indices(length)) for part, length in zip(index, shape, strict=True))
        return stacked.read((slice(position, position + 1), *inside))[0]

    return StoredArray(shape, stacked.dtype, read)


def _seconds(delays: StoredArray, gains: StoredArray, paths: Paths) -> np.ndarray:
    """The delays, with as many axes as the gains."""
    if paths.along is None:
        shapes = (_spread_out(gains, along) for along in _fits(gains, delays, paths.axis))
        raise ValueError(
            f"{paths.delays!r} ({delays.describe()}) fits the gains in several ways. Which axes does it "
            f"have? Save it with length 1 on the others, as {' or '.join(map(format_shape, shapes))}"
        )
    check_unpacked(delays.size * 8, "the delays")
    unit = _unit(own_words(paths.delays))
    values = np.where(True if delays.present is None else delays.present, delays.read_all(), np.nan)
    seconds = (unit or 1.0) * values.astype(float).reshape(_spread_out(gains, paths.along))
    # Paths that do not exist are filled in with no gain, and a delay of 0, -1 or NaN.
    last = seconds.max(paths.axis, where=seconds > 0, initial=0)
    first = seconds.min(paths.axis, where=seconds > 0, initial=1)
    if last.max() >= 1 or (last - first).max() > (_LONGEST_SPREAD if unit else _LONGEST_UNSTATED_SPREAD):
        raise ValueError(
            f"{paths.delays!r} reaches {last.max() / (unit or 1):.4g}, too long for delays in seconds; "
            "convert them, or end the name in their unit: _s, _ms, _us or _ns"
        )
    return seconds


def _spread_out(gains: StoredArray, along: tuple[int, ...]) -> list[int]:
    return [length if i in along else 1 for i, length in enumerate(gains.shape)]


def _to_band(
    gains: StoredArray, seconds: np.ndarray, paths: Paths, bandwidth: float, subcarriers: int
) -> StoredArray:
    """Σ gain·exp(−2πj·f·delay), at frequencies f around the carrier."""
    seconds = np.moveaxis(np.broadcast_to(seconds, gains.shape), paths.axis, 0)
    frequencies = (np.arange(subcarriers) - subcarriers // 2) * (bandwidth / subcarriers)
    dtype = complex_dtype(gains.dtype)

    def read(index: Index) -> np.ndarray:
        before, band, after = index[: paths.axis], index[paths.axis], index[paths.axis + 1 :]
        values = np.moveaxis(gains.read((*before, slice(None), *after)), paths.axis, 0)
        h = np.zeros((*values.shape[1:], len(frequencies[band])), dtype)
        for gain, delay in zip(values, seconds[(slice(None), *before, *after)], strict=True):
            phase = np.where(gain == 0, 0, delay)[..., None] * frequencies[band]
            h += gain[..., None] * np.exp(-2j * np.pi * phase)
        return np.moveaxis(h, -1, paths.axis)

    shape = [subcarriers if i == paths.axis else length for i, length in enumerate(gains.shape)]
    present = None if paths.axis in gains.uneven_axes else gains.present
    return replace(gains, shape=tuple(shape), dtype=dtype, read=read, present=present)
