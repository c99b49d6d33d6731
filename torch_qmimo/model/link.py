"""A channel and a system in the units that the objectives and the solvers compute in.

The noise is 1 and the power budget is 1. There is always a subcarrier axis, of length 1 for a narrow
band. Precoders appear as `u = √α·w`, `[..., S, N, K]`, whose squared Frobenius norm, as a mean over the
band, is the share τ of the budget that is radiated; or as the direction `v = u/√τ`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.axes import ChannelLike, PerAntenna, PerSample, PerUser
from torch_qmimo.model.code import CODE_RULES
from torch_qmimo.model.distortion import distortion_factor
from torch_qmimo.model.inputs import is_finite, warn_of_implausible_snr
from torch_qmimo.model.limits import Limits
from torch_qmimo.model.points import point_sum
from torch_qmimo.model.power import station_power
from torch_qmimo.model.settings import NOT_NEGATIVE, Setting, batch_shape, check, like, require
from torch_qmimo.model.system import System, fields_in_use, system_batch, value_checks
from torch_qmimo.model.tensors import abs2


class RealConverters(NamedTuple):
    quantizer: str
    dac_bits: PerAntenna
    adc_bits: PerUser


class ConcaveAmplifiers(NamedTuple):
    exponent: PerSample
    saturation: PerAntenna  # the share of the budget at which an amplifier has its full efficiency


class Coding(NamedTuple):
    """A `Code`."""

    gap: PerUser  # as a factor
    min_rate: PerUser
    max_rate: PerUser
    efficiency: PerUser


class Link(NamedTuple):
    channel: ChannelLike  # h·√(α·max_power/noise)
    distortion: ChannelLike  # DAC noise at user k for a unit of the band's power on antenna n
    dac_gain: PerAntenna  # α
    adc_distortion: PerUser  # β
    antenna_power: PerAntenna  # watts while on
    fixed_power: PerSample  # watts always drawn
    amplifier_power: PerSample  # watts that linear amplifiers draw at τ = 1
    limits: Limits = Limits()
    error: PerUser | None = None  # the channel error times max_power/noise
    amplifiers: ConcaveAmplifiers | None = None  # None where they are linear
    converters: RealConverters | None = None  # None under the AQNM
    code: Coding | None = None  # None where Shannon's rate is carried
    point_power: PerAntenna | None = None  # each antenna's equal part of its access point's watts
    points: PerAntenna | None = None  # as in `points.py`; None with `point_power`

    @property
    def subcarriers(self) -> int:
        return self.channel.shape[-3]


def with_band(system: System, matrices: Tensor) -> Tensor:
    """A user's `h` or `w`, with a subcarrier axis."""
    return matrices if system.wideband else matrices[..., None, :, :]


def without_band(system: System, matrices: Tensor) -> Tensor:
    return matrices if system.wideband else matrices[..., 0, :, :]


def build_link(system: System, h: Tensor, batch: tuple[int, ...] | None = None) -> Link:
    """Checks both, and expands every field to the batch axes they share (or to `batch`)."""
    batch = system_batch(system, h) if batch is None else batch
    require(*value_checks(system), is_finite("h", h))
    warn_of_implausible_snr(system, h)
    h = with_band(system, h)
    subcarriers, users, antennas = h.shape[-3:]
    model = system.power_model
    dac_bits, adc_bits = torch.atleast_1d(like(system.dac_bits, h)), like(system.adc_bits, h)
    dac_distortion = distortion_factor(dac_bits, system.spline)
    dac_gain = 1 - dac_distortion
    scale = _amplitude(system.max_power, h)[..., None] / _amplitude(system.noise_power, h)
    channel = h * (scale[..., None, :, None] * dac_gain.sqrt()[..., None, None, :])
    distortion = abs2(channel) * (dac_distortion / dac_gain)[..., None, None, :]
    max_power = like(system.max_power, h)

    error = amplifiers = converters = code = point_power = None
    if system.channel_error is not None:
        error = _normalised_error(system.channel_error, scale).expand(*batch, users)
        distortion = distortion + error[..., None, :, None] * dac_distortion[..., None, None, :]
    limits, in_use = _limits(system, max_power, (*batch, antennas)), fields_in_use(system)
    if "amplifier_exponent" in in_use:
        saturation = like(1 / antennas, h).expand(*batch, antennas)
        saturation = saturation if limits.antenna_limit is None else limits.antenna_limit
        amplifiers = ConcaveAmplifiers(like(model.amplifier_exponent, h).expand(batch), saturation)
    points = _points(system, max_power, (*batch, antennas)) if "access_point" in in_use else None
    if points is not None:
        point_power = like(model.access_point, h)[..., None] / point_sum(points, torch.ones_like(points))
    if system.quantizer is not None:
        converters = RealConverters(
            system.quantizer,
            dac_bits.detach().expand(*batch, antennas),
            adc_bits.detach().expand(*batch, users),
        )
    if system.code is not None:
        gap_db, *others = (like(getattr(system.code, name), h).expand(*batch, users) for name in CODE_RULES)
        code = Coding(10 ** (gap_db / 10), *others)
    fixed, amplifier = station_power(
        lambda name: max_power if name == "max_power" else like(getattr(model, name), h)
    )
    watts = antenna_watts(system, dac_bits.expand(*dac_bits.shape[:-1], antennas), batch)
    if "idle_antenna" in in_use:
        # Every antenna always draws its idle watts, and only the rest depends on whether it is on.
        idle = like(model.idle_antenna, h)
        saving = watts * (1 + 1e-6) - idle[..., None]  # with slack for rounding
        check("the watts of an antenna that is on, less idle_antenna,", saving, NOT_NEGATIVE)
        fixed, watts = fixed + antennas * idle, (watts - idle[..., None]).clamp_min(0)
    shape = (*batch, subcarriers, users, antennas)
    return Link(
        channel=channel.expand(shape),
        distortion=distortion.expand(shape),
        dac_gain=dac_gain.expand(*batch, antennas),
        adc_distortion=distortion_factor(adc_bits, system.spline).expand(*batch, users),
        antenna_power=watts,
        fixed_power=fixed.expand(batch),
        amplifier_power=amplifier.expand(batch),
        limits=limits,
        error=error,
        amplifiers=amplifiers,
        converters=converters,
        code=code,
        point_power=point_power,
        points=points,
    )


