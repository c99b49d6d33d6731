"""What real quantizers do beyond the AQNM: their errors correlate, across antennas and over time.

For Gaussian inputs, a quantizer's output is α times its input plus an uncorrelated error. Two errors
correlate as a known function of their inputs' correlation, for the real and the imaginary part alike.
Over a band, that holds at each lag of the time signal. The AQNM is the term of each converter with
itself at lag 0, and the functions here return all the others.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_qmimo.model.link import Link
from torch_qmimo.model.settings import broadcast_batch, can_read
from torch_qmimo.model.tensors import band_mean, inverse_root, matvec, or_one, root, row_power
from torch_qmimo.model.torch_private import transforms_active

# The errors of finer converters lie 50 dB or more below the signal, and count as uncorrelated.
FINEST_CORRELATED = 8
# Pairs of antennas times subcarriers times samples that are worked on at once.
BLOCK_ENTRIES = 2**17


def dac_correlation(link: Link, u: Tensor, channel: Tensor | None = None) -> Tensor | None:
    """The DAC noise at each user beyond the AQNM's, `[..., S, K]`, or None where there is none.

    `channel [..., S, M, N]` replaces the link's users by any M channels, which are then exact.
    """
    if link.converters is None or not (u.numel() and link.channel.numel()):
        return None
    error = link.error if channel is None else None
    channel = link.channel if channel is None else channel
    batch = broadcast_batch(channel.shape[:-3], u.shape[:-3], "w")

    def flat(x: Tensor, axes: int) -> Tensor:
        return x.expand(*batch, *x.shape[-axes:]).reshape(-1, *x.shape[-axes:])

    channel, u, dac_gain = flat(channel, 3), flat(u, 3), flat(link.dac_gain, 1)
    error = None if error is None else flat(error, 1)
    radiated = band_mean(row_power(u))
    kinds = _kinds(flat(link.converters.dac_bits, 1)) * (radiated > 0)
    if can_read(kinds):
        # Antennas that are off or finely quantized are left out before the work that grows with N².
        kept = kinds.argsort(descending=True, stable=True)[:, : int((kinds > 0).sum(-1).max())]
        if not kept.numel():
            return None
        kinds, radiated, dac_gain = (x.gather(1, kept) for x in (kinds, radiated, dac_gain))
        channel, u = (
            channel.take_along_dim(kept[:, None, None], 3),
            u.take_along_dim(kept[:, None, :, None], 2),
        )

    curves = _curves_for(link.converters.quantizer, kinds, radiated)
    unit = u * inverse_root(radiated)[:, None, :, None]
    reach = channel * (root(radiated) / dac_gain)[:, None, None]
    exposure = radiated / dac_gain
    samples, subcarriers, antennas, _ = u.shape
    rows = max(1, min(antennas, BLOCK_ENTRIES // (subcarriers * antennas)))
    count = max(1, BLOCK_ENTRIES // (subcarriers * antennas * rows))
    run = _recomputed(_block_noise) if samples > count or rows < antennas else _block_noise
    parts = []
    for part in (slice(first, first + count) for first in range(0, samples, count)):
        arguments = (curves, kinds[part], unit[part], reach[part], exposure[part])
        noise = reach.real.new_zeros(())
        for first in range(0, antennas, rows):
            noise = noise + run(
                slice(first, first + rows), *arguments, None if error is None else error[part]
            )
        parts.append(noise)
    return torch.cat(parts).reshape(*batch, subcarriers, -1)


def _block_noise(
    rows: slice,
    curves: Tensor,
    kinds: Tensor,
    unit: Tensor,
    reach: Tensor,
    exposure: Tensor,
    error: Tensor | None,
) -> Tensor:
    """The part of `dac_correlation` that comes from the pairs whose first antenna is in `rows`."""
    index = torch.arange(kinds.shape[-1], device=kinds.device)
    itself = index[rows, None] == index
    pairs = (kinds[:, rows, None] * (FINEST_CORRELATED + 1) + kinds[:, None])[:, None]
    spectrum = _error_spectrum(curves, pairs, unit[:, :, rows] @ unit.mH, itself, dim=1)
    noise = ((reach[..., rows] @ spectrum) * reach.conj()).real.sum(-1)
    if error is None:
        return noise
    own = spectrum.diagonal(rows.start, -2, -1).real
    return noise + matvec(own, exposure[:, rows])[..., None] * error[:, None]


def adc_colouring(link: Link, received: Tensor) -> Tensor | None:
    """The ADC noise on each subcarrier beyond the AQNM's flat share, `[..., S, K]`, or None.

    `received` is the signal plus the interference, as `receive` gives them.
    """
    if link.converters is None or link.subcarriers == 1 or not received.numel():
        return None
    kinds = _kinds(link.converters.adc_bits)[..., None, :]
    if can_read(kinds) and not kinds.any():
        return None
    adc_gain = 1 - link.adc_distortion[..., None, :]
    mean = band_mean(received, keepdim=True)
    # `received` deviates from its mean by α times as much as the ADC's input does.
    shape = 1 + (received - mean) / (adc_gain * (mean + 1))
    curves = _curves_for(link.converters.quantizer, kinds, received)
    itself = torch.ones((), dtype=torch.bool, device=kinds.device)
    spectrum = _error_spectrum(curves, kinds * (FINEST_CORRELATED + 2), shape + 0j, itself, dim=-2)
    return spectrum.real * (mean + 1) / adc_gain


def _error_spectrum(curves: Tensor, pairs: Tensor, spectrum: Tensor, itself: Tensor, dim: int) -> Tensor:
    """From the cross-spectrum of unit-variance inputs to that of their errors, less the AQNM's term."""
    dim %= spectrum.ndim
    lags = spectrum.shape[dim]
    correlation = spectrum if lags == 1 else torch.fft.ifft(spectrum, dim=dim)
    lag = torch.arange(lags, device=spectrum.device).view(-1, *[1] * (spectrum.ndim - dim - 1))
    parts = torch.view_as_real(correlation.masked_fill(itself & (lag == 0), 0))
    errors = torch.view_as_complex(_look_up(curves, pairs[..., None], parts).contiguous())
    return errors if lags == 1 else torch.fft.fft(errors, dim=dim)


