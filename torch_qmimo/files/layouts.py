"""Recognises the shapes in which well-known tools save channels. A shape is a hint, and never proof."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch_qmimo.files.arrays import StoredArray
from torch_qmimo.files.axes import extent, fits_cells, usual_readings
from torch_qmimo.files.limits import MAX_USERS, USUAL_ANTENNAS

DEEPMIMO_SCALE = (
    "DeepMIMO saves channels divided by the root of its total subcarriers, which is 27 dB at its default; "
    "if these are its channels, give --total-subcarriers 512, or your own total"
)
_MOST_USER_ANTENNAS = 4
# With fewer, a second axis is more likely users than an array.
_FEWEST_ANTENNAS = 16
# Samples may have two axes, and so may users: the second is then for each one's antennas.
_MERGED_ORDERS = ("kkn", "knk", "bbkn", "bkkn", "bknk", "bbnk", "bfkn", "kknb", "bbbkn", "bbkkn", "bfkkn")
_MATLAB_ORDERS = ("nkk", "knbb", "nkbb", "nkfb", "knfb", "knkb", "nkkb", "nak", "nakb", "knab")
_POINT_ORDERS = ("kan", "akn", "bkan", "bakn")
# A cell for each station and user, or for each station.
_LINK_ORDERS = ("akkn", "kakn")
_CELL_ORDERS = ("ank", "abkn", "aknb", "ankb", *_LINK_ORDERS)
# A cell or a piece for each user.
_USER_ORDERS = ("kn", "kkn", "knk", "kbn", "knb", "kfn", "knf", "kknb", "kknf", "kbkn", "kbfn", "knfb")


class Layout(NamedTuple):
    tool: str
    meaning: str  # of each axis, in the tool's own words
    axes: tuple[str, ...]  # the readings that suit it, the likeliest first
    advice: tuple[str, ...] = ()


def recognise(array: StoredArray, matlab: bool) -> list[Layout]:
    """The layouts that fit, the likeliest first."""
    if array.axes or not (array.is_complex or array.shape[-1:] == (2,)):
        return []
    shape, pair = (array.shape, "") if array.is_complex else (array.shape[:-1], "c")
    layouts = [_sionna(shape)] if len(shape) in (6, 7) else []
    if len(shape) == 4 and matlab and _user_and_array(*shape[:2]):
        layouts.append(Layout("QuaDRiGa's fr", "rx_ant, tx_ant, subcarrier, snapshot", ("knfp",)))
    if len(shape) == 4 and _user_and_array(*shape[1:3]):
        layouts.append(
            Layout("DeepMIMO", "position, rx_ant, tx_ant, subcarrier", ("pknf",), (DEEPMIMO_SCALE,))
        )
        # With several receive antennas, the same shape is as likely to hold whole samples.
        if shape[1] > 1:
            layouts.append(Layout("samples of a band", "sample, user, antenna, subcarrier", ("bknf",)))
    if len(shape) == 5 and shape[1] == 1 and _user_and_array(*shape[1:3]):
        meaning = "position, rx_ant, tx_ant, subcarrier, time"
        layouts.append(Layout("DeepMIMO over time", meaning, ("pknfb",), (DEEPMIMO_SCALE,)))
    if len(shape) == 5 and _user_and_array(*shape[2:4]):
        first, axes = "station, position", ("apknf", "bpknf")
        if shape[0] > shape[1]:
            first, axes = "position, station", ("paknf", "pbknf")
        advice = (
            DEEPMIMO_SCALE,
            "With a the stations are access points that send together; with b each is alone",
        )
        layouts.append(Layout("DeepMIMO's stations", f"{first}, rx_ant, tx_ant, subcarrier", axes, advice))
    layouts = [layout._replace(axes=tuple(axes + pair for axes in layout.axes)) for layout in layouts]
    return [layout for layout in layouts if any(fits_cells(array, axes) for axes in layout.axes)]


def with_user_antennas(shape: tuple[int, ...], axes: str) -> list[str]:
    """The reading, and if its last k may number each user's antennas, one with m. The likelier is first."""
    at = axes.rfind("k")
    if sum(map(axes.count, "kp")) < 2 or not 0 <= at < len(shape) or not 1 < shape[at] <= _MOST_USER_ANTENNAS:
        return [axes]
    joined = f"{axes[:at]}m{axes[at + 1 :]}"
    # Tools often hold several users as the antennas of a single receiver.
    return [joined, axes] if "p" in axes or extent(shape, joined, "k") > 1 else [axes, joined]


