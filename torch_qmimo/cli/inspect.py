"""`qmimo inspect`: what a file holds, and the commands that would solve it."""

import argparse
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from torch_qmimo.files.arrays import Contents, StoredArray, format_shape
from torch_qmimo.files.axes import Sizes, describe_reading, extent, fits_cells
from torch_qmimo.files.choice import candidates, is_result, listed_arrays, nothing_to_read, other_quantity
from torch_qmimo.files.formats import SUPPORTED, blaming, read_contents
from torch_qmimo.files.impulse import DEFAULT_SUBCARRIERS, find_paths, is_named_impulse_response
from torch_qmimo.files.layouts import (
    path_layout,
    plain_readings,
    recognise,
    user_readings,
    with_user_antennas,
)
from torch_qmimo.files.parts import PHASE_UNITS, name_words
from torch_qmimo.files.pieces import likely_patterns
from torch_qmimo.files.shell import quote
from torch_qmimo.files.survey import NORMALISED_GAIN

_MOST_LISTED = 60
_MOST_SUGGESTED = 8
_SUGGESTED_USERS = 4
_SAMPLED_ENTRIES = 2**18
_UNNAMED_FORMATS = ("NumPy .npy", "PyTorch")
_USER_WORDS = {"user", "users", "ue", "ues"}
_POINT_WORDS = {"ap", "aps", "bs", "station", "stations", "site", "sites", "tx"}
_LETTERS = [
    "--axes has a letter for each axis, in the order listed above:",
    "  k  users, served together          n  the base station's antennas",
    "  a  access points, which send together; n is then the antennas of each",
    "  m  each user's antennas, which receive --streams streams; with k, each antenna is a user",
    "  b  samples, each solved alone      f  subcarriers, which share antennas and power",
    "  c  real and imaginary part         p  positions, from which --users K draws groups",
    "  t  paths, which the delays beside them and your --bandwidth turn into subcarriers",
    "Letters may repeat: bbkn has two axes of samples, and knn a planar array.",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help=SUPPORTED)
    parser.add_argument("--polar", choices=PHASE_UNITS, help="the unit of a text file's phase columns")


def run(args: argparse.Namespace) -> None:
    with blaming(args.file):
        contents = read_contents(args.file, args.polar)
        with contents.resources:
            report = [
                f"{args.file}: {contents.format}",
                *_listing(contents),
                "",
                *_suggestions(args, contents),
            ]
    # Names come from the file, and must not steer the terminal.
    print("\n".join(line if line.isprintable() else ascii(line) for line in report))


def _listing(contents: Contents) -> list[str]:
    arrays = listed_arrays(contents)
    rows = {
        name: f"{array.describe():<24}  mean |x|^2 {_mean_gain(array):.3g}" if array.size else "empty"
        for name, array in list(arrays.items())[:_MOST_LISTED]
    }
    rows |= {name: f"not read: {what}" for name, what in list(contents.unreadable.items())[:_MOST_LISTED]}
    rows |= {name: f"a link to /{to}" for name, to in list(contents.links.items())[:_MOST_LISTED]}
    width = max(map(len, rows), default=0)
    lines = [f"  {name:<{width}}  {text}" for name, text in rows.items()]
    if left_out := len(arrays) + len(contents.unreadable) + len(contents.links) - len(rows):
        lines.append(f"  and {left_out:,} more")
    return lines + [f"  {note}" for note in contents.notes + contents.warnings]


def _corner(array: StoredArray) -> np.ndarray:
    """The finite values in a corner of the array, so that a huge file is listed at once."""
    shape = list(array.shape)
    while np.prod(shape, dtype=float) > _SAMPLED_ENTRIES:
        shape[shape.index(max(shape))] //= 2
    corner = tuple(map(slice, shape))
    values = np.asarray(array.read(corner), complex)
    return values[np.isfinite(values) & (True if array.present is None else array.present[corner])]


def _mean_gain(array: StoredArray) -> float:
    values = _corner(array)
    return float(np.vdot(values, values).real / values.size) if values.size else np.nan


def _suggestions(args: argparse.Namespace, contents: Contents) -> list[str]:
    if is_result(contents):
        return ["This is a result of `qmimo solve`; read it with torch_qmimo.load_result."]
    if not (arrays := candidates(contents)):
        raise ValueError(nothing_to_read(contents))
    lines, offered, stacks = [], {}, likely_patterns(contents, arrays)
    # Of a long family, the pattern says all.
    stacked = {name for x in stacks.values() if x.shape[0] > 3 for name in x.pieces or ()}
    arrays = stacks | {name: x for name, x in arrays.items() if not {name, name.partition(",")[0]} & stacked}
    for name, array in list(arrays.items())[:_MOST_LISTED]:
        if objection := _objection(args.file, contents, name, array):
            lines.append(f"# {name}: {objection}")
        else:
            offered[name] = array
    lines = lines[:_MOST_SUGGESTED]
    if not offered:
        return [*lines, "Nothing here looks like channels."]
    if len(offered) > 1:
        lines.append("Several arrays could be channels, and precoders look the same. Choose yours:")
    for name, array in list(offered.items())[:_MOST_SUGGESTED]:
        lines += _commands(args, contents, name, array)
    return [*lines, "", *_LETTERS, "Add --conjugate if the file means y = h^H x; no file says so itself."]


