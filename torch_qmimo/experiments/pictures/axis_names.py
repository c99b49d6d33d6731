"""How the settings that a study sweeps read on an axis and in a legend."""

from typing import Any, NamedTuple

from torch_qmimo.methods import FLOORS
from torch_qmimo.presets import POWER_FIELDS


class AxisName(NamedTuple):
    name: str
    unit: str = ""
    scale: float = 1.0  # from the setting's unit to this one
    phrase: str = ""  # for one value

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def describe(self, value: Any) -> str:
        if isinstance(value, str):
            return self.phrase.format(value) if self.phrase else value
        text = f"{value * self.scale:g}"
        return self.phrase.format(text) if self.phrase else f"{self.name} = {text} {self.unit}".strip()


_NAMES = {
    "max_power_dbm": AxisName("Power budget", "dBm", phrase="P = {} dBm"),
    "antennas": AxisName("Antennas", phrase="N = {}"),
    "users": AxisName("Users", phrase="K = {}"),
    "user_antennas": AxisName("Antennas of each user", phrase="M = {}"),
    "streams": AxisName("Streams for each user"),
    "subcarriers": AxisName("Subcarriers", phrase="S = {}"),
    "dac_bits": AxisName("DAC resolution", "bits", phrase="{}-bit DACs"),
    "adc_bits": AxisName("ADC resolution", "bits", phrase="{}-bit ADCs"),
    "resolution": AxisName("DAC resolution", "bits"),
    "iteration": AxisName("Outer iteration"),
    "snr_db": AxisName("SNR", "dB"),
    "channel_error_db": AxisName("Error below the channel", "dB"),
    "delay_spread": AxisName("Delay spread", "ns", 1e9),
    "bandwidth": AxisName("Bandwidth", "MHz", 1e-6),
    "sampling_rate": AxisName("Sampling rate", "MHz", 1e-6),
    "carrier_frequency": AxisName("Carrier frequency", "GHz", 1e-9),
    "min_distance": AxisName("Least distance", "m"),
    "cell_radius": AxisName("Cell radius", "m"),
    "static_power": AxisName("Static power", "W"),
    "max_antenna_power": AxisName("Limit on each antenna", "W"),
    "access_points": AxisName("Access points", phrase="L = {}"),
    "max_access_point_power": AxisName("Limit on each access point", "W"),
    "area_side": AxisName("Side of the area", "m"),
    "min_sum_rate": AxisName("Floor on the sum rate"),
    "min_user_rate": AxisName("Floor on each user"),
    "sleep_period": AxisName("Sleep period", "ms", 1e3),
    "gap_db": AxisName("Gap of the code", "dB"),
    "min_rate": AxisName("Cut-off of the code", "bit/s/Hz"),
    "max_rate": AxisName("Cap of the code", "bit/s/Hz"),
    "watt_price": AxisName("Price of a watt", "bit/s/Hz"),
    "dac_power_per_level": AxisName("DAC power a level", "μW", 1e6),
    "dac_energy_per_bit": AxisName("DAC energy a bit", "pJ", 1e12),
}
_SUFFIXES = {"dbm": "dBm", "db": "dB", "deg": "degrees"}


def axis_name(axis: str, rate_unit: str) -> AxisName:
    """An axis of the user's own keeps the name that it was given."""
    setting = axis.rpartition(".")[2]
    if setting in _NAMES:
        return _NAMES[setting]._replace(unit=rate_unit) if setting in FLOORS else _NAMES[setting]
    stem, _, suffix = setting.rpartition("_")
    if stem and suffix in _SUFFIXES:
        return AxisName(stem.replace("_", " ").capitalize(), _SUFFIXES[suffix])
    if setting in POWER_FIELDS and axis.startswith("power_model."):
        return AxisName(
            setting.replace("_", " ").capitalize(), "W" * POWER_FIELDS[setting].startswith("watts")
        )
    return AxisName(axis)
