"""The best way to serve one user from one antenna.

With no floor and little static power this is often the optimum, and descent from a full array tends
to stop short of it, in a local optimum with two or three users. All K·N pairs have a closed form.
"""

import torch
from torch import Tensor

from torch_qmimo.model.link import LN2, Link, Reception
from torch_qmimo.model.tensors import abs2
from torch_qmimo.solvers.power_step import MIN_TAU, water_fill


@torch.no_grad()
def best_single_link(link: Link, rival: Tensor) -> tuple[Tensor, Tensor]:
    """A mask `[B, N, K]` of the best pair, and its τ.

    Each pair takes one Dinkelbach step from the EE `rival`, so a pair that can beat it does.
    """
    power = abs2(link.gain)
    adc_distortion = link.adc_distortion[..., None]
    signal, leakage = (1 - adc_distortion) * power, adc_distortion * power + link.distortion
    amplifier = link.amplifier_power[:, None, None]
    tau = water_fill(Reception(signal, leakage), LN2 * rival[:, None, None] * amplifier).clamp(MIN_TAU, 1)
    watts = link.fixed_power[:, None, None] + link.antenna_power[:, None] + amplifier * tau
    best = (torch.log1p(signal * tau / (1 + leakage * tau)) / watts).flatten(1).argmax(-1, keepdim=True)
    mask = torch.arange(power[0].numel(), device=best.device) == best
    return mask.view(power.shape).mT, tau.flatten(1).gather(1, best)[:, 0]
