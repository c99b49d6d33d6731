"""Recognises the shapes in which well-known tools save channels. A shape is a hint, and never proof."""

import re
from typing import NamedTuple

from torch_qmimo.files.arrays import StoredArray
from torch_qmimo.files.axes import usual_readings
from torch_qmimo.files.parts import name_words

DEEPMIMO_SCALE = (
    "DeepMIMO saves channels divided by the root of its total subcarriers, which is 27 dB at its default; "
    "if these are its channels, give --total-subcarriers 512, or your own total"
)
_MOST_USER_ANTENNAS = 4
# With fewer, a second axis is more likely users than an array.
_FEWEST_ANTENNAS = 16
_IMPULSE_RESPONSE_WORDS = {"cir", "taps", "time"}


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
    if len(shape) == 4 and shape[1] > 1 and 1 < shape[2] < shape[3] and layouts:
        layouts.append(
            Layout("this library's wideband order", "sample, subcarrier, user, antenna", ("bfkn",))
        )
    return [layout._replace(axes=tuple(axes + pair for axes in layout.axes)) for layout in layouts]


def plain_readings(array: StoredArray, matlab: bool) -> list[str]:
    """For an array of no known layout, the customary orders that fit. Past three axes there are too many."""
    if array.axes:
        return [array.axes]
    readings = usual_readings(array)
    pair = readings[0].find("c") if readings else -1
    shape = [length for axis, length in enumerate(array.shape) if axis != pair]
    if len(shape) > 3:
        return []
    fitting = [axes.replace("c", "") for axes in readings if axes.find("c") == pair]
    orders = [axes for axes in fitting if axes.strip("b") in ("n", "kn", "nk")]
    # Only in MATLAB is it customary for the samples to come last.
    if not matlab:
        orders = [axes for axes in orders if not axes.endswith("b")] or orders
    if len(shape) > 1 and min(shape[:2]) >= _FEWEST_ANTENNAS and shape[0] > 2 * shape[1]:
        orders.append("pnf"[: len(shape)])
    elif len(shape) == 3 and shape[1] == 1 and min(shape[::2]) >= _FEWEST_ANTENNAS:
        orders = ["pkn", "bkn"]
    return [f"{axes[:pair]}c{axes[pair:]}" if pair >= 0 else axes for axes in orders]


def is_read_as_deepmimo(shape: tuple[int, ...], axes: str) -> bool:
    ordered = re.fullmatch(r"(p[kb]|kk)n[fb]b?c?|bkn[fb]b?c?", axes) and len(shape) > 3
    return bool(ordered) and _user_and_array(*shape[1:3]) and (axes[0] != "b" or shape[1] == 1)


def is_impulse_response(name: str, array: StoredArray) -> bool:
    """Sionna's have as many axes as its frequency responses, so only the name tells them apart."""
    words = name_words(name)
    return len(array.shape) in (6, 7) and (words[-1:] == ["a"] or bool(_IMPULSE_RESPONSE_WORDS & set(words)))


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
    links = [f"nn{letter}k" if uplink else f"{letter}knn" for letter in first_letters]
    advice = ["An impulse response has as many axes, and must first be turned into a frequency response"]
    if uplink:
        advice.append("The receiver is the array; by reciprocity the same values are the downlink's")
    if stations > 1:
        advice.append(f"The {stations} base stations are joined into one array with one power budget")
    return Layout(
        f"Sionna {'OFDM' if batch else 'RT'} {'uplink' if uplink else 'downlink'}",
        f"{'batch, ' * len(batch)}rx, rx_ant, tx, tx_ant, {'symbol' if batch else 'time'}, subcarrier",
        tuple(f"{batch}{link}bf" for link in links),
        tuple(advice),
    )
