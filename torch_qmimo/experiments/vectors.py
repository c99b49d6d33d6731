"""Settings with a value for each antenna or user, which may come from a file. This does not load torch."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch_qmimo.files.vectors import read_vector


class Vector(NamedTuple):
    owners: str
    wording: str
    least: float
    most: float = 1e300


_BITS = ("at least 1", 1, math.inf)
_NOT_NEGATIVE = ("finite and not negative", 0)
VECTORS = {
    "dac_bits": Vector("antennas", *_BITS),
    "adc_bits": Vector("users", *_BITS),
    "max_antenna_power": Vector("antennas", "positive and finite, in watts", 1e-300),
    "min_user_rate": Vector("users", *_NOT_NEGATIVE),
    "user_weights": Vector("users", *_NOT_NEGATIVE),
}


def load_vector(name: str, given: Any, called: str) -> Any:
    """One number, or a list of them. `called` is the setting's name in messages."""
    if isinstance(given, Path):
        if not given.exists():
            raise ValueError(
                f"{called} {str(given)!r} is not a number, a list like 4,4,8 or an existing file"
            )
        try:
            given = read_vector(given, name)
        except ValueError as error:
            raise ValueError(f"{called}: {error}") from None
    vector, values = VECTORS[name], given if isinstance(given, list) else [given]
    for value in values:
        if not (isinstance(value, int | float) and vector.least <= value <= vector.most):
            raise ValueError(f"{called} must be {vector.wording}, not {value!r}")
    return values[0] if len(values) == 1 else values


def check_length(name: str, value: Any, counts: Mapping[str, int], called: str) -> None:
    """`counts` has the number of "users" and of "antennas"."""
    if name in VECTORS and isinstance(value, list) and len(value) not in (1, counts[VECTORS[name].owners]):
        owners = VECTORS[name].owners
        raise ValueError(f"{called} has {len(value)} values, and the channels have {counts[owners]} {owners}")
