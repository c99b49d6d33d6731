"""The power model's fields, published values, and whole sites. Importing this does not load torch."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torch_qmimo.units import dbm_to_watts, watts_to_dbm

POWER_FIELDS = {
    "static": "watts always drawn",
    "local_oscillator": "watts for the one oscillator",
    "low_pass_filter": "watts for each of an RF chain's two filters",
    "mixer": "watts for each of an RF chain's two mixers",
    "hybrid": "watts for the rest of an RF chain",
    "amplifier_efficiency": "radiated over drawn watts, at an amplifier's full power",
    "amplifier_exponent": "an amplifier's watts follow its radiated power to this exponent",
    "sampling_rate": "of the DACs, in Hz",
    "dac_power_per_level": "a DAC's watts for each of its 2^bits levels",
    "dac_energy_per_bit": "a DAC's joules for each bit of each sample",
    "data_share": "of the time that carries data, in the frame over which these watts are means",
    "access_point": "watts for each access point while any of its antennas is on",
    "idle_antenna": "watts for each antenna that is off",
}

MACRO_ANTENNAS = 64
MACRO_ANTENNA_LIMIT = 3.125
_MACRO_EXPONENT = 0.75
_POINTS, _POINT_SIZE, _POINT_LIMIT = 12, 4, 0.2
# The published models give one figure for a whole antenna, converters included. `hybrid` carries it.
_LUMPED = dict.fromkeys(("low_pass_filter", "mixer", "dac_power_per_level", "dac_energy_per_bit"), 0.0)

# What each changes of `PowerModel`'s defaults. `PowerModel.preset` names the sources.
POWER_PRESETS: dict[str, dict[str, float]] = {
    "paper": {},
    "macro": {
        **_LUMPED,
        "static": 550.23,
        "local_oscillator": 0.0,
        "hybrid": 5.337,
        # An amplifier draws 3.50·p^0.75 watts.
        "amplifier_efficiency": math.pow(MACRO_ANTENNA_LIMIT, 1 - _MACRO_EXPONENT) / 3.5,
        "amplifier_exponent": _MACRO_EXPONENT,
        # The frame is 3/4 downlink, with signalling in one symbol of 14.
        "data_share": 3 / 4 * 13 / 14,
    },
    "bjornson": {
        **_LUMPED,
        "static": 18.0,
        "local_oscillator": 2.0,
        "hybrid": 1.0,
        "amplifier_efficiency": 0.39,
    },
    "cell-free": {
        **_LUMPED,
        "local_oscillator": 0.0,
        "hybrid": 0.2,
        "access_point": 0.825,
        "amplifier_efficiency": 0.4,
    },
}


class _Reference(NamedTuple):
    """A station of 3GPP TR 38.864 V18.1.0, tables 5.1-1 to 5.1-5. Its powers are in the report's units."""

    antennas: int
    max_power_dbm: float
    bandwidth: float
    micro_sleep: float
    full_load: float
    deeper_states: tuple[tuple[float, float, float], ...]  # units, seconds, and units times seconds
    unit: float  # in watts. The report gives none; with ours, set 1 draws 1,400 W at full load.


_SET_1, _SET_2 = (64, 55.0, 100e6), (32, 49.0, 20e6)
_CATEGORY_1 = ((1, 0.05, 1.0), (25, 0.006, 0.09)), 5.0
_CATEGORY_2 = ((1, 10.0, 17.0), (2.1, 0.64, 1.088)), 43.75
_REFERENCES = {
    "tr38.864": _Reference(*_SET_1, 55, 280, *_CATEGORY_1),
    "tr38.864-set2": _Reference(*_SET_2, 50, 200, *_CATEGORY_1),
    "tr38.864-cat2": _Reference(*_SET_1, 5.5, 32, *_CATEGORY_2),
    "tr38.864-cat2-set2": _Reference(*_SET_2, 5, 26, *_CATEGORY_2),
}
# Of the power above micro sleep, at full load. The amplifiers draw the rest.
_CHAINS_SHARE = 0.4
PRESET_NAMES = (*POWER_PRESETS, *_REFERENCES)


