"""Real scalar quantizers, designed for Gaussian inputs, that can stand in for the AQNM."""

import math
from functools import cache

import numpy as np
import torch
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import ndtri
from torch import Tensor

from torch_qmimo.model.converters import Converter
from torch_qmimo.model.settings import Rule, Value, check
from torch_qmimo.model.tensors import or_one, root

MAX_BITS = 16
WHOLE_BITS = Rule(
    f"a whole number from 1 to {MAX_BITS} for a real quantizer (inf for an ideal converter)",
    lambda x: (x == math.inf) | ((x % 1 == 0) & (x <= MAX_BITS)),
)
# The outermost cell is integrated this many deviations past its level; the rest is below rounding.
TAIL = 8.0
NEWTON_STEPS = 8


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _cells(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the positive levels: the cells' edges, their probabilities, and centroid minus level.

    By quadrature, because the closed forms cancel in the narrow cells of many bits.
    """
    edges = np.concatenate([[0], (levels[:-1] + levels[1:]) / 2, levels[-1:] + TAIL])
    nodes, weights = np.polynomial.legendre.leggauss(32)
    half_width = np.diff(edges)[:, None] / 2
    offsets = (edges[:-1] - levels)[:, None] + half_width * (nodes + 1)
    mass = _density(levels[:, None] + offsets) * weights * half_width
    return edges, mass.sum(1), (mass * offsets).sum(1) / mass.sum(1)


@cache
def lloyd_max_levels(bits: int) -> np.ndarray:
    """The positive levels that are the centroids of their own cells.

    Lloyd's iteration needs about 4^bits steps; Newton's method from the high-resolution optimum a few.
    """
    count = 2 ** (bits - 1)
    levels = math.sqrt(3) * ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    for _ in range(NEWTON_STEPS):
        edges, probability, residual = _cells(levels)
        inner, centroids = edges[1:-1], levels + residual
        # How a centroid follows either level beside its upper edge, and beside its lower edge.
        upper = _density(inner) * (inner - centroids[:-1]) / (2 * probability[:-1])
        lower = _density(inner) * (centroids[1:] - inner) / (2 * probability[1:])
        bands = [np.r_[0, -upper], 1 - np.r_[upper, 0] - np.r_[0, lower], np.r_[-lower, 0]]
        levels = levels + solve_banded((1, 1), np.stack(bands), residual)
    return levels


@cache
def uniform_levels(bits: int) -> np.ndarray:
    """The positive mid-rise levels with the step of least squared error."""
    count = 2 ** (bits - 1)
    shape = (np.arange(count) + 0.5) / count

    def slope(full_scale: float) -> float:
        _, probability, residual = _cells(full_scale * shape)
        return (shape * probability * residual).sum()

    return brentq(slope, 1.0, 7.0) * shape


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

    >>> LloydMaxQuantizer(1)(torch.tensor([[0.3 - 2j]]), variance=2.0)
    tensor([[0.7979-0.7979j]])
    """

    def _positive_levels(self, bits: int) -> np.ndarray:
        return lloyd_max_levels(bits)


class UniformQuantizer(ScalarQuantizer):
    """Evenly spaced levels with the best step for a Gaussian input, with 1 to 16 bits, on `[..., M, T]`.

    >>> UniformQuantizer(2)(torch.tensor([[0.3 - 2j]]), variance=2.0)
    tensor([[0.4978-1.4935j]])
    """

    def _positive_levels(self, bits: int) -> np.ndarray:
        return uniform_levels(bits)
