"""The dual uplink, in which a precoder on a set of antennas is just one power for each user and subcarrier.

Let the users send with powers `loads`, and receive them with MMSE beams. The same beams give the
same SINRs in the downlink for the same total power, converters included, and no precoder does better.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import Reception, interference_price, rate_of, receive_by_stream, spread_by_adcs
from torch_qmimo.model.tensors import abs2, band_mean, band_sum, diagonal, or_one, unit_columns, vecmat
from torch_qmimo.solvers.steps.woodbury import noise_weights, woodbury

# An unserved user keeps this share of the total load, so that it has a beam to come back with.
MIN_LOAD = 1e-12


class Coupling(NamedTuple):
    """What a unit of power on each unit-norm beam delivers."""

    signal: Tensor  # [B, K]: to its own user
    leakage: Tensor  # [B, K, K]: [j, k] is the interference at user j from beam k


def dual_loads(reception: Reception, tau: Tensor) -> Tensor:
    """The uplink powers behind a downlink direction, exact where it is stationary for the sum rate."""
    tau = tau[:, None, None]
    prices = interference_price(reception.signal, reception.leakage + 1 / tau)
    return (prices / or_one(band_sum(prices))[:, None, None]).clamp_min(MIN_LOAD) * tau


def unit_beams(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    whitened, inverse, ridge, _ = woodbury(link.gain, noise_weights(link, loads) * active[:, None], 1 / loads)
    return unit_columns(whitened @ (inverse * ridge[..., None, :]))


def couple(link: Link, beams: Tensor) -> Coupling:
    signal, leakage = receive_by_stream(link, beams)
    return Coupling(signal.sum(0)[:, 0], leakage[:, :, 0].movedim(0, -1))


def mmse_coupling(link: Link, active: Tensor, loads: Tensor) -> Coupling:
    return couple(link, unit_beams(link, active, loads[:, None]))


def uplink_interference(coupling: Coupling, loads: Tensor) -> Tensor:
    return 1 + vecmat(loads, coupling.leakage)


def downlink_powers(coupling: Coupling, loads: Tensor) -> Tensor:
    """The power of each beam that gives every user its uplink SINR. They add up to the loads' sum."""
    # Solved for powers/loads, which is well scaled however unequal the loads are.
    system = torch.diag_embed(uplink_interference(coupling, loads)) - coupling.leakage * loads[..., None, :]
    ratio = torch.linalg.solve_ex(system, torch.ones_like(loads)[..., None]).result[..., 0]
    return loads * ratio.clamp_min(0)


def rates_of_antennas(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    """Each user's rate with antenna n on minus that with it off, `[B, N, K]`, at fixed `loads [B, S, K]`.

    This is exact, beams included: flipping one antenna changes each K×K system by rank one.
    """
    spread = spread_by_adcs(link, loads)
    weights, active = noise_weights(link, spread), active[:, None]
    _, inverse, ridge, _ = woodbury(link.gain, weights * active, 1 / spread)
    channels = link.gain.mH
    response = channels @ inverse
    leverage = weights * (response * channels.conj()).real.sum(-1)
    sign = torch.where(active, -1, 1)
    eps = torch.finfo(loads.dtype).eps
    beta = link.adc_distortion[:, None]
    useful = (1 - beta) * loads / spread * ridge
    error = beta * band_mean(loads, keepdim=True) / spread + useful * diagonal(inverse).real  # 1/(1 + SINR)
    scale = -sign * weights / (1 + sign * leverage).clamp_min(eps)
    change = scale[..., None] * abs2(response) * (useful / error)[..., None, :]
    return (-sign[..., None] * rate_of(change.clamp_min(eps - 1))).mean(1)


class Uplink(NamedTuple):
    """The two functions that cost O(NK²), so that the fused path can stand in for them."""

    mmse_coupling: Callable[[Link, Tensor, Tensor], Coupling] = mmse_coupling
    rates_of_antennas: Callable[[Link, Tensor, Tensor], Tensor] = rates_of_antennas
