"""The best way to serve one user from one antenna.

With no floor and little static power this is often the optimum, and descent from a full array tends
to stop short of it, in a local optimum with two or three users. All K·N pairs have a closed form.
"""

import torch
from torch import Tensor

from torch_qmimo.algorithms.score import Score
from torch_qmimo.algorithms.steps.power import MIN_TAU, water_fill
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import LN2, Reception, rate_of, single_antenna_reception
from torch_qmimo.model.tensors import abs2
from torch_qmimo.model.watts import amplifier_draw, switching_power


@torch.no_grad()
def one_antenna_may_win(link: Link, floor: Tensor, rival: Score) -> Tensor:
    """False where `rival` meets a sum floor that is beyond any one antenna."""
    return ~rival.feasible | (rate_of(abs2(link.channel).contiguous().flatten(1).amax(-1)) >= floor)


@torch.no_grad()
def best_single_link(link: Link, rival: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A mask `[B, N, K]` of the best pair, and its τ. A band is judged by its mean gain.

    Each pair takes one Dinkelbach step from the EE `rival`, so a pair that can beat it does.
    """
    # Users come first, so that the link's fields broadcast.
    signal, interference = (part.transpose(0, 1) for part in single_antenna_reception(link))
    weights = torch.ones_like(rival)[:, None] if weights is None else weights.T[..., None]
    price = LN2 * (rival * link.amplifier_power)[:, None] / weights.clamp_min(MIN_TAU)
    tau = water_fill(Reception(signal, interference), price).clamp(MIN_TAU, 1)
    tau = tau.clamp_max(link.limits.allowance())
    watts = (
        link.fixed_power[:, None]
        + switching_power(link, torch.zeros_like(link.dac_gain, dtype=torch.bool))
        + link.amplifier_power[:, None] * amplifier_draw(link, tau)
    )
    efficiency = (weights * rate_of(signal * tau / (1 + interference * tau)) / watts).transpose(0, 1)
    best = efficiency.flatten(1).argmax(-1, keepdim=True)
    mask = torch.arange(efficiency[0].numel(), device=best.device) == best
    return mask.view(efficiency.shape).mT, tau.transpose(0, 1).flatten(1).gather(1, best)[:, 0]
