"""What reaches each user, the rates that follow, and how they move with power.

Converters act on the time signal, so their noise is spread over the band. That is why DAC noise follows
each antenna's mean power over the subcarriers, and ADC noise the mean of all that a user receives.
`docs/model.md` has the equations.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.correlation import adc_colouring, dac_correlation
from torch_qmimo.model.link import Coding, Link
from torch_qmimo.model.tensors import (
    abs2,
    band_mean,
    band_sum,
    diagonal,
    matvec,
    off_diagonal,
    row_power,
    vecmat,
)

LN2 = math.log(2)
SERVED_RATE = 0.1
# Above this rate, 1 + SINR is the SINR itself in any precision, and a gap only shifts the rate.
HIGH_RATE = 80.0


class Reception(NamedTuple):
    """What reaches each user, `[..., S, K]`. Both parts grow in proportion to τ."""

    signal: Tensor
    interference: Tensor  # other users' streams, the channel error, and the converters' noise

    def sinr(self, tau: Tensor | None = None) -> Tensor:
        return self.signal / (self.interference + (1 if tau is None else 1 / tau[..., None, None]))


def receive(link: Link, streams: Tensor, rows: Tensor, correlation: Tensor | None = None) -> Reception:
    """From `streams = channel @ u` (user by stream) and `rows = row_power(u)`.

    Without `correlation`, the DAC noise that real converters add beyond the AQNM's, this is the AQNM.
    """
    powers = abs2(streams)
    return through_converters(link, diagonal(powers), off_diagonal(powers).sum(-1), rows, correlation)


def receive_by_stream(link: Link, u: Tensor, entries: Tensor | None = None) -> Reception:
    """The AQNM's reception, split along a new first axis by stream. `entries` is `abs2(u)`."""
    powers = abs2(link.channel @ u)
    foreign, entries = off_diagonal(powers), abs2(u) if entries is None else entries
    return through_converters(link, *(x.movedim(-1, 0) for x in (powers - foreign, foreign, entries)))


def through_converters(
    link: Link, own: Tensor, foreign: Tensor, rows: Tensor, correlation: Tensor | None = None
) -> Reception:
    """From the power that each user gets from its `own` and from `foreign` streams, and `row_power(u)`."""
    # Summed from its parts: the total minus the signal would cancel at high SINR.
    dac_noise = matvec(link.distortion.flatten(-3, -2), band_mean(rows))
    foreign = foreign + dac_noise.unflatten(-1, link.distortion.shape[-3:-1])
    if link.error is not None:
        foreign = foreign + link.error[..., None, :] * (rows * link.dac_gain[..., None, :]).sum(
            -1, keepdim=True
        )
    if correlation is not None:
        foreign = (foreign + correlation).clamp_min(0)
    return through_adcs(link, own, foreign)


def through_adcs(link: Link, own: Tensor, foreign: Tensor) -> Reception:
    """Under the AQNM. `foreign` is all that reaches a user's ADC but its own stream and the noise."""
    beta = link.adc_distortion[..., None, :]
    if link.subcarriers == 1:
        return Reception((1 - beta) * own, foreign + beta * own)
    return Reception((1 - beta) * own, (1 - beta) * foreign + beta * band_mean(foreign + own, keepdim=True))


def single_antenna_reception(link: Link) -> Reception:
    """For each user served alone from each antenna alone, `[..., K, N]`, at the band's mean gain."""
    own, beta = band_mean(abs2(link.channel), axis=-3), link.adc_distortion[..., None]
    return Reception((1 - beta) * own, beta * own + band_mean(noise_coupling(link), axis=-3))


def true_reception(link: Link, u: Tensor, rows: Tensor | None = None) -> Reception:
    """Under everything that the link describes, real converters included. `rows` is `row_power(u)`."""
    reception = receive(
        link, link.channel @ u, row_power(u) if rows is None else rows, dac_correlation(link, u)
    )
    return with_real_adcs(link, reception)


def with_real_adcs(link: Link, reception: Reception) -> Reception:
    colouring = adc_colouring(link, reception.signal + reception.interference)
    return (
        reception
        if colouring is None
        else reception._replace(interference=reception.interference + colouring)
    )


def user_rates(reception: Reception, tau: Tensor | None = None) -> Tensor:
    """Shannon's bit/s/Hz for each user, `[..., K]`, with the precoder's power scaled by `tau`."""
    return band_mean(rate_of(reception.sinr(tau)))


def rate_of(sinr: Tensor) -> Tensor:
    return torch.log1p(sinr) / LN2


def sinr_for(rate: Tensor) -> Tensor:
    return torch.expm1(LN2 * rate)


