"""Small tensor operations whose gradients stay finite at zero."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.model.torch_private import private

# From this many entries on, a matrix product beats multiplying and summing.
LARGE_MATRIX = 1024
_NO_TRANSFORMS, _NO_DISPATCH = (
    private("torch._C._DisableFuncTorch"),
    private("torch._C._DisableTorchDispatch"),
)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, kept for later calls, since each copy to a GPU would wait for it."""
    traced = torch.compiler.is_compiling() or type(like) is not Tensor or torch.jit.is_tracing()
    if traced or not (_NO_TRANSFORMS and _NO_DISPATCH):
        return like.new_tensor(values)
    return _kept(values, like.dtype, like.device)


@lru_cache
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # It outlives the modes of the call that happens to be the first.
    with torch.inference_mode(False), _NO_TRANSFORMS(), _NO_DISPATCH():
        return torch.tensor(values, dtype=dtype, device=device)


def abs2(z: Tensor) -> Tensor:
    """|z|², without the NaN gradient that `abs` has near zero."""
    if torch.compiler.is_compiling():
        # Inductor generates code for real operations only, and mishandles lazy conjugates.
        return z.real * z.real + z.imag * z.imag
    return (z * z.conj()).real


def or_one(x: Tensor) -> Tensor:
    """`x` where it is positive and 1 elsewhere: a divisor for a numerator that is zero with it."""
    return torch.threshold(x, 0, 1)


def squash(x: Tensor) -> Tensor:
    """Onto (−1, 1), and cheaper than tanh."""
    return x * (x * x + 1).rsqrt()


def root(x: Tensor) -> Tensor:
    """√x, with gradient 0 at 0."""
    return torch.where(x > 0, or_one(x).sqrt(), 0)


def inverse_root(x: Tensor) -> Tensor:
    """1/√x, and 1 at 0. The gradient of `rsqrt` cubes its result, which overflows for faint users."""
    return or_one(x).sqrt().reciprocal()


def band_mean(x: Tensor, keepdim: bool = False, axis: int = -2) -> Tensor:
    """The mean of `[..., S, M]` over its subcarriers, or over those along another `axis`."""
    if x.shape[axis] == 1:
        return x if keepdim else x.squeeze(axis)
    return x.mean(axis, keepdim=keepdim)


def band_sum(x: Tensor) -> Tensor:
    """The sum of `[..., S, M]` over M, as a mean over the band."""
    total = x.sum((-2, -1))
    return total if x.shape[-2] == 1 else total / x.shape[-2]


def row_power(z: Tensor) -> Tensor:
    return torch.view_as_real(z.resolve_conj()).square().sum((-2, -1))


def total_power(z: Tensor) -> Tensor:
    """The squared Frobenius norm of `[..., S, N, K]`, as a mean over the band."""
    total = torch.view_as_real(z.resolve_conj()).square().sum((-4, -3, -2, -1))
    return total if z.shape[-3] == 1 else total / z.shape[-3]


def scale_power(z: Tensor, factor: Tensor) -> Tensor:
    """`[..., S, N, K]` with its power multiplied by a positive `factor [...]`."""
    return z * factor.sqrt()[..., None, None, None]


def unit_norm(z: Tensor) -> Tensor:
    """At a `total_power` of 1. Zero stays zero."""
    return z * inverse_root(total_power(z))[..., None, None, None]


def unit_columns(z: Tensor) -> Tensor:
    return z * inverse_root(abs2(z).sum(-2, keepdim=True))


def diagonal(z: Tensor) -> Tensor:
    return z.diagonal(dim1=-2, dim2=-1)


def off_diagonal(z: Tensor) -> Tensor:
    return z.masked_fill(torch.eye(z.shape[-1], dtype=torch.bool, device=z.device), 0)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return vecmat(vector, matrix.mT)


def vecmat(vector: Tensor, matrix: Tensor) -> Tensor:
    if vector.ndim == matrix.ndim:
        # Several vectors for each matrix go through it together, or it would be copied for each.
        return (vector.movedim(0, -2) @ matrix).movedim(-2, 0)
    if matrix.shape[-2] * matrix.shape[-1] >= LARGE_MATRIX:
        return (vector[..., None, :] @ matrix).squeeze(-2)
    return (vector[..., None] * matrix).sum(-2)


def gaussian_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Circular Gaussian noise of unit variance. It is drawn where the generator lives."""
    device = x.device if generator is None else generator.device
    return torch.randn(x.shape, dtype=x.dtype, device=device, generator=generator).to(x.device)
