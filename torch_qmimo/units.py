"""Conversions between dBm and watts, and the default noise."""

import math


def dbm_to_watts(dbm: float) -> float:
    """
    >>> dbm_to_watts(30)
    1.0
    """
    return 10 ** ((dbm - 30) / 10)


def watts_to_dbm(watts: float) -> float:
    return 10 * math.log10(watts) + 30


def thermal_noise_dbm(bandwidth: float = 100e6, noise_figure_db: float = 5.0) -> float:
    """
    >>> thermal_noise_dbm()
    -89.0
    """
    return -174 + 10 * math.log10(bandwidth) + noise_figure_db