def _reference(name: str) -> _Reference | None:
    """A name such as `tr38.864@4W` also gives the watts of a unit."""
    match = re.fullmatch(r"(.*?)(?:@(\d+\.?\d*)W)?", str(name))
    if not match or match[1] not in _REFERENCES:
        return None
    return _REFERENCES[match[1]]._replace(unit=float(match[2] or _REFERENCES[match[1]].unit))


def power_preset(name: str) -> dict[str, float]:
    if station := _reference(name):
        dynamic, radiated = station.full_load - station.micro_sleep, dbm_to_watts(station.max_power_dbm)
        if station.unit < (least := radiated / ((1 - _CHAINS_SHARE) * dynamic)):
            raise ValueError(
                f"{name} would radiate more than its amplifiers draw; a unit needs {least:.4g} W"
            )
        return {
            **_LUMPED,
            "static": station.unit * station.micro_sleep,
            "local_oscillator": 0.0,
            "hybrid": station.unit * _CHAINS_SHARE * dynamic / station.antennas,
            "amplifier_efficiency": least / station.unit,
        }
    if not isinstance(name, str) or name not in POWER_PRESETS:
        raise ValueError(f"unknown preset {name!r}; choose from {', '.join(PRESET_NAMES)}")
    return dict(POWER_PRESETS[name])


def sleep_preset(name: str) -> list[tuple[float, float, float]]:
    """Deep, light and micro sleep, each as watts, transition seconds and transition joules."""
    if not (station := _reference(name)):
        raise ValueError(
            f"{name!r} has no sleep states; give sleep_states, or one of {', '.join(_REFERENCES)}"
        )
    states = (*station.deeper_states, (station.micro_sleep, 0.0, 0.0))
    return [(station.unit * power, seconds, station.unit * energy) for power, seconds, energy in states]


def site_settings(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The `Scenario` fields of a preset's site, where it is sized to fit the `given` ones, which win.

    Static power goes into `static_power`, so that a setting of that name can replace it.
    """
    power_model = power_preset(name)
    settings: dict[str, Any] = {"static_power": power_model.pop("static", 0.0)}
    if name == "macro":
        settings |= _array_sizes(given.get("antennas", MACRO_ANTENNAS), MACRO_ANTENNA_LIMIT)
    if station := _reference(name):
        limit = dbm_to_watts(station.max_power_dbm) / station.antennas
        settings |= _array_sizes(given.get("antennas", station.antennas), limit)
        settings["bandwidth"] = station.bandwidth
    if name == "cell-free":
        settings |= _cell_free_sizes(given) | {
            "area_side": 500.0,
            "bandwidth": 20e6,
            "noise_figure_db": 7.0,
            # A loss of 30.5 dB + 36.7·log₁₀(d/1 m), which meets that of free space at 3 m.
            "carrier_frequency": 2e9,
            "min_distance": 3.0,
            "path_loss_exponent": 3.67,
            "shadowing_db": 4.0,
        }
    return {**settings, **given, "power_model": power_model | (given.get("power_model") or {})}


def _array_sizes(antennas: int, limit: float) -> dict[str, Any]:
    """The budget is the sum of the antennas' limits."""
    return {
        "antennas": antennas,
        "max_antenna_power": limit,
        "max_power_dbm": watts_to_dbm(antennas * limit),
        "carrier_frequency": 3.5e9,
    }


def _cell_free_sizes(given: Mapping[str, Any]) -> dict[str, Any]:
    """Whichever of the antennas and the points is not given follows. The budget is the sum of the limits."""
    points: Any = given.get("access_points")
    if points is None:
        antennas = int(given.get("antennas", _POINTS * _POINT_SIZE))
        whole, rest = divmod(antennas, _POINT_SIZE)
        points = [n // _POINT_SIZE for n in range(antennas)] if rest or not whole else whole
    listed = np.ndim(points) > 0
    count = len(np.unique(points)) if listed else points
    limits = given.get("max_access_point_power")
    total = count * (_POINT_LIMIT if limits is None else np.asarray(limits, float).mean().item())
    return {
        "antennas": len(points) if listed else points * _POINT_SIZE,
        "access_points": points,
        "max_access_point_power": _POINT_LIMIT,
        # Counts and limits that make no sense are left for `Scenario` to name.
        **({"max_power_dbm": watts_to_dbm(total)} if 0 < total < math.inf else {}),
    }
