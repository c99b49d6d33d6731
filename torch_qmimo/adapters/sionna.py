"""Sionna's OFDM channels, resource grids and precoding matrices. Gradients pass through all of these."""

import torch
from torch import Tensor


def from_sionna(h: Tensor) -> Tensor:
    """`[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]` as `[batch, symbol, subcarrier, K, N]`.

    Each receive antenna is a user: K = rx · rx_ant, in the order of Sionna's streams.
    """
    if h.ndim != 7:
        raise ValueError(
            f"h must be [batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier], got {list(h.shape)}"
        )
    if h.shape[3] != 1:
        raise ValueError(
            f"h has {h.shape[3]} transmitters; choose one with h[:, :, :, [i]], "
            "or join them into one array with h.flatten(3, 4).unsqueeze(3)"
        )
    return h[:, :, :, 0].flatten(1, 2).permute(0, 3, 4, 1, 2)


def to_sionna(w: Tensor, max_power: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
    """Splits `w [..., N, K]` into unit-norm columns, as Sionna's precoders have, and watts `[..., K]`.

    The column of a user who gets no power stays zero.
    """
    share = (w.real.square() + w.imag.square()).sum(-2)
    directions = w * torch.where(share > 0, share, 1).rsqrt()[..., None, :]
    return directions, share * _like(max_power, w)[..., None]


def precode_sionna(symbols: Tensor, w: Tensor, max_power: float | Tensor = 1.0) -> Tensor:
    """Precodes a grid `[batch, 1, K, symbol, subcarrier]` with `w [batch, symbol, subcarrier, N, K]`.

    Returns √max_power · w s, the input of the DACs, as `[batch, 1, N, symbol, subcarrier]`. The batch
    axes of `w` may have length 1, so that one precoder serves many symbols or subcarriers.
    """
    if symbols.ndim != 5 or w.ndim != 5 or symbols.shape[1:3] != (1, w.shape[-1]):
        raise ValueError(
            "symbols must be [batch, 1, K, symbol, subcarrier] and w [batch, symbol, subcarrier, N, K], "
            f"got {list(symbols.shape)} and {list(w.shape)}"
        )
    scaled = w * _like(max_power, w).sqrt()[..., None, None]
    x = scaled.to(symbols.dtype) @ symbols.permute(0, 3, 4, 2, 1)
    return x.permute(0, 4, 3, 1, 2)


def _like(max_power: float | Tensor, w: Tensor) -> Tensor:
    power = torch.as_tensor(max_power, dtype=w.real.dtype, device=w.device)
    if not (power > 0).all():
        raise ValueError(f"max_power must be positive, in watts; got {power.min().item():g}")
    return power
