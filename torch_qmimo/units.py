"""Conversions between dBm and watts, and the default noise."""

import math

# A mean SNR outside this range is more likely a slip of units than a real link.
PLAUSIBLE_SNR_DB = (-30, 80)


def dbm_to_watts(dbm: float) -> float:
    """The watts of a power in dBm: 10^((dbm − 30)/10).

    Examples:
        >>> import torch_qmimo as qm
        >>> qm.dbm_to_watts(30)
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


def noise_for_snr(max_power: float, mean_gain: float, snr_db: float) -> float:
    """The noise in watts at which `max_power·mean_gain/noise` is `snr_db`. `mean_gain` is the mean |h|²."""
    if not mean_gain > 0:
        raise ValueError("an SNR cannot set the noise, because every channel is zero")
    return max_power * mean_gain / 10 ** (snr_db / 10)
