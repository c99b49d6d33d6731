"""One generalised power iteration, v ← B_KKT⁻¹·A_KKT·v, in O(NK² + K³).

The classical and the unrolled solver both take this step. `docs/model.md` derives it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import LN2, Link, Reception, interference_price, receive, row_power
from torch_qmimo.model.settings import can_read
from torch_qmimo.model.tensors import diagonal, unit_norm, vecmat
from torch_qmimo.solvers.batching import put, take, widened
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


def direction_step(
    link: Link,
    direction: Direction,
    tau: Tensor,
    penalty: Tensor | None = None,
    damping: Tensor | None = None,
) -> Tensor:
    """The next unit-norm direction `[B, N, K]`.

    Much of A_KKT also stands in B_KKT, where it only holds the iterate back. `damping [B]` scales that
    common part, which makes it an inverse step size. Left out, it is the paper's 1.
    """
    penalty = torch.zeros_like(tau)[:, None] if penalty is None else penalty
    damping = torch.ones_like(tau) if damping is None else damping
    arguments = (link, direction, tau, penalty, damping)
    v, imprecise = _step(*arguments)
    # Dependent users at a very high SNR need double precision. Only those samples pay for it.
    if v.dtype == torch.complex64 and can_read(v) and imprecise.any():
        index = imprecise.nonzero()[:, 0]
        v = put(v, index, _step(*widened(take(arguments, index)))[0].to(v.dtype))
    return v


def _step(
    link: Link, direction: Direction, tau: Tensor, penalty: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    v, streams, _, (signal, leakage) = direction
    noise = 1 / tau[..., None]
    interference = leakage + noise
    total = interference + signal
    common = damping[..., None] / total
    loads = interference_price(signal, interference) + common

    def kkt_diagonal(weights: Tensor) -> Tensor:
        return vecmat(weights, link.distortion) + noise * weights.sum(-1, keepdim=True)

    weights = 1 / (kkt_diagonal(loads) + penalty)
    whitened, inverse, ridge, imprecise = woodbury(link.gain, weights, 1 / loads)
    # A_KKT·v is a·pull plus a diagonal times v. The first part goes through the inverse of B_KKT
    # analytically, since forming it and subtracting afterwards cancels at high SINR.
    own_pull = diagonal(streams) / total
    pull = torch.diagonal_scatter(streams * common[..., None], own_pull, dim1=-2, dim2=-1)
    kept = v * (kkt_diagonal(common) * weights)[..., None]
    shared = inverse @ (pull * ridge[..., None] - link.gain @ kept)
    # Sherman–Morrison: in its own block of B_KKT, a user's channel counts only as ADC distortion.
    own_share = link.adc_distortion * ridge / interference
    removed = (1 - own_share) * ridge
    own = (own_pull - diagonal(shared)) * (removed / (own_share + removed * diagonal(inverse).real))
    return unit_norm(kept + whitened @ (shared + inverse * own[..., None, :])), imprecise
