"""The two operations of a power iteration whose cost grows with N·K."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.woodbury import woodbury
from torch_qmimo.model.tensors import abs2, diagonal, off_diagonal, unit_norm


class Terms(NamedTuple):
    """The diagonal parts of A_KKT and B_KKT: two of `[B, S or 1, N]`, and then `[B, S or 1, K]`."""

    weights: Tensor  # one over B_KKT's diagonal
    diagonal_ratio: Tensor  # A_KKT's diagonal over B_KKT's
    ridge: Tensor  # one over each user's load in B_KKT
    foreign_load: Tensor  # a user's load in A_KKT, in the blocks of other users
    own_load: Tensor  # and in its own
    adc_load: Tensor  # a user's load in its own block of B_KKT


class Step(NamedTuple):
    v: Tensor  # [B, S, N, K], at any scale
    imprecise: Tensor  # [B]


class Probe(NamedTuple):
    """What a step shows about antennas and users."""

    rows: Tensor  # [B, S, N]: the power of the new `v`
    columns: Tensor  # [B, S, K]
    leverage: Tensor  # [B, S, N]: from 0 to 1, how little the other antennas could stand in for this one
    overlap: Tensor  # [B, S, K, K]: from 0 to 1, how much two users need the same direction


class Sent(NamedTuple):
    v: Tensor  # at unit norm
    streams: Tensor  # [B, S, K, K]: channel @ v
    rows: Tensor
    columns: Tensor
    own: Tensor  # [B, S, K]: the power that a user gets from its own stream
    foreign: Tensor  # and from the others


@replaceable
def solve_step(
    channel: Tensor, v: Tensor, streams: Tensor, terms: Terms, own_blocks: bool, probing: bool
) -> tuple[Step, Probe | None]:
    """B_KKT⁻¹·A_KKT·v. Without `own_blocks`, all users share one block of B_KKT."""
    whitened, inverse, ridge, imprecise = woodbury(channel, terms.weights, terms.ridge)
    # A_KKT·v is a·pull plus a diagonal times v. The first part goes through the inverse of B_KKT
    # analytically, since forming it and subtracting afterwards cancels at high SINR.
    own_low_rank = diagonal(streams) * terms.own_load
    low_rank = streams * terms.foreign_load[..., None]
    if terms.own_load is not terms.foreign_load:
        low_rank = torch.diagonal_scatter(low_rank, own_low_rank, dim1=-2, dim2=-1)
    kept = v * terms.diagonal_ratio[..., None]
    shared = inverse @ (low_rank * ridge[..., None] - channel @ kept)
    pivots = diagonal(inverse).real
    if own_blocks:
        # Sherman–Morrison: in its own block of B_KKT, a user's channel counts only as ADC distortion.
        removed = 1 - terms.adc_load * ridge
        own = (own_low_rank - diagonal(shared)) * (removed / (terms.adc_load + removed * pivots))
        shared = shared + inverse * own[..., None, :]
    step = Step(kept + whitened @ shared, imprecise)
    if not probing:
        return step, None
    powers, scale = abs2(step.v), pivots.sqrt().reciprocal()
    leverage = ((whitened @ inverse) * channel.mT).real.sum(-1)
    overlap = off_diagonal(abs2(inverse * (scale[..., None] * scale[..., None, :])))
    return step, Probe(powers.sum(-1), powers.sum(-2), leverage, overlap)


@replaceable
def send(
    channel: Tensor,
    v: Tensor,
    antenna_scale: Tensor | None,
    user_scale: Tensor | None,
    normalising: bool = True,
) -> Sent:
    """Scales the rows by `[B, N]` and the columns by `[B, S, K]`, normalises, and passes the channel."""
    if antenna_scale is not None:
        v = v * antenna_scale[:, None, :, None]
    v = v if user_scale is None else v * user_scale[:, :, None]
    v = unit_norm(v) if normalising else v
    streams, powers = channel @ v, abs2(v)
    received = abs2(streams)
    return Sent(
        v, streams, powers.sum(-1), powers.sum(-2), diagonal(received), off_diagonal(received).sum(-1)
    )
