"""What every group of flags needs: their names, their numbers, and the guard on outputs."""

import argparse
import math
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_qmimo.experiments import outputs
from torch_qmimo.experiments.config import expect_setting, parse_yaml


def flag(name: str) -> str:
    return "--" + re.sub("[_.]", "-", name)


def check_outputs(args: argparse.Namespace, *paths: Path) -> None:
    """Refuses outputs that cannot be written, or that would replace a file which another flag names."""
    given = (value for name, value in vars(args).items() if name not in ("out", "plot"))
    outputs.check_outputs(paths, (value for value in given if isinstance(value, Path)))


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)


def given_flags(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _number_within(text: str, low: float, high: float, expected: str, **units: float) -> float:
    """The text may end in one of `units`, which are in lower case."""
    unit = next((unit for unit in units if text.lower().endswith(unit)), None)
    try:
        value = float(text) if unit is None else float(f"{float(text[: -len(unit)]) * units[unit]:.12g}")
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")
    return value


def decibels(text: str) -> float:
    return _number_within(text, -300, 300, "a number from -300 to 300")


def not_negative(text: str) -> float:
    return _number_within(text, 0, 1e300, "a finite number that is not negative")


def positive(text: str) -> float:
    return _number_within(text, 1e-300, 1e300, "a finite number above 0")


def numbers_or_path(text: str) -> list[float] | Path:
    try:
        return [float(word) for word in re.split(r"[,;\s]+", text.strip("[], "))]
    except ValueError:
        return Path(text)


def hertz(text: str) -> float:
    expected = "at least 1 kHz, written like 20e6 or 20MHz"
    return _number_within(text, 1e3, 1e13, expected, ghz=1e9, mhz=1e6, khz=1e3, hz=1)


def seconds(text: str) -> float:
    expected = "at most 1 ms, written like 100e-9 or 100ns"
    return _number_within(text, 0, 1e-3, expected, ns=1e-9, us=1e-6, ms=1e-3, s=1)


def period(text: str) -> float:
    return _number_within(
        text, 1e-9, 1e9, "a positive time, written like 0.02 or 20ms", us=1e-6, ms=1e-3, s=1
    )


def assignment(text: str) -> tuple[str, Any]:
    """NAME=VALUE, with the value read as in a study."""
    name, equals, value = text.partition("=")
    try:
        if not (name and equals):
            raise ValueError("there is no name, or no equals sign")
        return name.replace("-", "_"), expect_setting(name, parse_yaml(value))
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, not {text!r}: {error}") from None
