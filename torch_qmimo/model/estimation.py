"""The true channel behind an estimate."""

import torch
from torch import Tensor

from torch_qmimo.model.settings import like
from torch_qmimo.model.system import System, system_batch
from torch_qmimo.model.tensors import gaussian_like, root


def draw_true_channel(system: System, h: Tensor, generator: torch.Generator | None) -> Tensor:
    """`h` plus one draw of the system's `channel_error`, or `h` itself if it has none."""
    if system.channel_error is None:
        return h
    batch, users = system_batch(system, h), h.shape[-2]
    deviation = root(like(system.channel_error, h)).expand(*batch, users)[..., None]
    h = h.expand(*batch, *h.shape[-3 if system.wideband else -2 :])
    return h + (deviation[..., None, :, :] if system.wideband else deviation) * gaussian_like(h, generator)
