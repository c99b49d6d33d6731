"""Settles which axes are users, antennas, access points, samples, subcarriers and positions."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from torch_qmimo.files.arrays import StoredArray, format_shape, format_some
from torch_qmimo.files.limits import MAX_ANTENNAS, MAX_USERS, USUAL_ANTENNAS

LEGEND = (
    "k users, n antennas, a access points, m each user's antennas, b samples, f subcarriers, p positions, "
    "t paths, c real and imaginary part"
)


def extent(shape: Sequence[int], axes: str, letters: str) -> int:
    return prod(length for length, axis in zip(shape, axes, strict=False) if axis in letters)


def antennas_present(array: StoredArray, axes: str) -> np.ndarray:
    """`[L, the most antennas of a point]`: which ones each access point has."""
    shape = [length if letter in "an" else 1 for length, letter in zip(array.shape, axes, strict=False)]
    present = np.broadcast_to(True if array.present is None else array.present, shape)
    points_first = sorted(range(len(shape)), key=lambda axis: axes[axis] != "a")
    return present.transpose(points_first).reshape(extent(shape, axes, "a"), -1)


def fits_cells(array: StoredArray, axes: str) -> bool:
    """Only access points may differ in size, and links in their number of paths."""
    letters = "".join(axes[axis] for axis in array.uneven_axes)
    return not letters or letters[-1] == "t" or letters == "a" * (len(letters) - 1) + "n"


class Sizes(NamedTuple):
    """Of one sample, `[S, K, M, N]`. None stands for an axis that it does not have."""

    subcarriers: int | None
    users: int
    user_antennas: int | None
    antennas: int
    point_sizes: tuple[int, ...] = ()  # with the axis a, how many of the antennas each point has, in turn

    @classmethod
    def of(cls, array: StoredArray, axes: str) -> Self:
        band, users, each, antennas = (extent(array.shape, axes, x) for x in ("f", "k", "m", "n"))
        points = tuple(antennas_present(array, axes).sum(1).tolist()) if "a" in axes else ()
        return cls(
            band if "f" in axes else None,
            users,
            each if "m" in axes else None,
            sum(points) or antennas,
            points,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = self.subcarriers, self.users, self.user_antennas, self.antennas
        return tuple(length for length in lengths if length is not None)

    def access_points(self, given: Any = None) -> Any:
        """Each antenna's point. What is `given` holds if the file names none, and else must agree."""
        own = [point for point, size in enumerate(self.point_sizes) for _ in range(size)]
        if own and given not in (None, own, len(self.point_sizes)):
            raise ValueError(f"with a in --axes the file has {describe_points(own)}; leave out access_points")
        return own or given

    @property
    def as_single_antennas(self) -> tuple[int, int, int]:
        """Users, antennas and subcarriers for `limits`, where each receive antenna counts as a user."""
        return self.users * (self.user_antennas or 1), self.antennas, self.subcarriers or 1

    def describe(self, samples: int) -> str:
        band = [_count(self.subcarriers, "subcarrier")] if self.subcarriers else []
        each = f" with {_count(self.user_antennas, 'antenna')}" if self.user_antennas else ""
        users = _count(self.users, "user") + each + " each" * bool(each and self.users > 1)
        points = f" in {describe_points(self.access_points())}" if self.point_sizes else ""
        return ", ".join([_count(samples, "sample"), *band, users, _count(self.antennas, "antenna") + points])


def describe_points(access_points: Sequence[int]) -> str:
    sizes = np.bincount(access_points)
    return f"{_count(len(sizes), 'access point')} of {format_some(sizes if np.ptp(sizes) else sizes[:1])}"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_reading(array: StoredArray, axes: str) -> str:
    return Sizes.of(array, axes).describe(extent(array.shape, axes, "b"))


def usual_readings(array: StoredArray) -> list[str]:
    """The orders that give no more users than antennas, the library's own first."""
    if array.axes:
        return [array.axes]
    if array.uneven_axes:
        return _joined_readings(array)
    shape, rank = array.shape, len(array.shape)
    if rank == 1:
        return ["n"]
    pair_axes = [axis for axis in range(rank) if shape[axis] == 2 and rank > 2 and not array.is_complex]
    readings = []
    for pair_axis in [*reversed(pair_axes), None]:
        for n, k in permutations([axis for axis in reversed(range(rank)) if axis != pair_axis], 2):
            if shape[k] <= shape[n] <= USUAL_ANTENNAS:
                letters = {pair_axis: "c", k: "k", n: "n"}
                readings.append("".join(letters.get(axis, "b") for axis in range(rank)))
    return sorted(
        readings, key=lambda axes: ("c" not in axes, axes.replace("c", "").lstrip("b") not in ("kn", "nk"))
    )


