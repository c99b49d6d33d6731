"""The flags that say how to read a channel file. Importing this does not load torch."""

import argparse
from dataclasses import fields
from pathlib import Path

from torch_qmimo.cli.options import flag
from torch_qmimo.files.axes import LEGEND
from torch_qmimo.files.formats import SUPPORTED
from torch_qmimo.files.impulse import DEFAULT_SUBCARRIERS
from torch_qmimo.files.parts import PARTS, PHASE_UNITS
from torch_qmimo.files.reading import Reading

# These mean something for generated channels too.
_SHARED = ("users", "seed", "subcarriers", "bandwidth")


def add_file_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    group = parser.add_argument_group("channel file")
    group.add_argument(
        "file",
        metavar="FILE",
        type=Path,
        nargs=None if required else "?",
        help=f"{SUPPORTED}; `qmimo inspect FILE` suggests the flags",
    )
    group.add_argument(
        "--key",
        metavar="NAME",
        help='the array, such as H or "data.H{2}"; two parts as A,B; or several as "h*"',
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
    group.add_argument(
        "--users",
        metavar="K",
        type=int,
        help="with p in --axes, the positions in each group" + "; without FILE, default: 8" * (not required),
    )
    group.add_argument(
        "--groups", metavar="COUNT", type=int, help="with p; default: as many as repeat no position"
    )
    group.add_argument(
        "--subcarriers",
        metavar="S",
        type=int,
        help=f"with t in --axes, how many to make over --bandwidth; default: {DEFAULT_SUBCARRIERS}"
        + "; without FILE, for a wideband channel" * (not required),
    )
    group.add_argument("--seed", type=int, default=0, help="for all that is drawn; default: 0")
    group.add_argument(
        "--true-channel",
        metavar="FILE",
        type=Path,
        help="design on the first file and score on this one, which is read in the same way",
    )
    group.add_argument(
        "--true-key", metavar="NAME", help="the true channel's array, in that file or the first"
    )


def refuse_file_flags(args: argparse.Namespace) -> None:
    for name in (*(field.name for field in fields(Reading)), "true_channel", "true_key", "skip_nan"):
        if name not in _SHARED and getattr(args, name) not in (None, False):
            raise ValueError(f"{flag(name)} needs a FILE")