def _look_up(curves: Tensor, pairs: Tensor, correlation: Tensor) -> Tensor:
    pieces = curves.shape[-1] // (FINEST_CORRELATED + 1) ** 2
    gap = 1 - correlation.abs()
    position = torch.where(gap > 0, pieces * or_one(gap).sqrt().sqrt(), 0)
    piece = position.detach().floor().clamp(max=pieces - 1)
    index, t = pairs * pieces + piece.long(), position - piece
    constant, linear, square, cube = (row[index] for row in curves)
    return correlation.sign() * (constant + t * (linear + t * (square + t * cube)))


def _kinds(bits: Tensor) -> Tensor:
    """The bits as whole numbers, and 0 for converters whose errors count as uncorrelated."""
    return torch.where(bits <= FINEST_CORRELATED, bits, 0).long()


def _curves_for(quantizer: str, kinds: Tensor, like: Tensor) -> Tensor:
    present = kinds.unique().tolist() if can_read(kinds) else range(FINEST_CORRELATED + 1)
    return torch.from_numpy(_curves(quantizer, tuple(filter(None, present)))).to(like)


@lru_cache
def _curves(quantizer: str, resolutions: tuple[int, ...]) -> np.ndarray:
    """Four rows of cubic coefficients, by the first converter's bits, the second's, and the piece."""
    # SciPy takes a while to load, and the AQNM does not need it.
    from torch_qmimo.model.levels import CURVE_PIECES, error_correlation

    curves = np.zeros((4, FINEST_CORRELATED + 1, FINEST_CORRELATED + 1, CURVE_PIECES))
    for first, second in product(resolutions, repeat=2):
        curves[:, first, second] = error_correlation(quantizer, *sorted((first, second)))
    return curves.reshape(4, -1)


def _recomputed(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keeps no block for the backward pass. Function transforms do not allow that, and keep them all."""
    if not torch.is_grad_enabled() or transforms_active():
        return function
    return partial(checkpoint, function, use_reentrant=False)
