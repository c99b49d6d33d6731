"""Real scalar quantizers, designed for Gaussian inputs, that can stand in for the AQNM."""

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.converters import Converter
from torch_qmimo.model.levels import lloyd_max_levels, uniform_levels
from torch_qmimo.model.settings import WHOLE_BITS, Value, check
from torch_qmimo.model.tensors import or_one, root


class ScalarQuantizer(Converter):
    """Rounds the real and the imaginary part to the nearest level, scaled to the input's deviation.

    Gradients pass straight through the rounding, and also reach the variance that sets the scale.
    """

    def __init__(self, bits: Value | None = None) -> None:
        super().__init__(bits)
        if self.bits is not None:
            check("bits", self.bits, WHOLE_BITS)

    def _positive_levels(self, bits: int) -> np.ndarray:
        raise NotImplementedError

    def _convert(
        self, x: Tensor, variance: Tensor, bits: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        check("bits", bits, WHOLE_BITS)
        deviation = root(variance / 2)
        unit = x / or_one(deviation)
        rounded = torch.view_as_real(unit.detach()).clone(memory_format=torch.contiguous_format)
        row_bits = bits.detach()[..., 0].expand(x.shape[:-1])
        for resolution in row_bits[row_bits.isfinite()].unique().tolist():
            levels = torch.from_numpy(self._positive_levels(int(resolution))).to(rounded)
            rows = row_bits == resolution
            parts = rounded[rows]
            cells = torch.bucketize(parts.abs(), (levels[:-1] + levels[1:]) / 2)
            rounded[rows] = levels[cells].copysign(parts)
        quantized = deviation * (torch.view_as_complex(rounded) + (unit - unit.detach()))
        return torch.where(bits.isinf(), x, quantized)


class LloydMaxQuantizer(ScalarQuantizer):
    """The quantizer of least squared error for a Gaussian input, with 1 to 16 bits, on `[..., M, T]`.

    It rounds the real and the imaginary part to the nearest level, scaled to the input's deviation. `bits` is
    `[..., M]` for M converters, and `inf` is ideal. Gradients pass straight through the rounding.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> qm.LloydMaxQuantizer(1)(torch.tensor([[0.3 - 2j]]), variance=2.0)
        tensor([[0.7979-0.7979j]])
    """

    def _positive_levels(self, bits: int) -> np.ndarray:
        return lloyd_max_levels(bits)


class UniformQuantizer(ScalarQuantizer):
    """Evenly spaced levels with the best step for a Gaussian input, with 1 to 16 bits, on `[..., M, T]`.

    It rounds the real and the imaginary part to the nearest level, scaled to the input's deviation. `bits` is
    `[..., M]` for M converters, and `inf` is ideal. Gradients pass straight through the rounding.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> qm.UniformQuantizer(2)(torch.tensor([[0.3 - 2j]]), variance=2.0)
        tensor([[0.4978-1.4935j]])
    """

    def _positive_levels(self, bits: int) -> np.ndarray:
        return uniform_levels(bits)


QUANTIZERS = {"lloyd-max": LloydMaxQuantizer, "uniform": UniformQuantizer}
