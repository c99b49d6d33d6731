"""Inverts a diagonal plus a rank-K matrix through one K×K system. No N×N matrix is ever formed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import noise_cost
from torch_qmimo.model.tensors import diagonal

# The ridge grows by this many roundings of the Gram matrix's diagonal, for each user.
LOADING = 4
# Past this relative effect of the loading on the inverse, single precision is not enough.
MAX_LOADING_EFFECT = 2e-3


class Woodbury(NamedTuple):
    """With a = gainᴴ: (diag(1/weights) + a·diag(1/ridge)·aᴴ)⁻¹·a = whitened·inverse·diag(ridge)."""

    whitened: Tensor  # [B, S, N, K]: diag(weights)·a
    inverse: Tensor  # [B, S, K, K]: (diag(ridge) + aᴴ·whitened)⁻¹
    ridge: Tensor  # [B, S, K], as loaded
    imprecise: Tensor  # [B]


def woodbury(channel: Tensor, weights: Tensor, ridge: Tensor) -> Woodbury:
    whitened = (channel.conj() * weights[..., None, :]).mT
    gram = channel @ whitened
    users = gram.shape[-1]
    # Rounding can leave the Gram matrix of dependent users indefinite. This much loading outweighs it.
    loading = LOADING * users * torch.finfo(gram.dtype).eps * diagonal(gram).real
    ridge = ridge + loading
    factor, failed = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge))
    identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    # What is left to fail is overflow. It must show, not pass as a precoder.
    inverse = torch.where(failed[..., None, None] == 0, half.mH @ half, torch.nan)
    imprecise = loading.detach() * diagonal(inverse.detach()).real > MAX_LOADING_EFFECT
    return Woodbury(whitened, inverse, ridge, imprecise.flatten(1).any(-1))


def noise_weights(link: Link, dual_powers: Tensor, costs: Tensor | None = None) -> Tensor:
    """One over what a unit of power on each antenna costs: its price, or 1, plus the noise that it makes."""
    return 1 / ((1 if costs is None else costs[:, None]) + noise_cost(link, dual_powers))


def mmse_beams(link: Link, dual_powers: Tensor) -> Tensor:
    """(I + diag(noise_cost) + a·diag(loads)·aᴴ)⁻¹·a·diag(loads), for positive `dual_powers [B, S, K]`.

    The dual powers make this Q-RZF, the WMMSE update, or the optimal beams of `MaxEE`.
    """
    whitened, inverse, *_ = woodbury(link.channel, noise_weights(link, dual_powers), 1 / dual_powers)
    return whitened @ inverse


def equal_dual_powers(link: Link, tau: Tensor) -> Tensor:
    """For users that share `tau [B]` equally."""
    return (tau / link.channel.shape[-2])[:, None, None].expand(link.channel.shape[:-1])
