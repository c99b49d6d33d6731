"""The downlink, sample by sample."""

import torch
from torch import Tensor

from torch_qmimo.model.converters import Converter, add_quantization_noise
from torch_qmimo.model.distortion import distortion_factor
from torch_qmimo.model.estimation import draw_true_channel
from torch_qmimo.model.inputs import as_channel, as_matrices, as_precoder
from torch_qmimo.model.link import build_link, through_dacs, with_band, without_band
from torch_qmimo.model.precision import in_full_precision
from torch_qmimo.model.quantizers import QUANTIZERS
from torch_qmimo.model.rates import true_reception
from torch_qmimo.model.settings import Setting, broadcast_batch, like
from torch_qmimo.model.system import System, SystemModule
from torch_qmimo.model.tensors import band_mean, gaussian_like, row_power


class QuantizedChannel(SystemModule):
    """Symbols `[..., K, T]` through precoder, DACs, channel, noise and ADCs, to samples `[..., K, T]`.

    That is y = ADC(h·DAC(√max_power·w·s) + noise).

    For a wideband system both are `[..., S, K, T]`, for T OFDM symbols, and the converters act on the time
    signal between an IFFT and an FFT. With `channel_error`, each call draws one true channel around `h`.

    Symbols are taken to be independent with unit power. The converters are the system's `quantizer`, or the
    AQNM, unless `dac` or `adc` replaces them; a replacement built without bits takes the system's. Behind
    any DAC but the AQNM, each ADC measures its input's variance over the samples.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> channel = qm.QuantizedChannel(qm.System(dac_bits=4, adc_bits=8, noise_power=0.1))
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
        """The ADCs' output for `h [..., K, N]`, `w [..., N, K]` and `symbols [..., K, T]`."""
        system = self._system(system)
        h = as_channel(h, system)
        w = with_band(system, as_precoder(w, h, system))
        symbols = as_matrices("symbols", symbols, "users, samples")
        grid = h.shape[-3 if system.wideband else -2 : -1]
        if symbols.shape[-1 - len(grid) : -1] != grid:
            expected = ", ".join(map(str, grid))
            raise ValueError(f"symbols must be [..., {expected}, samples], got {tuple(symbols.shape)}")
        real = QUANTIZERS[system.quantizer]() if system.quantizer else None
        dac, adc = (real if layer is None else layer for layer in (self.dac, self.adc))

        def convert(layer: Converter | None, spectrum: Tensor, variance: Tensor, bits: Setting) -> Tensor:
            x = _to_time(spectrum)
            if layer is None:
                distortion = distortion_factor(like(bits, x), system.spline)
                x = add_quantization_noise(x, variance[..., None], distortion[..., None], generator)
            else:
                x = layer(x, variance, bits=bits if layer.bits is None else None, generator=generator)
            return _to_spectrum(x, spectrum.shape[-3])

        def send(h: Tensor) -> Tensor:
            h = draw_true_channel(system, h, generator)
            link = build_link(
                system if system.channel_error is None else system.replace(channel_error=None), h
            )
            precoder = w.to(h.dtype).expand(
                *broadcast_batch(link.channel.shape[:-3], w.shape[:-3], "w"), -1, -1, -1
            )
            scaled = precoder * like(system.max_power, h).sqrt()[..., None, None, None]
            sent = scaled @ with_band(system, symbols.to(h.dtype))
            received = with_band(system, h) @ convert(
                dac, sent, band_mean(row_power(scaled)), system.dac_bits
            )
            noise_power = torch.atleast_1d(like(system.noise_power, h))
            received = received + noise_power.sqrt()[..., None, :, None] * gaussian_like(received, generator)
            if dac is None:
                signal, interference = true_reception(link, through_dacs(link, precoder))
                variance = noise_power * band_mean(signal + interference + 1)
            else:
                variance = band_mean(row_power(received)) / received.shape[-1]
            return without_band(system, convert(adc, received, variance, system.adc_bits))

        return in_full_precision(send, h)


def _to_time(spectrum: Tensor) -> Tensor:
    """`[..., S, M, T]` → `[..., M, S·T]`, at the same mean power."""
    if spectrum.shape[-3] > 1:
        spectrum = torch.fft.ifft(spectrum, dim=-3, norm="ortho")
    return spectrum.transpose(-3, -2).flatten(-2)


def _to_spectrum(samples: Tensor, subcarriers: int) -> Tensor:
    samples = samples.unflatten(-1, (subcarriers, samples.shape[-1] // subcarriers)).transpose(-3, -2)
    return torch.fft.fft(samples, dim=-3, norm="ortho") if subcarriers > 1 else samples
