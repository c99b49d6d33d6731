"""Sends symbols through real quantizers, and measures what the AQNM only predicts."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.experiments.modulation import QAM
from torch_qmimo.model.channel import QuantizedChannel
from torch_qmimo.model.quantizers import QUANTIZERS
from torch_qmimo.model.rates import rate_of
from torch_qmimo.model.settings import check_count, like
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import abs2, or_one

MODULATIONS = {"gaussian": None, "qpsk": 4, "16qam": 16, "64qam": 64, "256qam": 256}
SYMBOL_RANGE = (100, 1_000_000)
_BLOCK_ENTRIES = 2**19


class Reading(NamedTuple):
    """What each user measured, `[samples, K]`."""

    sinr: Tensor
    bit_error_rate: Tensor | None

    @property
    def rates(self) -> Tensor:
        return rate_of(self.sinr)


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """Each user fits one complex gain to its symbols. All that the gain does not explain is noise."""

    quantizer: str = "lloyd-max"
    modulation: str = "gaussian"
    symbols: int = 4096

    def __post_init__(self) -> None:
        for name, choices in (("quantizer", QUANTIZERS), ("modulation", MODULATIONS)):
            if getattr(self, name) not in list(choices):
                raise ValueError(f"{name} must be one of {', '.join(choices)}, got {getattr(self, name)!r}")
        check_count("symbols", self.symbols)
        if not SYMBOL_RANGE[0] <= self.symbols <= SYMBOL_RANGE[1]:
            raise ValueError("symbols must be from {} to {}, got {}".format(*SYMBOL_RANGE, self.symbols))

    @property
    def qam(self) -> QAM | None:
        order = MODULATIONS[self.modulation]
        return QAM(order) if order else None

    def run(self, h: Tensor, w: Tensor, system: System, seed: int) -> Reading:
        """`h` is `[samples, K, N]`. Of the system, only the bits may differ from sample to sample."""
        generator = torch.Generator().manual_seed(seed)
        samples, users, antennas = h.shape
        dac_bits = like(system.dac_bits, h).expand(samples, antennas)
        adc_bits = like(system.adc_bits, h).expand(samples, users)
        step = max(1, _BLOCK_ENTRIES // (max(users, antennas) * self.symbols))
        readings = [
            self._run_block(h_part, w_part, System(dac, adc, system.max_power, system.noise_power), generator)
            for h_part, w_part, dac, adc in zip(
                *(x.split(step) for x in (h, w, dac_bits, adc_bits)), strict=True
            )
        ]
        errors = [reading.bit_error_rate for reading in readings if reading.bit_error_rate is not None]
        return Reading(torch.cat([x.sinr for x in readings]), torch.cat(errors) if errors else None)

    def _run_block(self, h: Tensor, w: Tensor, system: System, generator: torch.Generator) -> Reading:
        shape, qam = (*h.shape[:-1], self.symbols), self.qam
        if qam:
            numbers, symbols = qam.draw(shape, generator)
        else:
            symbols = torch.randn(shape, dtype=h.dtype, generator=generator)
        symbols = symbols.to(h.dtype)
        quantizer = QUANTIZERS[self.quantizer]()
        y = QuantizedChannel(system, dac=quantizer, adc=quantizer)(h, w, symbols, generator=generator)
        y = y * or_one(abs2(y).mean(-1, keepdim=True)).rsqrt()
        gain = (y * symbols.conj()).mean(-1, keepdim=True) / abs2(symbols).mean(-1, keepdim=True)
        # A 1-bit ADC can return QPSK without any error; the floor keeps that SINR finite.
        residual = abs2(y - gain * symbols).mean(-1).clamp_min(torch.finfo(h.dtype).eps ** 2)
        errors = qam.count_errors(numbers, y * gain.conj() / or_one(abs2(gain))) if qam else None
        return Reading(abs2(gain[..., 0]) / residual, errors)
