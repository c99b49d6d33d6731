"""The greedy order of the users, which both the search and the layer choose their users from.

It looks only at how much of each user's channel the other users leave free. That comes from the Gram
matrix `[B, S, K, K]`: the users' inner products over their noise, plus the identity.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import carried_rates, noise_coupling, rate_of
from torch_qmimo.model.tensors import abs2, diagonal, row_power


class NestedSets(NamedTuple):
    """The first 1, 2, ... M users of the order."""

    users: Tensor  # [M, B, S or 1, K], as masks. Every set also has the users with a floor.
    sinr: Tensor  # [M, B, S, K]: of those users under MMSE beams, before their ADCs; 0 for the others


def gram_matrix(link: Link, tau: Tensor, share: Tensor) -> Tensor:
    """When `tau [B]` is radiated, and each user gets `share [B]` of what the full array could give it."""
    noise = 1 / tau[:, None, None] + noise_coupling(link).mean(-1)
    channel = link.channel * (share[:, None, None] / noise).sqrt()[..., None]
    return channel @ channel.mH + torch.eye(channel.shape[-2], dtype=channel.dtype, device=channel.device)


def rate_behind_adc(snr: Tensor, adc_distortion: Tensor) -> Tensor:
    snr = snr.clamp_min(0)
    return rate_of((1 - adc_distortion) * snr / (1 + adc_distortion * snr))


def rates_alone(link: Link) -> Tensor:
    """More than each user could get with the whole array and budget to itself, `[B, K]`."""
    return carried_rates(link.code, rate_behind_adc(row_power(link.channel).amax(1), link.adc_distortion))


def required_users(problem: Problem) -> Tensor:
    floors = problem.goal.min_user_rate
    return torch.zeros_like(problem.link.adc_distortion, dtype=torch.bool) if floors is None else floors > 0


def weights_of(problem: Problem) -> Tensor:
    weights = problem.goal.user_weights
    return torch.ones_like(problem.link.adc_distortion) if weights is None else weights


def nested_sets(problem: Problem, gram: Tensor, rank: int = 0, by_subcarrier: bool = False) -> NestedSets:
    """The user of this `rank`, then also the one with the most left after projecting that one out, and so on.

    Each subcarrier may have an order of its own. The steps are those of Gauss–Jordan elimination, so they
    also give the diagonal of each set's inverse Gram matrix. One over that is a user's 1 + SINR.
    """
    fields = (required_users(problem), weights_of(problem), problem.link.adc_distortion)
    required, weights, beta = (x[:, None] for x in fields)
    numbers = torch.arange(required.shape[-1], device=required.device)
    chosen, inverse, steps = torch.zeros_like(required), torch.zeros_like(diagonal(gram).real), []
    for size in range(min(problem.link.channel.shape[-2:])):
        value = weights * rate_behind_adc(diagonal(gram).real - 1, beta)
        value = value if by_subcarrier else value.mean(1, keepdim=True)
        value = value.masked_fill(required, torch.inf).masked_fill(chosen, -torch.inf)
        if rank and not size:
            user = value.argsort(descending=True, stable=True)[..., rank, None]
        else:
            user = value.argmax(-1, keepdim=True)
        column, new = gram.take_along_dim(user[..., None], 3)[..., 0], numbers == user
        pivot = column.take_along_dim(user, 2).real.clamp_min(1)
        chosen, inverse = chosen | new, torch.where(new, 1 / pivot, inverse + abs2(column) / pivot)
        steps.append((chosen, inverse))
        column = column - new.to(pivot.dtype)
        gram = gram - (column / pivot)[..., None] * column.conj()[..., None, :]
    sets, inverses = map(torch.stack, zip(*steps, strict=True))
    return NestedSets(sets | required, (1 / inverses - 1).clamp_min(0).where(sets, 0))