def _objection(path: Path, contents: Contents, name: str, array: StoredArray) -> str | None:
    """Why an array gets no command."""
    if find_paths(contents, name, array) and array.is_complex:
        return None
    if contents.format in _UNNAMED_FORMATS and name in ("array", "tensor"):
        name = path.stem
    # Many call any channel's entries its coefficients.
    if is_named_impulse_response(name.lower().replace("coeff", ""), array):
        return "by its name an impulse response; save its delays beside it, as delay or tau"
    if quantity := other_quantity(name, array):
        return f"by its name {quantity}, not channels"
    values = _corner(array)
    # Sionna RT gives a path that does not exist the delay -1.
    if (
        not array.is_complex
        and 0 < values.real.max(initial=0) < 1e-3
        and set(values[values.real < 0]) <= {-1}
    ):
        return "small and never negative, as delays in seconds are; channels have phases"
    if not array.is_complex and len(array.shape) > 2 and array.long_axes < 2:
        return "one list of real numbers, as flags or labels are; channels have phases"
    if not array.is_complex and values.any() and set(values) <= {-1, 0, 1}:
        return "only 0 and 1, or -1, as flags are; if they are channels, give --parts real"
    if not array.is_complex and len(array.shape) == 2 and array.shape[1] == 3 and not array.axes:
        return "three real numbers a row, as coordinates are; if they are channels, give --parts real"
    return None


def _commands(args: argparse.Namespace, contents: Contents, name: str, array: StoredArray) -> list[str]:
    start = ["qmimo", "solve", f"./{args.file}" if str(args.file).startswith("-") else str(args.file)]
    if len(contents.arrays) > 1 or contents.unreadable:
        start += [f"--key={name}"] if name.startswith("-") else ["--key", name]
    if contents.polar and args.polar:
        start += ["--polar", args.polar]
    scale = ["--snr-db", "10"] * (_mean_gain(array) > NORMALISED_GAIN)
    end = ["--dac-bits", "4", "--adc-bits", "8", *scale, "--out", "result.npz"]

    def offer(axes: str) -> list[str]:
        offers = []
        for letters in with_user_antennas(array.shape, axes) * fits_cells(array, axes):
            reading, drawing = _explain(array, letters)
            offers += [f"# {reading}", " ".join(map(quote, [*start, "--axes", letters, *drawing, *end]))]
        return offers

    lines, layouts = [], recognise(array, contents.is_matlab)
    readings = plain_readings(array, contents.is_matlab)
    words = set(name_words(name))
    are_users = array.stacked_axes == 1 and (array.pieces or words & _USER_WORDS) and not words & _POINT_WORDS
    if are_users:
        readings = list(dict.fromkeys(user_readings(array) + readings))
        readings = [axes for axes in readings if axes[0] != "a" or not words & _USER_WORDS]
    if array.pieces:
        lines.append(f"# {name} stacks {array.describe()}; take only one station's links for its users")
    if paths := find_paths(contents, name, array) if array.is_complex else None:
        lines.append(f"# {name} fits {paths.delays} as an impulse response does; put in your own --bandwidth")
        layouts = [path_layout(array, paths.axis), *layouts * (not paths.certain)]
        readings *= not paths.certain
    elif is_named_impulse_response(name, array):
        lines.append(f"# If {name} holds the gains of paths, save their delays beside it; otherwise:")
    for layout in layouts:
        lines.append(f"# The shape fits {layout.tool}: [{layout.meaning}]")
        lines += [f"#   {advice}" for advice in layout.advice]
        lines += chain(*map(offer, layout.axes))
    offered = [axes for layout in layouts for axes in layout.axes]
    readings = [axes for axes in readings if axes not in offered]
    if array.uneven_axes and not paths:
        advice = "If they are access points, this joins them:" if readings or offered else "Only points may."
        lines.insert(0, f"# The cells of {name} differ in size. {advice}")
    elif len(readings) + len(layouts) != 1 and (readings or not layouts):
        lines.insert(0, f"# The shape {format_shape(array.shape)} does not say which axis is which.")
    lines += ["# Other customary orders:"] * bool(layouts and readings)
    lines += chain(*map(offer, readings))
    if not offered and not readings:
        lines.append(f"# Give one letter for each of its {len(array.shape)} axes:")
        lines.append(f"#   {' '.join(map(quote, [*start, '--axes', 'LETTERS', *end]))}")
    if not array.is_complex and not layouts and "c" not in "".join(readings):
        lines.append(
            "# The values are real: name their parts with c, or add --parts interleaved, halves or real"
        )
    return lines


def _explain(array: StoredArray, axes: str) -> tuple[str, list[str]]:
    """What the letters make of the shape, and the flags that positions and paths need."""
    shape = array.shape
    if "t" in axes:
        band = tuple(DEFAULT_SUBCARRIERS if x == "t" else n for x, n in zip(axes, shape, strict=True))
        present = None if axes.index("t") in array.uneven_axes else array.present
        reading, flags = _explain(replace(array, shape=band, present=present), axes.replace("t", "f"))
        return reading, [*flags, "--bandwidth", "100MHz", "--subcarriers", str(DEFAULT_SUBCARRIERS)]
    if "p" not in axes:
        return describe_reading(array, axes), []
    positions, one = extent(shape, axes, "p"), Sizes.of(array, axes)
    users = max(1, min(_SUGGESTED_USERS, positions, one.antennas // one.users))
    drawn = one._replace(users=users * one.users).describe(positions // users * extent(shape, axes, "b"))
    return f"{positions:,} positions in groups of {users}: {drawn}", ["--users", str(users)]