def user_readings(array: StoredArray) -> list[str]:
    """The customary orders for a stack whose first axis counts users, or positions if they are too many."""
    shape, pair = (array.shape, "") if array.is_complex else (array.shape[:-1], "c")
    orders = [x for x in _USER_ORDERS if len(x) == len(shape) and 1 < extent(shape, x, "n") <= USUAL_ANTENNAS]
    orders = [x for x in orders if extent(shape[1:], x[1:], "k") <= _MOST_USER_ANTENNAS]
    orders = [("k" if extent(shape, x, "k") <= extent(shape, x, "n") else "p") + x[1:] for x in orders]
    orders = sorted(_distinct(orders, shape), key=lambda axes: axes[0] == "p")
    return [axes + pair for axes in orders if not array.uneven_axes and (not pair or array.shape[-1] == 2)]


def _distinct(orders: list[str], shape: Sequence[int]) -> list[str]:
    """Orders that differ only on axes of length 1 are one reading."""
    distinct: dict[tuple[str, ...], str] = {}
    for axes in orders:
        distinct.setdefault(tuple(x for x, length in zip(axes, shape, strict=True) if length > 1), axes)
    return list(distinct.values())


def plain_readings(array: StoredArray, matlab: bool) -> list[str]:
    """The customary orders that fit, apart from those of a known layout."""
    readings = usual_readings(array)
    if array.axes:
        return readings
    if array.uneven_axes:
        return readings + [x for x in _LINK_ORDERS if len(x) == len(array.shape) and fits_cells(array, x)]
    pair = readings[0].find("c") if readings else -1
    shape = [length for axis, length in enumerate(array.shape) if axis != pair]
    fitting = [axes.replace("c", "") for axes in readings if axes.find("c") == pair]
    orders = [axes for axes in fitting if axes.strip("b") in ("n", "kn", "nk")] * (len(shape) <= 3)
    # Only in MATLAB is it customary for the samples to come last.
    if not matlab:
        orders = [axes for axes in orders if not axes.endswith("b")] or orders
    # There may be more users than antennas.
    swapped = [axes.translate(str.maketrans("kn", "nk")) for axes in orders[:1]]
    if 1 < len(shape) <= 3 and min(shape[:2]) >= _FEWEST_ANTENNAS and shape[0] > 2 * shape[1]:
        orders.append("pnf"[: len(shape)])
    elif len(shape) == 3 and shape[1] == 1 and min(shape[::2]) >= _FEWEST_ANTENNAS:
        orders = ["pkn", "bkn"]
    orders += [x for x in swapped if extent(shape, x, "n") > 1 and extent(shape, x, "k") <= MAX_USERS]
    orders += [
        axes
        for axes in _MERGED_ORDERS
        + _CELL_ORDERS * array.stacked_axes
        + _MATLAB_ORDERS * matlab
        + _POINT_ORDERS
        if len(axes) == len(shape)
        and 1 < extent(shape, axes, "k") <= extent(shape, axes, "an") <= USUAL_ANTENNAS
        and ("a" not in axes or extent(shape, axes, "a") > 1)
    ]
    return [f"{axes[:pair]}c{axes[pair:]}" if pair >= 0 else axes for axes in _distinct(orders, shape)]