def _joined_readings(array: StoredArray) -> list[str]:
    """Those that take uneven cells for access points, with any number of users. The fewest come first."""
    *cells, antennas = array.uneven_axes
    shape = [1 if axis in cells else length for axis, length in enumerate(array.shape)]
    shape[antennas] = USUAL_ANTENNAS
    readings = [
        "".join("a" if axis in cells else letter for axis, letter in enumerate(axes))
        for axes in usual_readings(replace(array, shape=tuple(shape), present=None))
    ]
    fitting = {
        axes: users
        for axes in readings
        if fits_cells(array, axes) and (users := extent(shape, axes, "k")) > 1
    }
    return sorted(fitting, key=lambda axes: ("c" not in axes, fitting[axes]))


def settle_axes(array: StoredArray, axes: str | None, matlab: bool) -> str:
    """One letter for each axis; in a MATLAB file, more for the trailing axes of length 1 that it drops."""
    shape = format_shape(array.shape)
    if axes is None:
        return _only_reading(array)
    axes = axes.strip().lower()
    if (
        set(axes) - set("bkmanfptc")
        or not set("an") & set(axes)
        or axes.count("c") > 1
        or ("t" in axes and axes.count("t") + axes.count("f") > 1)
        or (not set("kmp") & set(axes) and axes.count("n") > 1)
    ):
        raise ValueError(
            f"--axes {axes!r} must name the users and the antennas, with these letters: {LEGEND}"
            + "; t stands once, and never with f" * ("t" in axes)
        )
    if array.axes and not _fits_header(axes, array.axes):
        raise ValueError(
            f"its header labels the axes as {array.axes}, not {axes}; give those, or leave out --axes"
        )
    cell_shape = array.shape[array.stacked_axes :]
    if len(axes) == len(cell_shape) and 1 not in cell_shape:
        axes = "b" * array.stacked_axes + axes
    if len(axes) < len(array.shape) or (len(axes) > len(array.shape) and not matlab):
        raise ValueError(
            f"--axes {axes} has {len(axes)} letters, but the array is {shape}: give one for each axis"
        )
    if not fits_cells(array, axes):
        raise ValueError(_uneven_advice(array))
    if "c" in axes and (array.is_complex or extent(array.shape, axes, "c") != 2):
        raise ValueError(
            f"c in --axes needs an axis of length 2 in a real array, and this is {array.describe()}"
        )
    limits = ("k", "users", MAX_USERS), ("m", "antennas a user", MAX_USERS), ("an", "antennas", MAX_ANTENNAS)
    for letter, noun, limit in limits:
        if (count := extent(array.shape, axes, letter)) > limit:
            raise ValueError(
                f"--axes {axes} on a {shape} array gives {count:,} {noun}, above the limit of {limit:,}; "
                "is the order right?"
            )
    return axes


def _uneven_advice(array: StoredArray) -> str:
    such_as = format_some(usual_readings(array), most=3)
    return (
        f"its cells differ in size: {array.describe()}. Choose one with --key, or if they are access points, "
        "give --axes with a for the cells and n for where they differ"
        + f", such as {such_as}"
        * bool(such_as)
    )


def _fits_header(axes: str, labelled: str) -> bool:
    """Each axis that a header labels may be taken for some others, such as subcarriers for samples."""
    allowed = {"f": "fb", "b": "bp", "k": "kp", "m": "mk", "n": "na", "a": "anb"}
    return len(axes) == len(labelled) and all(a in allowed[b] for a, b in zip(axes, labelled, strict=True))


def _only_reading(array: StoredArray) -> str:
    if array.uneven_axes:
        raise ValueError(_uneven_advice(array))
    readings = usual_readings(array)
    own_order = "b" * (len(array.shape) - 2) + "kn"
    if array.axes or (readings == [own_order] and array.is_complex):
        # A band is one sample only when f is asked for, since it needs a wideband system.
        return settle_axes(array, readings[0].replace("f", "b"), matlab=False)
    offers = format_some((f"{axes} ({describe_reading(array, axes)})" for axes in readings), most=4)
    raise ValueError(
        f"the axes of this {array.describe()} array can be read in several ways; give --axes with a letter "
        f"for each ({LEGEND})" + (f", such as {offers}" if offers else "")
    )
