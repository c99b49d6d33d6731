"""One generalised power iteration, v ← B_KKT⁻¹·A_KKT·v, in O(NK² + K³) for each subcarrier.

The classical and the unrolled solver both take this step. `docs/model.md` derives it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import LN2, Reception, interference_price, noise_cost, receive, spread_by_adcs
from torch_qmimo.model.tensors import band_mean, band_sum, diagonal, row_power, unit_norm
from torch_qmimo.solvers.batching import redo_where, widened
from torch_qmimo.solvers.steps.woodbury import woodbury


class Direction(NamedTuple):
    """A unit-norm precoder, with the products that the direction and the power step both need."""

    v: Tensor  # [B, S, N, K]
    streams: Tensor  # [B, S, K, K]: gain @ v
    radiated: Tensor  # [B, N]: each antenna's share of the power
    reception: Reception


def transmit(link: Link, v: Tensor) -> Direction:
    """What sending `v` gives, under the AQNM."""
    streams, rows = link.gain @ v, row_power(v)
    return Direction(v, streams, band_mean(rows), receive(link, streams, rows))


def antenna_penalty(link: Link, radiated: Tensor, mu: Tensor, rho: Tensor) -> Tensor:
    """What the smooth antenna count adds to the diagonal of B_KKT, `[B, N]`."""
    knee = link.dac_gain * rho[..., None]
    price = (mu * LN2 / torch.log1p(1 / rho))[..., None] * link.antenna_power / (1 + radiated / knee)
    return price.sum(-1, keepdim=True) + price / knee


def direction_step(
    link: Link,
    direction: Direction,
    tau: Tensor,
    penalty: Tensor | None = None,
    damping: Tensor | None = None,
) -> Tensor:
    """The next unit-norm direction `[B, S, N, K]`.

    Much of A_KKT also stands in B_KKT, where it only holds the iterate back. `damping [B]` scales that
    common part, which makes it an inverse step size. Left out, it is the paper's 1.
    """
    arguments = (link, direction, tau, penalty, damping)
    v, imprecise = _step(*arguments)
    if v.dtype == torch.complex128:
        return v
    # Dependent users at a very high SNR need double precision. Only those samples pay for it.
    return redo_where(imprecise, lambda part, old: _step(*widened(part))[0].to(old.dtype), arguments, v)


def _step(
    link: Link, direction: Direction, tau: Tensor, penalty: Tensor | None, damping: Tensor | None
) -> tuple[Tensor, Tensor]:
    v, streams, _, (signal, leakage) = direction
    noise = 1 / tau[:, None, None]
    interference = leakage + noise
    undamped = spread_by_adcs(link, 1 / (interference + signal))
    common = undamped if damping is None else damping[:, None, None] * undamped
    loads = spread_by_adcs(link, interference_price(signal, interference)) + common

    def kkt_diagonal(weights: Tensor) -> Tensor:
        return noise_cost(link, weights) + noise * band_sum(weights)[:, None, None]

    weights = 1 / (kkt_diagonal(loads) if penalty is None else kkt_diagonal(loads) + penalty[:, None])
    whitened, inverse, ridge, imprecise = woodbury(link.gain, weights, 1 / loads)
    # A_KKT·v is a·pull plus a diagonal times v. The first part goes through the inverse of B_KKT
    # analytically, since forming it and subtracting afterwards cancels at high SINR.
    own_pull = diagonal(streams) * undamped
    pull = streams * common[..., None]
    if damping is not None:
        pull = torch.diagonal_scatter(pull, own_pull, dim1=-2, dim2=-1)
    kept = v * (kkt_diagonal(common) * weights)[..., None]
    shared = inverse @ (pull * ridge[..., None] - link.gain @ kept)
    # Sherman–Morrison: in its own block of B_KKT, a user's channel counts only as ADC distortion.
    own_share = band_mean(link.adc_distortion[:, None] / interference, keepdim=True) * ridge
    removed = (1 - own_share) * ridge
    own = (own_pull - diagonal(shared)) * (removed / (own_share + removed * diagonal(inverse).real))
    return unit_norm(kept + whitened @ (shared + inverse * own[..., None, :])), imprecise