def _points(system: System, reference: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A station that names no access points is one."""
    return like(0.0 if system.access_points is None else system.access_points, reference).expand(shape)


def _limits(system: System, max_power: Tensor, shape: tuple[int, ...]) -> Limits:
    limits = Limits()
    if system.max_antenna_power is not None:
        share = like(system.max_antenna_power, max_power) / max_power[..., None]
        limits = limits._replace(antenna_limit=share.expand(shape))
    if system.max_access_point_power is not None:
        points = _points(system, max_power, shape)
        share = like(system.max_access_point_power, max_power) / max_power[..., None]
        share = share.expand(*shape[:-1], system.num_access_points).gather(-1, points.long())
        limits = limits._replace(point_limit=share, points=points)
    return limits


def antenna_watts(system: System, dac_bits: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The power model's `antenna_power`, which may be a user's own, checked and as `[*batch, N]`."""
    model = system.power_model
    watts = like(model.antenna_power(dac_bits), dac_bits)
    if not model.has_stock_formula:
        name = f"the result of {type(model).__name__}.antenna_power"
        check(name, watts, NOT_NEGATIVE)
        if batch_shape(batch, {name: (watts, dac_bits.shape[-1])}) != batch:
            raise ValueError(f"{name} has shape {tuple(watts.shape)}, with more batch axes than {batch}")
    return watts.expand(*batch, dac_bits.shape[-1])


def _amplitude(power: Setting, h: Tensor) -> Tensor:
    # The root comes before any loss of precision: the noise of a tiny channel underflows in float32.
    if isinstance(power, Tensor):
        power = power.to(torch.promote_types(power.dtype, h.real.dtype))
    return like(power**0.5, h)


def _normalised_error(error: Setting, scale: Tensor) -> Tensor:
    # In the error's own precision, for the same reason, and without a root, whose gradient fails at 0.
    error = error if isinstance(error, Tensor) else scale.new_full((), error, dtype=torch.float64)
    wide = scale.to(torch.promote_types(error.dtype, scale.dtype))
    return like(like(error, wide) * wide * wide, scale)


def as_ideal(link: Link) -> Link:
    """The link that a plain design believes in: ideal converters and an exact channel."""
    return link._replace(
        channel=link.channel * link.dac_gain.rsqrt()[..., None, None, :],
        distortion=torch.zeros_like(link.distortion),
        dac_gain=torch.ones_like(link.dac_gain),
        adc_distortion=torch.zeros_like(link.adc_distortion),
        error=None,
        converters=None,
    )


def with_true_channel(link: Link, noise: Tensor, antennas: Tensor) -> Link:
    """For the rates on some `antennas` only, with the channel moved by the error times unit `noise`."""
    assert link.error is not None
    dac_gain, converters = link.dac_gain[..., antennas], link.converters
    deviation = (link.error[..., None, :, None] * dac_gain[..., None, None, :]).sqrt()
    channel = link.channel[..., antennas] + deviation * noise
    return link._replace(
        channel=channel,
        distortion=abs2(channel) * (1 / dac_gain - 1)[..., None, None, :],
        dac_gain=dac_gain,
        error=None,
        converters=converters and converters._replace(dac_bits=converters.dac_bits[..., antennas]),
    )


def through_dacs(link: Link, w: Tensor) -> Tensor:
    """`u` from `w`."""
    return w * link.dac_gain.sqrt()[..., None, :, None]
