"""`qmimo inspect`: what a file holds, and the commands that would solve it."""

import argparse
import shlex
from pathlib import Path

import numpy as np

from torch_qmimo.files.arrays import Contents, StoredArray
from torch_qmimo.files.axes import LEGEND, describe_reading, usual_readings
from torch_qmimo.files.choice import candidates, is_result, listed_arrays, nothing_to_read
from torch_qmimo.files.formats import blaming, read_contents
from torch_qmimo.files.parts import PHASE_UNITS

_MOST_LISTED = 60
_MOST_SUGGESTED = 8
_MOST_READINGS = 3
_SAMPLED_ENTRIES = 2**18
# With any path loss at all, the gain is far below this.
_NORMALISED_GAIN = 1e-4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help=".npy, .npz, .mat, HDF5, .pt, CSV or text")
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
        name: f"{array.describe():<26}mean |x|^2 {_mean_gain(array):.3g}" if array.size else "empty"
        for name, array in list(arrays.items())[:_MOST_LISTED]
    }
    rows |= {name: f"not read: {what}" for name, what in list(contents.unreadable.items())[:_MOST_LISTED]}
    rows |= {name: f"a link to /{to}" for name, to in list(contents.links.items())[:_MOST_LISTED]}
    width = max(map(len, rows), default=0)
    lines = [f"  {name:<{width}}  {text}" for name, text in rows.items()]
    if left_out := len(arrays) + len(contents.unreadable) + len(contents.links) - len(rows):
        lines.append(f"  and {left_out:,} more")
    return lines + [f"  {note}" for note in contents.notes + contents.warnings]


def _mean_gain(array: StoredArray) -> float:
    """Of the finite values in a corner of the array, so that a huge file is listed at once."""
    shape = list(array.shape)
    while np.prod(shape, dtype=float) > _SAMPLED_ENTRIES:
        shape[shape.index(max(shape))] //= 2
    values = np.ravel(array.read(tuple(slice(length) for length in shape))).astype(complex)
    values = values[np.isfinite(values)]
    return float(np.vdot(values, values).real / values.size) if values.size else np.nan


def _suggestions(args: argparse.Namespace, contents: Contents) -> list[str]:
    if is_result(contents):
        return ["This is a result of `qmimo solve`; read it with torch_qmimo.load_result."]
    arrays = candidates(contents)
    if not arrays:
        raise ValueError(nothing_to_read(contents))
    lines = []
    if len(arrays) > 1:
        lines.append("Several arrays could be channels, and precoders look the same. Choose yours:")
    for name, array in list(arrays.items())[:_MOST_SUGGESTED]:
        words = ["qmimo", "solve", f"./{args.file}" if str(args.file).startswith("-") else str(args.file)]
        if len(contents.arrays) > 1 or contents.unreadable:
            words += [f"--key={name}"] if name.startswith("-") else ["--key", name]
        if contents.polar and args.polar:
            words += ["--polar", args.polar]
        rest = [
            "--dac-bits",
            "4",
            "--adc-bits",
            "8",
            *["--snr-db", "10"] * (_mean_gain(array) > _NORMALISED_GAIN),
        ]
        for axes in usual_readings(array)[:_MOST_READINGS] or ["LETTERS"]:
            if axes == "LETTERS":
                lines.append(f"# LETTERS has one for each axis: {LEGEND}")
            else:
                lines.append(f"# {describe_reading(array.shape, axes)}")
            lines.append(shlex.join([*words, "--axes", axes, *rest, "--out", "result.npz"]))
        if not array.is_complex and "c" not in "".join(usual_readings(array)):
            lines.append("# The values are real: add --parts interleaved, halves or real")
    return [*lines, "", "Add --conjugate if the file means y = h^H x; no file says so itself."]
