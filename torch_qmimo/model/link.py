"""A channel and a system in the units that the objectives and the solvers compute in.

The noise is 1 and the power budget is 1. Precoders appear as `u = √α·w`, whose squared Frobenius
norm is the share τ of the budget that is radiated, or as the direction `v = u/√τ`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.distortion import distortion_factor
from torch_qmimo.model.settings import Setting, check_finite, like
from torch_qmimo.model.system import System, check_values, system_batch
from torch_qmimo.model.tensors import abs2, diagonal, matvec, off_diagonal, or_one

LN2 = math.log(2)


class Link(NamedTuple):
    gain: Tensor  # [..., K, N]: h·√(α·max_power/noise)
    distortion: Tensor  # [..., K, N]: DAC noise at user k for a unit of power on antenna n
    dac_gain: Tensor  # [..., N]: α
    adc_distortion: Tensor  # [..., K]: β
    antenna_power: Tensor  # [..., N]: watts while on
    fixed_power: Tensor  # [...]: watts always drawn
    amplifier_power: Tensor  # [...]: watts that the amplifiers draw at τ = 1


class Reception(NamedTuple):
    """What reaches each user, `[..., K]`. Both parts grow in proportion to τ."""

    signal: Tensor
    leakage: Tensor  # other users' streams, DAC noise and the ADC's distortion of the signal


def build_link(system: System, h: Tensor, batch: tuple[int, ...] | None = None) -> Link:
    """Checks both, and expands every field to the batch axes they share (or to `batch`)."""
    batch = system_batch(system, h) if batch is None else batch
    check_values(system)
    check_finite("h", h)
    users, antennas = h.shape[-2:]
    model = system.power_model
    dac_bits = like(system.dac_bits, h)
    dac_bits = dac_bits.reshape(1) if dac_bits.ndim == 0 else dac_bits
    dac_distortion = distortion_factor(dac_bits, system.spline)
    dac_gain = 1 - dac_distortion
    scale = _amplitude(system.max_power, h)[..., None] / _amplitude(system.noise_power, h)
    normalised = h * scale[..., None]
    return Link(
        gain=(normalised * dac_gain.sqrt()[..., None, :]).expand(*batch, users, antennas),
        distortion=(abs2(normalised) * dac_distortion[..., None, :]).expand(*batch, users, antennas),
        dac_gain=dac_gain.expand(*batch, antennas),
        adc_distortion=distortion_factor(like(system.adc_bits, h), system.spline).expand(*batch, users),
        antenna_power=model.antenna_power(dac_bits).expand(*batch, antennas),
        fixed_power=(like(model.static, h) + like(model.local_oscillator, h)).expand(batch),
        amplifier_power=(like(system.max_power, h) / like(model.amplifier_efficiency, h)).expand(batch),
    )


def _amplitude(power: Setting, h: Tensor) -> Tensor:
    # The root comes before any loss of precision: the noise of a tiny channel underflows in float32.
    if isinstance(power, Tensor):
        power = power.to(torch.promote_types(power.dtype, h.real.dtype))
    return like(power**0.5, h)


def without_quantization(link: Link) -> Link:
    """The link that a quantization-ignorant design believes in."""
    return link._replace(
        gain=link.gain * link.dac_gain.rsqrt()[..., None, :],
        distortion=torch.zeros_like(link.distortion),
        dac_gain=torch.ones_like(link.dac_gain),
        adc_distortion=torch.zeros_like(link.adc_distortion),
    )


def row_power(u: Tensor) -> Tensor:
    """The power on each antenna, `[..., N]`."""
    return torch.view_as_real(u.resolve_conj()).square().sum((-2, -1))


def receive(link: Link, streams: Tensor, rows: Tensor) -> Reception:
    """From `streams = gain @ u` (user by stream) and `rows = row_power(u)`."""
    powers = abs2(streams)
    own = diagonal(powers)
    # Summed from its parts: the total minus the signal would cancel at high SINR.
    leakage = off_diagonal(powers).sum(-1) + link.adc_distortion * own + matvec(link.distortion, rows)
    return Reception((1 - link.adc_distortion) * own, leakage)


def reception_of(link: Link, u: Tensor) -> Reception:
    return receive(link, link.gain @ u, row_power(u))


def user_rates(reception: Reception, tau: Tensor | None = None) -> Tensor:
    """Bit/s/Hz for each user, with the precoder's power scaled by `tau`."""
    noise = 1 if tau is None else 1 / tau[..., None]
    return torch.log1p(reception.signal / (reception.leakage + noise)) / LN2


def interference_price(signal: Tensor, interference: Tensor) -> Tensor:
    """The nats that a user loses for each further unit of interference: 1/I − 1/T, without cancellation."""
    return signal / interference / (interference + signal)


def smooth_count(link: Link, rows: Tensor, rho: Tensor) -> Tensor:
    """The paper's stand-in for "this antenna is on", from the row powers of a unit-norm direction."""
    rho = rho[..., None]
    return torch.log1p(rows / (link.dac_gain * rho)) / torch.log1p(1 / rho)


def circuit_power(link: Link, count: Tensor) -> Tensor:
    """Watts drawn whatever is radiated, with each antenna weighted by `count`."""
    return link.fixed_power + (link.antenna_power * count).sum(-1)


def consumed_power(link: Link, count: Tensor, tau: Tensor) -> Tensor:
    return circuit_power(link, count) + link.amplifier_power * tau


def bits_per_joule(rates: Tensor, power: Tensor) -> Tensor:
    return rates.sum(-1) / or_one(power)
