"""The flags that describe the hardware and the link budget. Importing this does not load torch."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_qmimo.cli.options import decibels, flag, given_flags, hertz, not_negative, numbers_or_path
from torch_qmimo.experiments.vectors import VECTORS, load_vector
from torch_qmimo.model.code_presets import CODE_FIELDS, CODE_PRESETS
from torch_qmimo.presets import POWER_FIELDS, PRESET_NAMES
from torch_qmimo.units import thermal_noise_dbm, watts_to_dbm

if TYPE_CHECKING:
    from torch_qmimo.scenarios import Scenario

QUANTIZERS = ("lloyd-max", "uniform")
_SETTINGS = (
    *("site", "dac_bits", "adc_bits", "max_power_dbm", "max_antenna_power", "noise_dbm", "snr_db"),
    *("bandwidth", "static_power", "channel_error_db", "quantizer", "streams", "code"),
    *("access_points", "max_access_point_power"),
    *(f"code.{name}" for name in CODE_FIELDS),
)
_POWER_FLAGS = [name for name in POWER_FIELDS if name != "static"]


def add_system_arguments(
    parser: argparse.ArgumentParser, *, bits_required: bool = True
) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("system")
    group.add_argument(
        "--site",
        metavar="NAME",
        help=f"a published power model with its limits: {', '.join(PRESET_NAMES)}; other flags win over it; "
        "tr38.864@4W makes that report's unit 4 W",
    )
    for name, owner in (("--dac-bits", "antenna"), ("--adc-bits", "user")):
        group.add_argument(
            name,
            metavar="BITS",
            type=numbers_or_path,
            required=bits_required,
            help=f"one number (inf is ideal), or one for each {owner} as a list like 4,4,8 or a file",
        )
    group.add_argument(
        "--access-points",
        metavar="POINTS",
        type=numbers_or_path,
        help="how many share the antennas equally, or each antenna's point as a list like 0,0,1 or a file; "
        "a in --axes says it too",
    )
    group.add_argument(
        "--max-power-dbm", metavar="DBM", type=decibels, help="for all antennas together; default: 30"
    )
    for owner in ("antenna", "access point"):
        group.add_argument(
            f"--max-{owner.replace(' ', '-')}-power",
            metavar="WATTS",
            type=numbers_or_path,
            help=f"what each {owner} may radiate: one number, a list or a file",
        )
    group.add_argument(
        "--bandwidth",
        metavar="HZ",
        type=hertz,
        help="for Mbit/J, Mbit/s and the default noise; default: 100MHz",
    )
    noise = group.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise-dbm",
        metavar="DBM",
        type=decibels,
        help=f"default: thermal, {thermal_noise_dbm():g} at 100 MHz",
    )
    noise.add_argument(
        "--snr-db",
        metavar="DB",
        type=decibels,
        help="for normalised files: noise = max power * mean|h|^2 / SNR",
    )
    group.add_argument(
        "--channel-error-db",
        metavar="DB",
        type=decibels,
        help="the channels are estimates, with an error this far below each user's channel",
    )
    group.add_argument(
        "--streams", metavar="COUNT", type=int, help="for each user who has several antennas; default: 1"
    )
    power = parser.add_argument_group("power model", "The defaults are the paper's, or those of --site.")
    power.add_argument("--static-power", metavar="WATTS", type=not_negative, help=POWER_FIELDS["static"])
    for name in _POWER_FLAGS:
        power.add_argument(flag(name), metavar="X", type=not_negative, help=POWER_FIELDS[name])
    code = parser.add_argument_group("code", "With any of these, rates, floors and EE count carried bits.")
    code.add_argument("--code", choices=CODE_PRESETS, help="a preset; the flags below win over it")
    for name, meaning in CODE_FIELDS.items():
        each = f"code.{name}" in VECTORS
        code.add_argument(
            flag(f"code.{name}"),
            dest=f"code.{name}",
            metavar="X",
            type=numbers_or_path if each else not_negative,
            help=meaning + ": one number, or one for each user as a list or a file" * each,
        )
    return group


def add_quantizer_argument(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--quantizer", choices=QUANTIZERS, help="design and score for real converters; default: the AQNM"
    )


def read_settings(args: argparse.Namespace, *, ranges: bool = False) -> dict[str, Any]:
    """The flags that were given, as `build_scenario` takes them. With `ranges`, bits may be like 2..12."""
    settings = given_flags(args, _SETTINGS)
    for name in VECTORS.keys() & settings.keys():
        drawn = ranges and name.endswith("bits") and re.fullmatch(r"\d+\.\.\d+", str(settings[name]))
        settings[name] = str(settings[name]) if drawn else load_vector(name, settings[name], flag(name))
    return settings | {f"power_model.{name}": x for name, x in given_flags(args, _POWER_FLAGS).items()}


def budget_warnings(settings: Mapping[str, Any], scenario: Scenario) -> Iterator[str]:
    """Someone who limits each point may not think of the budget for all."""
    if scenario.max_access_point_power is not None and "max_power_dbm" not in settings:
        together = watts_to_dbm(float(np.mean(scenario.max_access_point_power)) * scenario.num_access_points)
        if together > scenario.max_power_dbm + 0.01:
            yield (
                f"the points' limits add up to {together:.1f} dBm, but all together may radiate only the "
                f"default of {scenario.max_power_dbm:.3g}; --max-power-dbm sets that"
            )


def check_lengths(settings: Mapping[str, Any], scenario: Scenario) -> None:
    counts = {
        "users": scenario.users,
        "antennas": scenario.antennas,
        "access points": scenario.num_access_points,
    }
    for name, value in settings.items():
        if name in VECTORS and isinstance(value, list):
            count = counts[owners := VECTORS[name].owners]
            if len(value) not in (1, count):
                raise ValueError(
                    f"{flag(name)} has {len(value)} values, and the channels have {count} {owners}"
                )
