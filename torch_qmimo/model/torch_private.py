"""The one way to torch's private names. A release of torch may drop any of them, and must not break us."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch.autograd import forward_ad


def private(path: str, default: Any = None) -> Any:
    """What a path such as `"torch._C._DisableFuncTorch"` names, or `default` if this torch lacks it."""
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return default


# Whether a `torch.func` transform is running. Where torch cannot say, yes is slower but never wrong.
transforms_active: Callable[[], bool] = private("torch._C._are_functorch_transforms_active", lambda: True)


def forward_ad_active() -> bool:
    """Whether forward-mode differentiation is on. Only then is a tensor's primal another tensor."""
    probe = torch.empty(0, device="cpu")
    return forward_ad.unpack_dual(probe).primal is not probe
