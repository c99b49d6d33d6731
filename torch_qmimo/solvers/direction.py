"""One generalised power iteration, v ← B_KKT⁻¹·A_KKT·v, in O(NK² + K³).

The classical and the unrolled solver both take this step. `docs/model.md` derives it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import LN2, Link, Reception, receive, row_power
from torch_qmimo.model.tensors import diagonal, unit_norm, vecmat
from torch_qmimo.solvers.woodbury import woodbury


class Direction(NamedTuple):
    """A unit-norm precoder, with the products that the direction and the power step both need."""

    v: Tensor  # [B, N, K]
    streams: Tensor  # [B, K, K]: gain @ v
    rows: Tensor  # [B, N]: the power on each antenna
    reception: Reception


def observe(link: Link, v: Tensor) -> Direction:
    streams, rows = link.gain @ v, row_power(v)
    return Direction(v, streams, rows, receive(link, streams, rows))


def antenna_penalty(link: Link, rows: Tensor, mu: Tensor, rho: Tensor) -> Tensor:
    """What the smooth antenna count adds to the diagonal of B_KKT, `[B, N]`."""
    knee = link.dac_gain * rho[..., None]
    price = (mu * LN2 / torch.log1p(1 / rho))[..., None] * link.antenna_power / (1 + rows / knee)
    return price.sum(-1, keepdim=True) + price / knee


def direction_step(link: Link, direction: Direction, tau: Tensor, penalty: Tensor | float = 0.0) -> Tensor:
    """The next unit-norm direction `[B, N, K]`."""
    v, streams, _, (signal, leakage) = direction
    noise = 1 / tau[..., None]
    interference = leakage + noise
    total = interference + signal

    def kkt_diagonal(powers: Tensor) -> Tensor:
        return vecmat(1 / powers, link.distortion) + (noise / powers).sum(-1, keepdim=True)

    weights = 1 / (kkt_diagonal(interference) + penalty)
    whitened, inverse, ridge = woodbury(link.gain, weights, interference)
    # The part of B_KKT that all users share. The rank-K part of A_KKT·v goes through its inverse
    # analytically, since forming that part first and subtracting cancels at high SINR.
    kept = v * (kkt_diagonal(total) * weights)[..., None]
    shared = inverse @ (streams * (ridge / total)[..., None] - link.gain @ kept)
    # Sherman–Morrison: in its own block, a user's channel counts only as ADC distortion.
    own_share = link.adc_distortion * ridge / interference
    removed = (1 - own_share) * ridge
    response = diagonal(streams) / total - diagonal(shared)
    own = response * (removed / (own_share + removed * diagonal(inverse).real))
    return unit_norm(kept + whitened @ (shared + inverse * own[..., None, :]))
