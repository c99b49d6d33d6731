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
CURVE_PIECES = 96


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


@cache
def error_correlation(quantizer: str, first_bits: int, second_bits: int) -> np.ndarray:
    """How two quantizers' errors correlate when their unit-variance inputs correlate by ρ ≥ 0.

    By Price's theorem, the outputs' correlation grows with ρ by the joint density at each pair of
    thresholds, times the two steps there. For one bit that gives the arcsine law. The curve has a
    square-root edge at ρ = 1 and is smooth in x = (1 − ρ)^¼, so the result is a cubic on each of
    `CURVE_PIECES` equal pieces of x: `[4, CURVE_PIECES]`, the constant first.
    """
    (edges, steps), (other_edges, other_steps) = (_staircase(quantizer, x) for x in (first_bits, second_bits))
    gain = (1 - squared_error(quantizer, first_bits)) * (1 - squared_error(quantizer, second_bits))
    # Both staircases are odd, so the first's positive half stands for its negative half too.
    edges, steps = edges[edges >= 0], (steps * (1 + (edges > 0)))[edges >= 0]
    distance, product = np.subtract.outer(edges, other_edges) ** 2 / 2, np.outer(edges, other_edges)

    def slope(x: float) -> float:
        gap = x**4
        exponent = np.maximum(-(distance / gap + product) / (2 - gap), -100)
        density = steps @ np.exp(exponent) @ other_steps / (2 * math.pi * x**2 * math.sqrt(2 - gap))
        return -4 * x**3 * (density - gain) / CURVE_PIECES

    nodes, weights = np.polynomial.legendre.leggauss(3)
    inner = (np.arange(CURVE_PIECES)[:, None] + (nodes + 1) / 2) / CURVE_PIECES
    rise = np.vectorize(slope)(inner) @ weights / 2
    slopes = np.r_[0, np.vectorize(slope)(np.arange(1, CURVE_PIECES + 1) / CURVE_PIECES)]
    left, right = slopes[:-1], slopes[1:]
    return np.stack(
        [-np.cumsum(rise[::-1])[::-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )


def _staircase(quantizer: str, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """All thresholds, and the output's step at each."""
    positive = LEVELS[quantizer](bits)
    levels = np.r_[-positive[::-1], positive]
    return (levels[:-1] + levels[1:]) / 2, np.diff(levels)
