"""The dual uplink, in which a precoder on a set of antennas is just one power for each user and subcarrier.

Let the users send with powers `dual_powers`, and receive them with MMSE beams. The same beams give the
same SINRs in the downlink for the same total power, converters included, and no precoder does better.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.woodbury import Woodbury, noise_weights, woodbury
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import (
    LN2,
    Reception,
    interference_price,
    rate_of,
    receive_by_stream,
    spread_by_adcs,
)
from torch_qmimo.model.tensors import (
    band_mean,
    band_sum,
    diagonal,
    inverse_root,
    or_one,
    row_power,
    unit_columns,
    vecmat,
)

# An unserved user keeps this share of the total dual power, so that it has a beam to come back with.
MIN_DUAL_POWER = 1e-12


class Coupling(NamedTuple):
    """What a unit of power on each unit-norm beam delivers."""

    signal: Tensor  # [B, K]: to its own user
    interference: Tensor  # [B, K, K]: [j, k] is the interference at user j from beam k
    width: Tensor | None = None  # [B, K]: a user's rate is this times log₂(1 + SINR); None is 1


def dual_powers_of(reception: Reception, tau: Tensor, weights: Tensor | None = None) -> Tensor:
    """The uplink powers behind a downlink direction, exact where it is stationary for the sum rate."""
    tau = tau[:, None, None]
    prices = interference_price(reception.signal, reception.interference + 1 / tau)
    prices = prices if weights is None else prices * weights[:, None]
    return (prices / or_one(band_sum(prices))[:, None, None]).clamp_min(MIN_DUAL_POWER) * tau


class Receivers(NamedTuple):
    solved: Woodbury
    weights: Tensor  # [B, S or 1, N], of the antennas that are off as well
    useful: Tensor  # [B, S, K]: the ridge, times the share of a load that is signal
    error: Tensor  # [B, S, K]: 1/(1 + SINR)


def mmse_receivers(link: Link, active: Tensor, dual_powers: Tensor, prices: Tensor | None) -> Receivers:
    spread, beta = spread_by_adcs(link, dual_powers), link.adc_distortion[:, None]
    weights = noise_weights(link, spread, prices)
    solved = woodbury(link.channel, weights * active[:, None], 1 / spread)
    useful = (1 - beta) * dual_powers / spread * solved.ridge
    error = beta * band_mean(dual_powers, keepdim=True) / spread + useful * diagonal(solved.inverse).real
    return Receivers(solved, weights, useful, error)


def unit_beams(link: Link, active: Tensor, dual_powers: Tensor) -> Tensor:
    whitened, inverse, ridge, _ = mmse_receivers(link, active, dual_powers, None).solved
    return unit_columns(whitened @ (inverse * ridge[..., None, :]))


def beams_at_costs(
    link: Link, active: Tensor, dual_powers: Tensor, prices: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """MMSE beams when a unit of power on each antenna costs `prices [B, N]`.

    Also returns, `[B, S, K]`, each one's signal at unit norm, and the uplink SINR for a unit of dual power.
    """
    receivers = mmse_receivers(link, active, dual_powers, prices)
    whitened, inverse, ridge, _ = receivers.solved
    # As rows, like the channel's, which is several times quicker.
    beams = (inverse * ridge[..., None, :]).mT @ whitened.mT
    own = (link.channel * beams).sum(-1).real.clamp_min(0)
    adc_gain, length = 1 - link.adc_distortion[:, None], inverse_root(row_power(beams))
    return (beams * length[..., None]).mT, adc_gain * (own * length) ** 2, adc_gain * own / receivers.error


def couple(link: Link, beams: Tensor) -> Coupling:
    signal, interference = receive_by_stream(link, beams)
    return Coupling(signal.sum(0)[:, 0], interference[:, :, 0].movedim(0, -1))


@replaceable
def mmse_coupling(link: Link, active: Tensor, dual_powers: Tensor) -> Coupling:
    """For a narrow band, and `dual_powers [B, K]`."""
    return couple(link, unit_beams(link, active, dual_powers[:, None]))


def uplink_interference(coupling: Coupling, dual_powers: Tensor) -> Tensor:
    return 1 + vecmat(dual_powers, coupling.interference)


def uplink_rates(coupling: Coupling, dual_powers: Tensor) -> Tensor:
    rates = rate_of(dual_powers * coupling.signal / uplink_interference(coupling, dual_powers))
    return rates if coupling.width is None else coupling.width * rates


def downlink_powers(coupling: Coupling, dual_powers: Tensor) -> Tensor:
    """The power of each beam that gives every user its uplink SINR. They add up to the dual powers' sum."""
    # Solved for powers/loads, which is well scaled however unequal the dual powers are.
    system = (
        torch.diag_embed(uplink_interference(coupling, dual_powers))
        - coupling.interference * dual_powers[..., None, :]
    )
    ratio = torch.linalg.solve_ex(system, torch.ones_like(dual_powers)[..., None]).result[..., 0]
    return dual_powers * ratio.clamp_min(0)


def power_per_rate(coupling: Coupling, dual_powers: Tensor, powers: Tensor) -> Tensor:
    """The power that one more bit/s/Hz for each user would take, `[B, K]`; infinite without a channel.

    By duality, the downlink `powers` are the prices of the users' SINRs.
    """
    disturbance, signal = uplink_interference(coupling, dual_powers), coupling.signal * dual_powers
    price = interference_price(signal, disturbance)
    return torch.where(
        price > 0,
        LN2 * powers / or_one(price if coupling.width is None else price * coupling.width),
        torch.inf,
    )