def carried_rates(code: Coding | None, shannon: Tensor) -> Tensor:
    """What the code delivers of the Shannon rates `[..., K]`. These are the rates that count."""
    return offered_rates(code, coded_rates(code, shannon))


def coded_rates(code: Coding | None, shannon: Tensor) -> Tensor:
    """With the code's gap and efficiency, but before its cut-off and its cap. This is smooth."""
    return shannon if code is None else code.efficiency * _at_scaled_sinr(shannon, 1 / code.gap)


def offered_rates(code: Coding | None, coded: Tensor) -> Tensor:
    """`coded_rates` after the cut-off and the cap."""
    if code is None:
        return coded
    return torch.where(coded < code.min_rate, 0, torch.where(coded > code.max_rate, code.max_rate, coded))


def coded_slope(code: Coding, shannon: Tensor) -> Tensor:
    """The derivative of `coded_rates` in the Shannon rate."""
    return code.efficiency / (1 + (code.gap - 1) * (-LN2 * shannon).exp())


def shannon_for(code: Coding | None, floors: Tensor) -> Tensor:
    """The least Shannon rates that carry `floors [..., K]`, or the cap where that is lower."""
    if code is None:
        return floors
    return _at_scaled_sinr(coded_for(code, floors) / code.efficiency, code.gap)


def coded_for(code: Coding, floors: Tensor) -> Tensor:
    """The same in `coded_rates`. Any floor above 0 needs the cut-off."""
    floors = torch.where(floors > code.max_rate, code.max_rate, floors)
    return torch.where(floors > 0, torch.maximum(floors, code.min_rate), 0)


def _at_scaled_sinr(rate: Tensor, factor: Tensor) -> Tensor:
    low = rate.clamp_max(HIGH_RATE)
    return rate_of(sinr_for(low) * factor) + (rate - low)


class RateCurve(NamedTuple):
    """Each user's rate R along τ, `[..., K]`."""

    rate: Tensor
    slope: Tensor  # τ·R′
    bend: Tensor  # −τ²·R″


def rate_curve(reception: Reception, tau: Tensor) -> RateCurve:
    signal, interference = (part * tau[..., None, None] for part in reception)
    disturbance = 1 + interference
    total = disturbance + signal
    slope = interference_price(signal, disturbance) / LN2
    bend = slope * (interference / disturbance + (signal + interference) / total)
    return RateCurve(*map(band_mean, (rate_of(signal / disturbance), slope, bend)))


def rate_slope(reception: Reception, tau: Tensor) -> Tensor:
    """The derivative of the sum rate in τ."""
    scale = tau[..., None, None]
    return band_sum(interference_price(reception.signal * scale, 1 + reception.interference * scale)) / (
        LN2 * tau
    )


def rate_change(reception: Reception, tau: Tensor, new_tau: Tensor) -> Tensor:
    """The sum rate at `new_tau` minus that at `tau`, without cancellation for small steps."""
    signal, interference = reception
    tau, new_tau = tau[..., None, None], new_tau[..., None, None]
    return band_sum(
        rate_of(signal / (1 + tau * (signal + interference)) * (new_tau - tau) / (1 + new_tau * interference))
    )


def interference_price(signal: Tensor, disturbance: Tensor) -> Tensor:
    """The nats that a user loses for each further unit of interference: 1/I − 1/T, without cancellation."""
    return signal / disturbance / (disturbance + signal)


def spread_by_adcs(link: Link, prices: Tensor) -> Tensor:
    """`[..., S, K]`: what a unit of power at an ADC's input costs, given prices at its output."""
    if link.subcarriers == 1:
        return prices
    beta = link.adc_distortion[..., None, :]
    return (1 - beta) * prices + beta * band_mean(prices, keepdim=True)


def noise_cost(link: Link, dual_powers: Tensor) -> Tensor:
    """What a unit of power on each antenna costs in DAC noise and channel error, `[..., S or 1, N]`.

    With `spread_by_adcs`, this is the transpose of `receive`.
    """
    cost = vecmat(dual_powers.flatten(-2), link.distortion.flatten(-3, -2))[..., None, :]
    cost = cost if link.subcarriers == 1 else cost / link.subcarriers
    if link.error is None:
        return cost
    return cost + link.dac_gain[..., None, :] * matvec(dual_powers, link.error)[..., None]


def noise_coupling(link: Link) -> Tensor:
    """DAC noise plus channel error at user k for a unit of power on antenna n, flat over the band."""
    if link.error is None:
        return link.distortion
    return link.distortion + link.error[..., None, :, None] * link.dac_gain[..., None, None, :]
