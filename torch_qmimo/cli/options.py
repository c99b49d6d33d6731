"""What every group of flags needs: their names, their numbers, and the guard on inputs."""

import argparse
import math
from pathlib import Path


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def protect_inputs(args: argparse.Namespace, *outputs: Path) -> None:
    """Refuses outputs that would replace the channels, the bits or the checkpoint."""
    for name in ("file", "dac_bits", "adc_bits", "checkpoint"):
        given = getattr(args, name, None)
        for output in outputs:
            if isinstance(given, Path) and given.exists() and output.exists() and output.samefile(given):
                raise ValueError(f"{output} is an input and is never overwritten; choose another --out")


def _number_within(text: str, low: float, high: float, expected: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")
    return value


def decibels(text: str) -> float:
    return _number_within(text, -300, 300, "a number from -300 to 300")


def not_negative(text: str) -> float:
    return _number_within(text, 0, 1e300, "a finite number that is not negative")