def path_layout(array: StoredArray, axis: int) -> Layout:
    """Of an impulse response whose paths run along `axis`."""
    shape, cells = array.shape, array.stacked_axes
    if len(shape) in (6, 7) and axis == len(shape) - 2 and not cells:
        tool, meaning, axes, advice = _sionna(shape)
        meaning = meaning.rsplit(", ", 2)[0] + ", path, time"
        return Layout(tool, meaning, tuple(x[:-2] + "tb" for x in axes), advice[1:])
    if axis == cells + 2 and cells <= 2 and len(shape) - cells <= 4:
        link = ("knt" if shape[cells] <= shape[cells + 1] else "nkt") + "b" * (len(shape) - axis - 1)
        # QuaDRiGa has a channel for each receiver and transmitter, and a snapshot for each point of a track.
        axes = ("ka"[:cells] + link, "pa"[:cells] + link) if cells else (link.replace("b", "p"), link)
        meaning = ", ".join([*["rx", "tx"][:cells], "rx_ant", "tx_ant", "path", "snapshot"][: len(shape)])
        return Layout("QuaDRiGa's coeff", meaning, tuple(dict.fromkeys(axes)))
    rest = replace(array, shape=shape[:axis] + shape[axis + 1 :], present=None)
    others = (user_readings(rest) if cells == 1 else []) + plain_readings(rest, matlab=False)
    if len(rest.shape) == 3 and _user_and_array(*rest.shape[1:]):  # as DeepMIMO has its paths
        others.insert(len(others) if cells or rest.shape[1] > 1 else 0, "pkn")
    axes = tuple(dict.fromkeys(f"{x[:axis]}t{x[axis:]}" for x in others if "f" not in x))
    return Layout("an impulse response", f"paths along axis {axis + 1}", axes)


def is_read_as_deepmimo(name: str, shape: tuple[int, ...], axes: str) -> bool:
    """Several stations add an axis beside the positions, which is read as points, antennas or samples."""
    axes = axes.replace("m", "k").replace("a", "n")
    if "deepmimo" in name.lower() or re.fullmatch(r"(np|pn|bp)nfc?", axes):
        return True
    match = re.fullmatch(r"([nb]?p[nb]?|n?k|[nb]?b(?=k))[kb]n[fb]b?c?", axes)
    if not match or len(shape) < match.end(1) + 2:
        return False
    user_antennas, antennas = shape[match.end(1) :][:2]
    return _user_and_array(user_antennas, antennas) and (
        bool(set("pk") & set(match[1])) or user_antennas == 1
    )


def _user_and_array(user_antennas: int, antennas: int) -> bool:
    return user_antennas <= _MOST_USER_ANTENNAS <= antennas and user_antennas < antennas


def _sionna(shape: tuple[int, ...]) -> Layout:
    rx, rx_ant, tx, tx_ant = shape[-6:-2]
    # The base station has the larger array; between equal ones, there are fewer of it than of users.
    uplink = (rx_ant, tx) > (tx_ant, rx)
    (users, user_antennas), (stations, antennas) = ((rx, rx_ant), (tx, tx_ant))[:: -1 if uplink else 1]
    batch = "b" * (len(shape) - 6)
    first_letters = "k" if users == 1 else "kp" if users * user_antennas <= stations * antennas else "p"
    if batch:
        first_letters = first_letters[0]
    array = "an" if stations > 1 else "nn"
    links = [f"{array}{letter}k" if uplink else f"{letter}k{array}" for letter in first_letters]
    advice = ["An impulse response has as many axes; save its delays beside it as tau"]
    if uplink:
        advice.append("The receiver is the array; by reciprocity the same values are the downlink's")
    if stations > 1:
        advice.append(f"The {stations} base stations are access points that send together")
    return Layout(
        f"Sionna {'OFDM' if batch else 'RT'} {'uplink' if uplink else 'downlink'}",
        f"{'batch, ' * len(batch)}rx, rx_ant, tx, tx_ant, {'symbol' if batch else 'time'}, subcarrier",
        tuple(f"{batch}{link}bf" for link in links),
        tuple(advice),
    )
