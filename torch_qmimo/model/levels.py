"""The levels of real scalar quantizers, designed for a Gaussian input of unit variance."""

import math
from functools import cache

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import ndtri

# The outermost cell is integrated this many deviations past its level; the rest is below rounding.
TAIL = 8.0
NEWTON_STEPS = 8


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _quadrature(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the positive levels: the cells' edges, and in each cell points less its level, with their mass.

    Needed because the closed forms cancel in the narrow cells of many bits.
    """
    edges = np.concatenate([[0], (levels[:-1] + levels[1:]) / 2, levels[-1:] + TAIL])
    nodes, weights = np.polynomial.legendre.leggauss(32)
    half_width = np.diff(edges)[:, None] / 2
    offsets = (edges[:-1] - levels)[:, None] + half_width * (nodes + 1)
    mass = _density(levels[:, None] + offsets) * weights * half_width
    return edges, offsets, mass


def _cells(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells' edges, their probabilities, and centroid minus level."""
    edges, offsets, mass = _quadrature(levels)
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


LEVELS = {"lloyd-max": lloyd_max_levels, "uniform": uniform_levels}


@cache
def squared_error(quantizer: str, bits: int) -> float:
    """The quantizer's own β. Both designs leave the error orthogonal to the output, so its gain is 1 − β."""
    _, offsets, mass = _quadrature(LEVELS[quantizer](bits))
    return 2 * float((mass * offsets**2).sum())
