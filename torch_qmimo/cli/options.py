"""The flags that commands share, and what they build. Importing this does not load torch."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch_qmimo
from torch_qmimo.files.axes import LEGEND
from torch_qmimo.files.bits import load_bits
from torch_qmimo.files.channels import ChannelFile, load_channels, open_channels
from torch_qmimo.files.parts import PARTS, PHASE_UNITS
from torch_qmimo.methods import METHODS, build_solver
from torch_qmimo.units import dbm_to_watts, thermal_noise_dbm

if TYPE_CHECKING:
    from torch import Tensor

    from torch_qmimo.model.system import System
    from torch_qmimo.solvers.base import Solver

EFFORTS = ("fast", "balanced", "thorough")
_PLAUSIBLE_SNR_DB = (-30, 80)
_FILE_FLAGS = ("key", "axes", "conjugate", "parts", "polar")
_METHODS_TAKING = {
    "checkpoint": ("unrolled",),
    "min_sum_rate": ("max-ee", "unrolled"),
    "min_user_rate": ("max-ee",),
    "effort": ("max-ee",),
    "backend": ("max-ee", "unrolled", "qgpi-eem", "qgpi-sem", "gpi-sem"),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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


def open_file(args: argparse.Namespace) -> ChannelFile:
    return open_channels(args.file, **{name: getattr(args, name) for name in _FILE_FLAGS})


def load_file(args: argparse.Namespace) -> Tensor | None:
    """All of FILE as `[samples, K, N]`, or None where FILE is optional and was not given."""
    if args.file is None:
        for name in (*_FILE_FLAGS, "skip_nan"):
            if getattr(args, name):
                raise ValueError(f"{flag(name)} needs a FILE")
        return None
    h = load_channels(
        args.file, skip_nan=args.skip_nan, **{name: getattr(args, name) for name in _FILE_FLAGS}
    )
    return h.reshape(-1, *h.shape[-2:])


def protect_inputs(args: argparse.Namespace, *outputs: Path) -> None:
    """Refuses outputs that would replace the channels, the bits or the checkpoint."""
    for name in ("file", "dac_bits", "adc_bits", "checkpoint"):
        given = getattr(args, name, None)
        for output in outputs:
            if isinstance(given, Path) and given.exists() and output.exists() and output.samefile(given):
                raise ValueError(f"{output} is an input and is never overwritten; choose another --out")


def add_system_arguments(parser: argparse.ArgumentParser, *, bits_required: bool = True) -> None:
    group = parser.add_argument_group("system")
    for name, owner in (("--dac-bits", "antenna"), ("--adc-bits", "user")):
        group.add_argument(
            name,
            metavar="BITS",
            type=_bits_or_path,
            required=bits_required,
            help=f"one number (inf is ideal), or one for each {owner} as a list like 4,4,8 or a file",
        )
    group.add_argument("--max-power-dbm", metavar="DBM", type=_decibels, default=30.0, help="default: 30")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument("--noise-dbm", metavar="DBM", type=_decibels, help=f"default: {thermal_noise_dbm():g}")
    noise.add_argument(
        "--snr-db",
        metavar="DB",
        type=_decibels,
        help="for normalised files: noise = max power * mean|h|^2 / SNR",
    )
    group.add_argument(
        "--static-power", metavar="WATTS", type=_not_negative, default=0.0, help="always drawn; default: 0"
    )


class Setup(NamedTuple):
    """The system flags as plain numbers, in bits and watts."""

    dac_bits: Any
    adc_bits: Any
    max_power: float
    noise_power: float
    static_power: float

    def build(self) -> System:
        return torch_qmimo.System(
            dac_bits=self.dac_bits,
            adc_bits=self.adc_bits,
            max_power=self.max_power,
            noise_power=self.noise_power,
            power_model=torch_qmimo.PowerModel(static=self.static_power),
        )

    def snr_db(self, mean_gain: float) -> float:
        return 10 * math.log10(self.max_power * mean_gain / self.noise_power) if mean_gain else -math.inf

    def snr_warnings(self, mean_gain: float) -> list[str]:
        snr_db = self.snr_db(mean_gain)
        if _PLAUSIBLE_SNR_DB[0] <= snr_db <= _PLAUSIBLE_SNR_DB[1]:
            return []
        return [
            f"an SNR of {snr_db:.0f} dB is implausible; give --snr-db for a normalised file, or --noise-dbm"
        ]


def read_setup(
    args: argparse.Namespace,
    users: int,
    antennas: int,
    mean_gain: float,
    dac_bits: Any = None,
    adc_bits: Any = None,
) -> Setup:
    """`dac_bits` and `adc_bits` stand in for flags that were not given."""
    max_power = dbm_to_watts(args.max_power_dbm)
    if args.snr_db is None:
        noise_power = dbm_to_watts(thermal_noise_dbm() if args.noise_dbm is None else args.noise_dbm)
    elif mean_gain > 0:
        noise_power = max_power * mean_gain / 10 ** (args.snr_db / 10)
    else:
        raise ValueError("--snr-db cannot set the noise, because every channel is zero")
    return Setup(
        _read_bits(args, "dac_bits", antennas, "antennas", dac_bits),
        _read_bits(args, "adc_bits", users, "users", adc_bits),
        max_power,
        noise_power,
        args.static_power,
    )


def _read_bits(args: argparse.Namespace, name: str, count: int, owners: str, default: Any) -> Any:
    bits = getattr(args, name)
    if bits is None:
        if default is None:
            raise ValueError(f"{flag(name)} is needed with a FILE")
        return default
    if isinstance(bits, Path):
        if not bits.exists():
            raise ValueError(
                f"{flag(name)} {str(bits)!r} is not a number, a list like 4,4,8 or an existing file"
            )
        bits = load_bits(bits, name)
    if len(bits) not in (1, count):
        raise ValueError(f"{flag(name)} has {len(bits)} values, and the channels have {count} {owners}")
    for value in bits:
        if not value >= 1:
            raise ValueError(f"{flag(name)} must be at least 1, not {value:g}")
    return bits[0] if len(bits) == 1 else bits


def add_method_arguments(parser: argparse.ArgumentParser, *, default: str = "qgpi-eem") -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--method", choices=METHODS, default=default, help=f"default: {default}")
    descriptions: dict[str, dict[str, Any]] = {
        "checkpoint": {"metavar": "FILE", "type": Path, "help": "weights from `qmimo train`"},
        "min_sum_rate": {"metavar": "RATE", "type": _not_negative, "help": "floor on the sum SE, bit/s/Hz"},
        "min_user_rate": {"metavar": "RATE", "type": _not_negative, "help": "floor on each user's rate"},
        "effort": {"choices": EFFORTS, "help": "speed against quality"},
        "backend": {"choices": ("auto", "torch", "fused"), "help": "implementation"},
    }
    for name, description in descriptions.items():
        description["help"] += f" ({', '.join(_METHODS_TAKING[name])})"
        group.add_argument(flag(name), **description)


def method_options(args: argparse.Namespace) -> dict[str, Any]:
    """The solver flags that were given. One that the method cannot honour is an error."""
    options = {name: getattr(args, name) for name in _METHODS_TAKING if getattr(args, name) is not None}
    for name in options:
        if args.method not in _METHODS_TAKING[name]:
            able = " or ".join(_METHODS_TAKING[name])
            raise ValueError(f"{args.method} cannot honour {flag(name)}; use --method {able}")
    return options


def build_method(args: argparse.Namespace, system: System) -> Solver:
    return build_solver(args.method, system, **method_options(args))


def _bits_or_path(text: str) -> list[float] | Path:
    try:
        return [float(word) for word in re.split(r"[,;\s]+", text.strip("[], "))]
    except ValueError:
        return Path(text)


def _number_within(text: str, low: float, high: float, expected: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")
    return value


def _decibels(text: str) -> float:
    return _number_within(text, -300, 300, "a number from -300 to 300")


def _not_negative(text: str) -> float:
    return _number_within(text, 0, 1e300, "a finite number that is not negative")
