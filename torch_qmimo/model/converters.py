"""Converters as layers on samples, and the additive quantization noise model (AQNM)."""

import torch
from torch import Tensor

from torch_qmimo.model.distortion import SPLINE, distortion_factor
from torch_qmimo.model.inputs import as_matrices
from torch_qmimo.model.settings import (
    BITS,
    NOT_NEGATIVE,
    Setting,
    SettingsModule,
    Value,
    as_setting,
    batch_shape,
    like,
)
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import abs2, gaussian_like, root


class Converter(SettingsModule):
    """A bank of converters on complex samples `[..., M, T]`: M converters, T samples each.

    `bits` is `[..., M]`. Leave it out to give it in the call, as `QuantizedChannel` does from its system.
    """

    bits: Setting | None

    def __init__(self, bits: Value | None = None) -> None:
        super().__init__()
        self.store("bits", bits, BITS)

    def forward(
        self,
        x: Tensor,
        variance: Value | None = None,
        *,
        bits: Value | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Converts `x [..., M, T]`. `variance [..., M]` is E|x|², and by default the mean over T."""
        x = as_matrices("x", x, "converters, samples")
        bits = self.bits if bits is None else bits
        if bits is None:
            raise ValueError(f"{type(self).__name__} needs bits, in its constructor or in the call")
        bits = as_setting("bits", bits, BITS)
        variance = abs2(x).mean(-1) if variance is None else as_setting("variance", variance, NOT_NEGATIVE)
        count = x.shape[-2]
        batch = batch_shape(x.shape[:-2], {"bits": (bits, count), "variance": (variance, count)})
        x = x.expand(*batch, *x.shape[-2:])
        return self._convert(x, like(variance, x)[..., None], like(bits, x)[..., None], generator)

    def _convert(
        self, x: Tensor, variance: Tensor, bits: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """`variance` and `bits` broadcast against `x`."""
        raise NotImplementedError


class AQNM(Converter):
    """α·x plus independent Gaussian noise of variance α·β·E|x|², with α = 1 − β.

    The noise is a unit draw times its deviation, so gradients reach `x`, its variance and the bits.
    """

    _system_field: str

    def __init__(self, bits: Value | System | None = None) -> None:
        super().__init__(getattr(bits, self._system_field) if isinstance(bits, System) else bits)
        self.spline = bits.spline if isinstance(bits, System) else SPLINE

    def _convert(
        self, x: Tensor, variance: Tensor, bits: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return add_quantization_noise(x, variance, distortion_factor(bits, self.spline), generator)


def add_quantization_noise(
    x: Tensor, variance: Tensor, distortion: Tensor, generator: torch.Generator | None
) -> Tensor:
    gain = 1 - distortion
    return gain * x + root(gain * distortion) * root(variance) * gaussian_like(x, generator)


class AQNMDAC(AQNM):
    """The base station's DACs under the additive quantization noise model, on samples `[..., N, T]`.

    x becomes α·x plus independent Gaussian noise of variance α·β·E|x|², where β is the distortion of that
    many bits and α = 1 − β. Gradients reach `x`, its variance and the bits.

    Args:
        bits: `[..., N]`, or a `System` for its `dac_bits`. Without it, the call needs `bits`.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> x = torch.ones(1, 100_000, dtype=torch.complex64)
        >>> sent = qm.AQNMDAC(1)(x, generator=torch.Generator().manual_seed(0))
        >>> round(sent.real.mean().item(), 1)  # α of one bit is 2/π
        0.6
    """

    _system_field = "dac_bits"


class AQNMADC(AQNM):
    """The users' ADCs under the additive quantization noise model, on samples `[..., K, T]`.

    x becomes α·x plus independent Gaussian noise of variance α·β·E|x|², where β is the distortion of that
    many bits and α = 1 − β. Gradients reach `x`, its variance and the bits.

    Args:
        bits: `[..., K]`, or a `System` for its `adc_bits`. Without it, the call needs `bits`.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> y = torch.ones(2, 100, dtype=torch.complex64)
        >>> (qm.AQNMADC([3, torch.inf])(y) == y).all(-1)
        tensor([False,  True])
    """

    _system_field = "adc_bits"
