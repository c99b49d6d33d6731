"""The downlink, sample by sample."""

import torch
from torch import Tensor

from torch_qmimo.model.converters import Converter, add_quantization_noise
from torch_qmimo.model.distortion import distortion_factor
from torch_qmimo.model.link import build_link, reception_of, row_power
from torch_qmimo.model.settings import Setting, as_channel, as_matrices, as_precoder, like, without_autocast
from torch_qmimo.model.system import System, SystemModule
from torch_qmimo.model.tensors import gaussian_like


class QuantizedChannel(SystemModule):
    """Symbols `[..., K, T]` through precoder, DACs, channel, noise and ADCs, to samples `[..., K, T]`.

    Symbols are taken to be independent with unit power. The converters follow the AQNM unless `dac` or
    `adc` replaces them; a replacement built without bits takes the system's. Behind a replaced DAC,
    each ADC measures its input's variance over the T samples, because the AQNM no longer predicts it.

    >>> channel = QuantizedChannel(System(dac_bits=4, adc_bits=8, noise_power=0.1))
    >>> channel(torch.ones(2, 4), torch.ones(4, 2) / 3, torch.ones(2, 100)).shape
    torch.Size([2, 100])
    """

    def __init__(self, system: System, *, dac: Converter | None = None, adc: Converter | None = None) -> None:
        super().__init__(system)
        self.dac = dac
        self.adc = adc

    def forward(
        self,
        h: Tensor,
        w: Tensor,
        symbols: Tensor,
        *,
        system: System | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        system = self._system(system)
        h = as_channel(h)
        w = as_precoder(w, h)
        symbols = as_matrices("symbols", symbols, "users, samples").to(h.dtype)
        if symbols.shape[-2] != h.shape[-2]:
            raise ValueError(f"symbols must be [..., {h.shape[-2]}, samples], got {tuple(symbols.shape)}")

        def convert(layer: Converter | None, x: Tensor, variance: Tensor, bits: Setting) -> Tensor:
            if layer is None:
                distortion = distortion_factor(like(bits, x), system.spline)
                return add_quantization_noise(x, variance[..., None], distortion[..., None], generator)
            return layer(x, variance, bits=bits if layer.bits is None else None, generator=generator)

        with without_autocast(h):
            link = build_link(system, h)
            w = w.expand(torch.broadcast_shapes(w.shape, link.gain.mT.shape))
            scaled = w * like(system.max_power, h).sqrt()[..., None, None]
            sent = convert(self.dac, scaled @ symbols, row_power(scaled), system.dac_bits)
            noise_power = like(system.noise_power, h)
            received = h @ sent
            received = received + noise_power.sqrt()[..., None] * gaussian_like(received, generator)
            if self.dac is None:
                signal, leakage = reception_of(link, w * link.dac_gain.sqrt()[..., None])
                variance = noise_power * (signal + leakage + 1)
            else:
                variance = row_power(received) / received.shape[-1]
            return convert(self.adc, received, variance, system.adc_bits)
