"""Reduces a band to one link for each user, so that the narrowband power control serves it.

Each user's power is first spread over the subcarriers by water-filling. With those shapes held, a user's
mean rate depends on the K total powers only. To first order it is width·log₂(1 + SINR) of a single link
whose interference is the mean over the band, weighted by what each subcarrier loses to it.
"""

import torch
from torch import Tensor

from torch_qmimo.algorithms.steps.uplink import Coupling
from torch_qmimo.model.link import Coding
from torch_qmimo.model.rates import (
    LN2,
    Reception,
    coded_rates,
    coded_slope,
    interference_price,
    sinr_for,
    user_rates,
)
from torch_qmimo.model.tensors import band_mean, matvec, or_one

# The water stands at least this far above a user's best subcarrier, so that an unserved user can come back.
MIN_DEPTH = 1.02
WIDTH_STEPS = 2


def water_filled(quality: Tensor, signal: Tensor, disturbance: Tensor, levels: Tensor) -> Tensor:
    """Powers `[B, S, K]`, up to a factor for each user.

    `signal` is for a unit of power, and `quality` for a unit of cost, harm to others included.
    """
    objective = quality / disturbance
    lowest = MIN_DEPTH / or_one(objective.amax(-2, keepdim=True))
    # A user without a channel has an infinite level, and no objective.
    sinr = (torch.maximum(levels.nan_to_num(posinf=0)[:, None] / LN2, lowest) * objective - 1).clamp_min(0)
    return normalised(sinr * disturbance / or_one(signal))


def normalised(shape: Tensor) -> Tensor:
    return shape / or_one(band_mean(shape, keepdim=True))


def single_links(reception: Reception, interference: Tensor, powers: Tensor, code: Coding | None) -> Coupling:
    """The coupling that has the `coded_rates` and slopes of `reception`, which `powers [B, K]` gave.

    `interference [K, B, S, K]` is the AQNM's for a unit of each stream's power. Real converters scale it.
    """
    disturbance = 1 + reception.interference
    prices = interference_price(reception.signal, disturbance)
    weights = normalised(prices)
    coupled = band_mean(weights * interference).movedim(0, -1)
    actual = band_mean(weights * reception.interference).clamp_min(0)
    coupled = coupled * (actual / or_one(matvec(coupled, powers)))[..., None]

    # Solves width·log(1 + SINR) = rate and width·SINR/(1 + SINR) = slope, from the root for small SINRs.
    rates, fill = user_rates(reception), prices * disturbance
    slope = band_mean(fill)
    width = 1 / or_one(band_mean(normalised(fill) ** 2))
    if code is not None:
        rates, slope, width = (
            coded_rates(code, rates),
            slope * coded_slope(code, rates),
            width * code.efficiency,
        )
    for _ in range(WIDTH_STEPS):
        width = or_one(slope / or_one(-torch.expm1(-LN2 * rates / width)))
    return Coupling(sinr_for(rates / width) * (1 + actual) / powers, coupled, width)
