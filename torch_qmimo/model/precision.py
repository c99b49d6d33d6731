"""Keeps torch's shortcuts in precision away from the maths here."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


def full_precision(tensor: Tensor) -> AbstractContextManager[Any]:
    """No autocast, since powers span far more than half precision holds, and no TF32."""
    if tensor.is_meta:
        return nullcontext()
    if torch.compiler.is_compiling():
        return torch.autocast(tensor.device.type, enabled=False)
    return exact_products(tensor.device.type)


@contextmanager
def exact_products(device_type: str) -> Iterator[None]:
    """TF32 keeps ten bits of a product, which voids both the Woodbury step's checks and the nulls."""
    backend: Any = torch.backends.cuda.matmul
    rounded = device_type == "cuda" and backend.fp32_precision == "tf32"
    if rounded:
        backend.fp32_precision = "ieee"
    try:
        with torch.autocast(device_type, enabled=False):
            yield
    finally:
        if rounded:
            backend.fp32_precision = "tf32"


def check_device(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "the solvers need complex Cholesky factors and double precision, and Apple's MPS has neither. "
            "Call them on h.cpu(), and move the result back; gradients pass through both moves."
        )
