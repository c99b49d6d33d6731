"""What the base station draws from the wall."""

import torch
from torch import Tensor, nn

from torch_qmimo.model.settings import FRACTION, NOT_NEGATIVE, Setting, Value, like, store

POWER_RULES = {
    "static": NOT_NEGATIVE,
    "local_oscillator": NOT_NEGATIVE,
    "low_pass_filter": NOT_NEGATIVE,
    "mixer": NOT_NEGATIVE,
    "hybrid": NOT_NEGATIVE,
    "amplifier_efficiency": FRACTION,
    "sampling_rate": NOT_NEGATIVE,
    "dac_power_per_level": NOT_NEGATIVE,
    "dac_energy_per_bit": NOT_NEGATIVE,
}


class PowerModel(nn.Module):
    """Circuit constants, in watts unless noted. Each may be a number or have the batch's shape.

    Consumed power is `static + local_oscillator + radiated / amplifier_efficiency`, plus an RF chain
    and two DACs for each antenna that is on. One DAC draws
    `dac_power_per_level·2^b + dac_energy_per_bit·sampling_rate·b`. An ideal DAC (`inf` bits) draws
    nothing, since the formula has no limit; its RF chain still counts.

    >>> PowerModel().antenna_power(torch.tensor([4.0, torch.inf]))
    tensor([0.0393, 0.0316])
    """

    static: Setting
    local_oscillator: Setting
    low_pass_filter: Setting
    mixer: Setting
    hybrid: Setting
    amplifier_efficiency: Setting
    sampling_rate: Setting
    dac_power_per_level: Setting
    dac_energy_per_bit: Setting

    def __init__(
        self,
        static: Value = 0.0,
        *,
        local_oscillator: Value = 22.5e-3,
        low_pass_filter: Value = 14e-3,
        mixer: Value = 0.3e-3,
        hybrid: Value = 3e-3,
        amplifier_efficiency: Value = 0.27,
        sampling_rate: Value = 100e6,
        dac_power_per_level: Value = 1.5e-5,
        dac_energy_per_bit: Value = 9e-12,
    ) -> None:
        super().__init__()
        given = {
            "static": static,
            "local_oscillator": local_oscillator,
            "low_pass_filter": low_pass_filter,
            "mixer": mixer,
            "hybrid": hybrid,
            "amplifier_efficiency": amplifier_efficiency,
            "sampling_rate": sampling_rate,
            "dac_power_per_level": dac_power_per_level,
            "dac_energy_per_bit": dac_energy_per_bit,
        }
        for name, value in given.items():
            store(self, name, value, POWER_RULES[name])

    def antenna_power(self, dac_bits: Tensor) -> Tensor:
        """Watts for each antenna while it is on, `[..., N]`."""

        def per_antenna(value: Setting) -> Setting:
            return like(value, dac_bits)[..., None] if isinstance(value, Tensor) else value

        ideal = dac_bits.isinf()
        bits = dac_bits.masked_fill(ideal, 0)
        dac = per_antenna(self.dac_power_per_level) * bits.exp2()
        dac = dac + per_antenna(self.dac_energy_per_bit) * per_antenna(self.sampling_rate) * bits
        chain = 2 * per_antenna(self.low_pass_filter) + 2 * per_antenna(self.mixer) + per_antenna(self.hybrid)
        return 2 * torch.where(ideal, 0, dac) + chain
