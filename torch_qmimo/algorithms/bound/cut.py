"""An inequality that every precoder with the demanded rates obeys. Every bound rests on it alone.

In the terms of `uplink.py`, turn each beam so that Yₖₖ ≥ 0, and let Iₖ = 1 + Σₙ Dₖₙ·aₙ². Take any K×K matrix
Λ with Λₖₖ ≥ 0 and Rₖ = γₖ·Λₖₖ² − Σⱼ≠ₖ |Λₖⱼ|² ≥ 0. The demand and Cauchy–Schwarz, three times, give

    Re Σⱼ Λₖⱼ*·Yₖⱼ  ≥  √(Rₖ·Iₖ)  ≥  wₖ + Σₙ vₖₙ·√Dₖₙ·aₙ      for any v ≥ 0 with wₖ² + Σₙ on vₖₙ² ≤ Rₖ,
    Re Σₖⱼ Λₖⱼ*·Yₖⱼ  ≤  Σₙ ‖(channelᴴ·Λ)[n]‖·aₙ.

Together they are the cut

    Σₙ gainₙ·aₙ ≥ need,      gainₙ = max(0, ‖(channelᴴ·Λ)[n]‖ − Σₖ vₖₙ·√Dₖₙ),      need = Σₖ wₖ.

Since cost·a² ≥ 2·s·gain·a − s²·gain²/cost for any s ≥ 0, every such precoder has

    Σₙ costₙ·aₙ²  ≥  2·s·need − s²·Σₙ on gainₙ²/costₙ,

which is linear in which antennas are on. The dual uplink only proposes Λ and v. At its fixed point the
cut is tight, and elsewhere it is weaker but still true.

A tangent to the least power as a function of z would not do, since distortion makes that function not convex.
One user with a weak antenna and a strong, coarse one needs (γ − b·z₂)/(a·z₁). Here each user's Σ vₖₙ² is
instead bounded over all the sets in question, which makes its distortion a k-support norm.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.tensors import diagonal, off_diagonal, or_one, row_power, vecmat

# Both sides of every difference are moved by this share, towards a lower bound. It is 45,000 roundings.
ROUNDING = 1e-11
UNDERFLOW = 1e-150
LEVEL_STEPS = 4


class Demand(NamedTuple):
    channel: Tensor  # [B, K, N]
    coupling: Tensor  # [B, K, N]: D
    sinr: Tensor  # [B, K]: γ, and 0 for a user with no demand

    def out_of_reach(self, on: Tensor) -> Tensor:
        """Whether the whole budget on these antennas is too little for some user, even alone."""
        return (self.sinr > row_power(self.channel * on[:, None]) * (1 + ROUNDING)).any(-1)


class Cut(NamedTuple):
    need: Tensor  # [B]
    gains: Tensor  # [B, N]

    def least_cost(self, cheapness: Tensor) -> Tensor:
        """The bound on Σ cost·a² at the best s. `cheapness [B, N]` is 1/cost if on, and else 0."""
        worth = (self.gains.square() * cheapness).sum(-1) + UNDERFLOW
        return (self.need.square() / worth * (1 - ROUNDING)).nan_to_num(0, 0)


def water_level(x: Tensor, count: Tensor) -> Tensor:
    """The θ `[..., 1]` at which Σₙ min(1, xₙ/θ) = `count [..., 1]`, from above."""
    level = x.sum(-1, keepdim=True) / or_one(count)
    for _ in range(LEVEL_STEPS):
        full = (x - level).sign().clamp_min(0)
        level = (x - x * full).sum(-1, keepdim=True) / (count - full.sum(-1, keepdim=True)).clamp_min(1)
    return level


def cut_from(
    demand: Demand,
    mixing: Tensor,
    q: Tensor,
    amplitude: Tensor,
    on: Tensor,
    free: tuple[Tensor, Tensor] | None = None,
) -> Cut:
    """From Λ = `mixing` and v = q·√D·`amplitude`, for the precoders that use only the antennas `on [B, N]`.

    With `free`, a mask `[B, N]` and a count `[B]`, they may also use up to so many of those antennas.
    """
    channel, coupling, sinr = demand
    served, root = sinr > 0, coupling.sqrt()
    v = root * amplitude[:, None] * q[..., None]
    spent = (v.square() * on[:, None]).sum(-1)
    if free is not None:
        # For any θ, a sum of m of the v² is at most m·θ² + Σ max(0, v² − θ²). So v rises to θ for nothing.
        mask, count = free[0][:, None].to(v.dtype), free[1][:, None, None]
        level = water_level(v * mask, count)
        v = torch.maximum(v, level * mask)
        spent = spent + ((v.square() - level.square()) * mask).sum(-1) + (count * level.square())[..., 0]
    others = off_diagonal(mixing) * served[..., None]
    spent = (spent + row_power(others)) * (1 + ROUNDING)
    own = torch.maximum(diagonal(mixing).real, (spent / sinr).sqrt()).where(served, 0)
    need = (sinr * own.square() * (1 - ROUNDING) - spent).clamp_min(0).sqrt().sum(-1)
    mixing = others + torch.diag_embed(own)
    rounding = ROUNDING * vecmat(row_power(mixing).sqrt(), channel.real.abs() + channel.imag.abs())
    relief = (v * root * served[..., None]).sum(-2) * (1 - ROUNDING)
    return Cut(need, (row_power(channel.mH @ mixing).sqrt() + rounding - relief).clamp_min(0))
