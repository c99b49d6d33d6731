"""The dual uplink, in which a precoder on a set of antennas is just K powers.

Let the users send with powers `loads`, and receive them with MMSE beams. The same beams give the
same SINRs in the downlink for the same total power, converters included, and no precoder does better.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import LN2, Link, Reception, interference_price
from torch_qmimo.model.tensors import abs2, diagonal, off_diagonal, or_one, unit_columns, vecmat
from torch_qmimo.solvers.woodbury import noise_weights, woodbury

# An unserved user keeps this share of the total load, so that it has a beam to come back with.
MIN_LOAD = 1e-12


class Coupling(NamedTuple):
    """What a unit of power on each unit-norm beam delivers."""

    signal: Tensor  # [B, K]: to its own user
    leakage: Tensor  # [B, K, K]: [j, k] is the interference at user j from beam k


def dual_loads(reception: Reception, tau: Tensor) -> Tensor:
    """The uplink powers behind a downlink direction, exact where it is stationary for the sum rate."""
    weights = interference_price(reception.signal, reception.leakage + 1 / tau[:, None])
    return (weights / or_one(weights.sum(-1, keepdim=True))).clamp_min(MIN_LOAD) * tau[:, None]


def unit_beams(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    whitened, inverse, ridge, _ = woodbury(link.gain, noise_weights(link, loads) * active, 1 / loads)
    return unit_columns(whitened @ (inverse * ridge[..., None, :]))


def couple(link: Link, beams: Tensor) -> Coupling:
    powers = abs2(link.gain @ beams)
    own = diagonal(powers)
    leakage = (
        off_diagonal(powers) + torch.diag_embed(link.adc_distortion * own) + link.distortion @ abs2(beams)
    )
    return Coupling((1 - link.adc_distortion) * own, leakage)


def mmse_coupling(link: Link, active: Tensor, loads: Tensor) -> Coupling:
    return couple(link, unit_beams(link, active, loads))


def uplink_interference(coupling: Coupling, loads: Tensor) -> Tensor:
    return 1 + vecmat(loads, coupling.leakage)


def downlink_powers(coupling: Coupling, loads: Tensor) -> Tensor:
    """The power of each beam that gives every user its uplink SINR. They add up to the loads' sum."""
    # Solved for powers/loads, which is well scaled however unequal the loads are.
    system = torch.diag_embed(uplink_interference(coupling, loads)) - coupling.leakage * loads[..., None, :]
    return loads * torch.linalg.solve_ex(system, torch.ones_like(loads)[..., None]).result[..., 0].clamp_min(
        0
    )


def rates_of_antennas(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    """Each user's rate with antenna n on minus that with it off, `[B, N, K]`, at fixed loads.

    This is exact, beams included: flipping one antenna changes the K×K system by rank one.
    """
    weights = noise_weights(link, loads)
    _, inverse, ridge, _ = woodbury(link.gain, weights * active, 1 / loads)
    channels = link.gain.mH
    response = channels @ inverse
    leverage = weights * (response * channels.conj()).real.sum(-1)
    sign = torch.where(active, -1, 1)
    eps = torch.finfo(loads.dtype).eps
    adc_gain = 1 - link.adc_distortion
    error = link.adc_distortion + adc_gain * ridge * diagonal(inverse).real  # 1/(1 + SINR)
    scale = -sign * weights / (1 + sign * leverage).clamp_min(eps)
    change = scale[..., None] * abs2(response) * (adc_gain * ridge / error)[..., None, :]
    return -sign[..., None] * torch.log1p(change.clamp_min(eps - 1)) / LN2


class Uplink(NamedTuple):
    """The two functions that cost O(NK²), so that the fused path can stand in for them."""

    mmse_coupling: Callable[[Link, Tensor, Tensor], Coupling] = mmse_coupling
    rates_of_antennas: Callable[[Link, Tensor, Tensor], Tensor] = rates_of_antennas
