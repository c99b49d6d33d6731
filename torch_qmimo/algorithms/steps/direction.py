"""One generalised power iteration, v ← B_KKT⁻¹·A_KKT·v, in O(NK² + K³) for each subcarrier.

The classical and the unrolled solver both take this step. `docs/layer.md` derives it.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import redo_where, widened
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.products import Probe, Sent, Terms, send, solve_step
from torch_qmimo.algorithms.steps.woodbury import noise_weights
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import (
    LN2,
    Reception,
    interference_price,
    noise_cost,
    spread_by_adcs,
    through_converters,
)
from torch_qmimo.model.tensors import band_mean, band_sum, inverse_root, root
from torch_qmimo.model.trees import map_tensors
from torch_qmimo.model.watts import circuits


class Direction(NamedTuple):
    """A unit-norm precoder, with the products that the direction and the power step both need."""

    v: Tensor  # [B, S, N, K]
    streams: Tensor  # [B, S, K, K]: channel @ v
    radiated: Tensor  # [B, N]: each antenna's share of the power
    columns: Tensor  # [B, S, K]: each stream's
    reception: Reception


def arrival(link: Link, sent: Sent) -> Direction:
    reception = through_converters(link, sent.own, sent.foreign, sent.rows)
    return Direction(sent.v, sent.streams, band_mean(sent.rows), sent.columns, reception)


def transmit(link: Link, v: Tensor) -> Direction:
    """What sending `v` at unit norm gives, under the AQNM."""
    return arrival(link, send(link.channel, v, None, None))


def regularised_start(
    link: Link, dual_powers: Tensor, active: Tensor | None = None, powers: Tensor | None = None
) -> tuple[Sent, Probe]:
    """The MMSE beams for `dual_powers [B, S, K]`, with equal powers or `powers [B, S or 1, K]`."""
    weights = noise_weights(link, dual_powers)
    zeros, ones = torch.zeros_like(weights), torch.ones_like(dual_powers)
    terms = Terms(
        weights if active is None else weights * active[:, None], zeros, 1 / dual_powers, ones, ones, ones
    )
    identity = torch.eye(dual_powers.shape[-1], dtype=link.channel.dtype, device=dual_powers.device).expand(
        *dual_powers.shape, -1
    )
    nothing = link.channel.new_zeros(link.channel.shape).mT
    (v, _), probe = solve_step(link.channel, nothing, identity, terms, False, True)
    assert probe is not None
    scale = inverse_root(probe.columns)
    return send(link.channel, v, None, scale if powers is None else scale * root(powers)), probe


def antenna_penalty(
    link: Link, radiated: Tensor, mu: Tensor, rho: Tensor, own_scale: Tensor | None = None
) -> Tensor:
    """What the smooth antenna count adds to B_KKT's diagonal, `[B, N]`. `own_scale` scales each own part."""
    knee = link.dac_gain * rho[..., None]
    price = (mu * LN2 / torch.log1p(1 / rho))[..., None]
    own = reduce(add, (price * watts / (knee + seen) for watts, seen in circuits(link, radiated)))
    return (own * knee).sum(-1, keepdim=True) + (own if own_scale is None else own * own_scale)


def kkt_terms(
    link: Link,
    reception: Reception,
    tau: Tensor,
    penalty: Tensor | None = None,
    damping: Tensor | None = None,
    user_weights: Tensor | None = None,
    power_costs: Tensor | None = None,
) -> tuple[Terms, Tensor]:
    """For the sum of the rates times `user_weights [B, S or 1, K]`. Also B_KKT's diagonal without `penalty`.

    Much of A_KKT also stands in B_KKT, where it only holds the iterate back. `damping [B]` scales that
    common part, which makes it an inverse step size. Left out, it is the paper's 1. `power_costs [B, N]`
    make some antennas' power count for more of the budget. An average watt must have a price of 1.
    """
    signal, interference = reception
    noise = tau.reciprocal()[:, None, None]
    disturbance = interference + noise
    own_load, prices = (disturbance + signal).reciprocal(), interference_price(signal, disturbance)
    adc_load = link.adc_distortion[:, None] / disturbance
    if user_weights is not None:
        own_load, prices, adc_load = own_load * user_weights, prices * user_weights, adc_load * user_weights
    own_load = spread_by_adcs(link, own_load)
    common = own_load if damping is None else damping[:, None, None] * own_load
    dual_powers = spread_by_adcs(link, prices) + common
    both = torch.stack([dual_powers, common])
    budget = noise if power_costs is None else noise * power_costs[:, None]
    cost, common_cost = noise_cost(link, both) + budget * band_sum(both)[..., None, None]
    weights = (cost if penalty is None else cost + penalty[:, None]).reciprocal()
    adc_load = band_mean(adc_load, keepdim=True)
    return Terms(weights, common_cost * weights, dual_powers.reciprocal(), common, own_load, adc_load), cost


def direction_step(
    link: Link, direction: Direction, terms: Terms, probing: bool = False
) -> tuple[Tensor, Probe | None]:
    """The next direction `[B, S, N, K]`, at any scale."""
    arguments = (link.channel, direction.v, direction.streams, terms, True, probing)
    (v, imprecise), probe = solve_step(*arguments)
    if v.dtype == torch.complex128:
        return v, probe
    # Dependent users at a very high SNR need double precision. Only those samples pay for it.
    return redo_where(imprecise, lambda part, _: _in_double(*part), arguments, (v, probe))


@replaceable
def steady_direction_step(
    link: Link, direction: Direction, terms: Terms, probing: bool
) -> tuple[Tensor, Probe | None]:
    """`direction_step` with every sample in double precision, so that it never waits for the device."""
    return _in_double(link.channel, direction.v, direction.streams, terms, True, probing)


def _in_double(channel: Tensor, *arguments: Any) -> tuple[Tensor, Probe | None]:
    wide: Any = widened((channel, *arguments))
    step, probe = solve_step(*wide)
    return step.v.to(channel.dtype), map_tensors(lambda x: x.to(channel.real.dtype), probe)
