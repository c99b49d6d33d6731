"""What the base station draws from the wall."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torch_qmimo.model.settings import FRACTION, NOT_NEGATIVE, Constants, Setting, Value, like
from torch_qmimo.presets import POWER_FIELDS, power_preset

_FRACTIONS = ("amplifier_efficiency", "amplifier_exponent", "data_share")
POWER_RULES = {name: FRACTION if name in _FRACTIONS else NOT_NEGATIVE for name in POWER_FIELDS}
CHAIN_FIELDS = (
    "low_pass_filter",
    "mixer",
    "hybrid",
    "sampling_rate",
    "dac_power_per_level",
    "dac_energy_per_bit",
)


class PowerModel(Constants):
    """What the station consumes. Each constant is a number, or an array `[...]` over the batch.

    The station draws `static + local_oscillator`, its amplifiers' watts, and for each antenna that is on
    an RF chain (two filters, two mixers and a hybrid) and two DACs. One DAC draws
    `dac_power_per_level·2^b + dac_energy_per_bit·sampling_rate·b`. An ideal DAC (`inf` bits) draws
    nothing, since the formula has no limit; its RF chain still counts.

    An amplifier that radiates p draws `(p_max/amplifier_efficiency)·(p/p_max)^amplifier_exponent`, where
    p_max is the system's `max_antenna_power`, or else `max_power`/N. The exponent is at most 1.

    For a formula of your own, override `antenna_power`. Every solver and backend then uses it.

    Args:
        static: watts that are always drawn, such as for baseband and cooling.
        local_oscillator: in watts.
        low_pass_filter: in watts.
        mixer: in watts.
        hybrid: in watts.
        amplifier_efficiency: radiated over consumed power, at p_max.
        sampling_rate: of the DACs, in Hz.
        dac_power_per_level: in watts.
        dac_energy_per_bit: in joules.
        data_share: of the time that carries data, if the watts are means over a frame with pauses. Figures
            in Mbit/s and Mbit/J count it. Those per Hz, floors included, hold while data is sent.
        access_point: the watts that each access point draws while any of its antennas is on.
        idle_antenna: the watts of an antenna that is off. They cannot exceed those of one that is on.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> qm.PowerModel().antenna_power(torch.tensor([4.0, torch.inf]))
        tensor([0.0393, 0.0316])
    """

    _rules = POWER_RULES

    static: Setting
    local_oscillator: Setting
    low_pass_filter: Setting
    mixer: Setting
    hybrid: Setting
    amplifier_efficiency: Setting
    amplifier_exponent: Setting
    sampling_rate: Setting
    dac_power_per_level: Setting
    dac_energy_per_bit: Setting
    data_share: Setting
    access_point: Setting
    idle_antenna: Setting

    def __init__(
        self,
        static: Value = 0.0,
        *,
        local_oscillator: Value = 22.5e-3,
        low_pass_filter: Value = 14e-3,
        mixer: Value = 0.3e-3,
        hybrid: Value = 3e-3,
        amplifier_efficiency: Value = 0.27,
        amplifier_exponent: Value = 1.0,
        sampling_rate: Value = 100e6,
        dac_power_per_level: Value = 1.5e-5,
        dac_energy_per_bit: Value = 9e-12,
        data_share: Value = 1.0,
        access_point: Value = 0.0,
        idle_antenna: Value = 0.0,
    ) -> None:
        super().__init__()
        self._set(
            static=static,
            local_oscillator=local_oscillator,
            low_pass_filter=low_pass_filter,
            mixer=mixer,
            hybrid=hybrid,
            amplifier_efficiency=amplifier_efficiency,
            amplifier_exponent=amplifier_exponent,
            sampling_rate=sampling_rate,
            dac_power_per_level=dac_power_per_level,
            dac_energy_per_bit=dac_energy_per_bit,
            data_share=data_share,
            access_point=access_point,
            idle_antenna=idle_antenna,
        )

    @classmethod
    def preset(cls, name: str) -> Self:
        """A published model. After the first, an antenna's watts include its converters, whatever the bits.

        - `"paper"`: the defaults, from Choi, Park and Lee. It has no baseband, cooling or supply losses.
        - `"macro"`: the 64-antenna site at 3.5 GHz and 100 MHz of Peschiera et al. It draws 550.23 W, 5.337 W
          for each antenna that is on, and 3.50·p^0.75 for each amplifier. That last figure needs
          `System(max_antenna_power=3.125)`. Micro-sleep is left out. These are means over a frame that sends
          data 69.6% of the time, which is its `data_share`.
        - `"bjornson"`: from Björnson, Sanguinetti, Hoydis and Debbah. It draws 18 W, 2 W for the oscillator
          and 1 W an antenna, at an efficiency of 0.39. Their terms for each user, for signal processing and
          for backhaul are left out.
        - `"cell-free"`: from Ngo, Tran, Duong, Matthaiou and Larsson. An access point draws 0.825 W for its
          fronthaul and 0.2 W an antenna, at an efficiency of 0.4. Their term for the traffic is left out.
        - `"tr38.864"`: category 1 and set 1 of 3GPP TR 38.864, with sleep states for `DutyCycle`. It draws 55
          units, and 280 with 64 antennas at 55 dBm. `"tr38.864-set2"`, `"tr38.864-cat2"` and
          `"tr38.864-cat2-set2"` are the report's other stations below 6 GHz. We chose a unit of 5 W, and of
          43.75 W in category 2. A name such as `"tr38.864@4W"` sets another.

        Examples:
            >>> import torch_qmimo as qm
            >>> qm.PowerModel.preset("macro").static
            550.23
        """
        return cls(**power_preset(name))

    def antenna_power(self, dac_bits: Tensor) -> Tensor:
        """Watts for each antenna while it is on: `dac_bits [..., N]` → `[..., N]`."""
        values = (getattr(self, name) for name in CHAIN_FIELDS)
        constants = (like(x, dac_bits)[..., None] if isinstance(x, Tensor) else x for x in values)
        return chain_power(torch, dac_bits, *constants)

    @property
    def has_stock_formula(self) -> bool:
        """Whether `antenna_power` has not been overridden."""
        return getattr(self.antenna_power, "__func__", None) is _STOCK_FORMULA

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model that was pickled before a field existed gets that field's default.
        super().__setstate__(state)
        added = {"amplifier_exponent": 1.0, "data_share": 1.0, "access_point": 0.0, "idle_antenna": 0.0}
        for name, default in added.items():
            if not hasattr(self, name):
                setattr(self, name, default)


_STOCK_FORMULA = PowerModel.antenna_power


def station_power(field: Callable[[str], Any]) -> tuple[Any, Any]:
    """The watts always drawn, and those of linear amplifiers at `max_power`, from a way to read fields."""
    return field("static") + field("local_oscillator"), field("max_power") / field("amplifier_efficiency")


def chain_power(library: Any, dac_bits: Any, *constants: Any) -> Any:
    """The stock `antenna_power` from `CHAIN_FIELDS`, with torch or NumPy as `library`."""
    low_pass_filter, mixer, hybrid, sampling_rate, per_level, per_bit = constants
    real = dac_bits < math.inf
    bits = library.where(real, dac_bits, 0)
    dacs = (2 * per_level) * library.exp2(bits) + (2 * per_bit * sampling_rate) * bits
    return dacs * real + (2 * low_pass_filter + 2 * mixer + hybrid)
