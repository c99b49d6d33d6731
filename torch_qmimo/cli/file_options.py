"""The flags that say how to read a channel file. Importing this does not load torch."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_qmimo.cli.options import flag
from torch_qmimo.files.axes import LEGEND, refuse_bands_and_positions
from torch_qmimo.files.channels import ChannelFile, open_channels
from torch_qmimo.files.parts import PARTS, PHASE_UNITS

if TYPE_CHECKING:
    from torch import Tensor

_FILE_FLAGS = ("key", "axes", "conjugate", "parts", "polar", "total_subcarriers")


def add_file_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    group = parser.add_argument_group("channel file")
    group.add_argument(
        "file",
        metavar="FILE",
        type=Path,
        nargs=None if required else "?",
        help=".npy, .npz, .mat, HDF5, .pt, CSV or text; `qmimo inspect FILE` suggests the flags",
    )
    group.add_argument(
        "--key", metavar="NAME", help="the array, such as H or 'data.H{2}', or two parts as A,B"
    )
    group.add_argument(
        "--axes", metavar="LETTERS", help=f"one for each axis, as your tool shows them: {LEGEND}"
    )
    group.add_argument("--conjugate", action="store_true", help="the file means y = h^H x")
    group.add_argument(
        "--parts", choices=PARTS, help="how the last axis of a real array holds complex values"
    )
    group.add_argument("--polar", choices=PHASE_UNITS, help="the parts are amplitude and phase, in this unit")
    group.add_argument("--skip-nan", action="store_true", help="leave out samples with NaN or infinity")
    group.add_argument(
        "--total-subcarriers",
        metavar="TOTAL",
        type=int,
        help="only for DeepMIMO, which divides channels by the root of this: undo that",
    )


def add_position_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("positions", "With p in --axes, each sample is a group of positions.")
    group.add_argument("--users", metavar="K", type=int, help="positions in a group")
    group.add_argument("--groups", metavar="COUNT", type=int, help="default: as many as repeat no position")
    group.add_argument("--seed", type=int, default=0, help="decides the groups; default: 0")


def open_file(args: argparse.Namespace, **drawing: Any) -> ChannelFile:
    """`drawing` is `users`, `groups` and `seed`, whose flags some commands share with a scenario."""
    return open_channels(args.file, **{name: getattr(args, name) for name in _FILE_FLAGS}, **drawing)


def load_file(args: argparse.Namespace) -> Tensor | None:
    """All of FILE as `[samples, K, N]`, or None where FILE is optional and was not given."""
    if args.file is None:
        for name in (*_FILE_FLAGS, "skip_nan"):
            if getattr(args, name):
                raise ValueError(f"{flag(name)} needs a FILE")
        return None
    refuse_bands_and_positions(args.axes)
    with open_file(args) as file:
        return file.load(args.skip_nan).reshape(-1, *file.sample_shape)
