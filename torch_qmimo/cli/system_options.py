"""The flags that describe the hardware and the link budget. Importing this does not load torch."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch_qmimo
from torch_qmimo.cli.options import decibels, flag, not_negative
from torch_qmimo.files.bits import load_bits
from torch_qmimo.units import dbm_to_watts, noise_for_snr, thermal_noise_dbm

if TYPE_CHECKING:
    from torch_qmimo.model.system import System

_PLAUSIBLE_SNR_DB = (-30, 80)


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
    group.add_argument("--max-power-dbm", metavar="DBM", type=decibels, default=30.0, help="default: 30")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument("--noise-dbm", metavar="DBM", type=decibels, help=f"default: {thermal_noise_dbm():g}")
    noise.add_argument(
        "--snr-db",
        metavar="DB",
        type=decibels,
        help="for normalised files: noise = max power * mean|h|^2 / SNR",
    )
    group.add_argument(
        "--static-power", metavar="WATTS", type=not_negative, default=0.0, help="always drawn; default: 0"
    )


class Setup(NamedTuple):
    """The system flags as plain numbers, in bits and watts."""

    dac_bits: Any
    adc_bits: Any
    max_power: float
    noise_power: float
    static_power: float

    def build(self, wideband: bool = False) -> System:
        return torch_qmimo.System(
            dac_bits=self.dac_bits,
            adc_bits=self.adc_bits,
            max_power=self.max_power,
            noise_power=self.noise_power,
            power_model=torch_qmimo.PowerModel(static=self.static_power),
            wideband=wideband,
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
    else:
        noise_power = noise_for_snr(max_power, mean_gain, args.snr_db)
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


def _bits_or_path(text: str) -> list[float] | Path:
    try:
        return [float(word) for word in re.split(r"[,;\s]+", text.strip("[], "))]
    except ValueError:
        return Path(text)
