import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torch_qmimo as qm
from torch_qmimo.model.levels import lloyd_max_levels, uniform_levels
from torch_qmimo.model.quantizers import LloydMaxQuantizer, UniformQuantizer

QUANTIZERS = [LloydMaxQuantizer, UniformQuantizer]


def gaussian(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def cells(levels):
    """Each positive cell's probability and first moment, in closed form."""
    edges = np.r_[0, (levels[:-1] + levels[1:]) / 2, np.inf]
    return -np.diff(norm.sf(edges)), -np.diff(norm.pdf(edges))


def distortion(levels):
    probability, moment = cells(levels)
    return 1 + 2 * math.fsum(probability * levels**2 - 2 * levels * moment)


def test_lloyd_max_distortions():
    measured = [distortion(lloyd_max_levels(bits)) for bits in range(1, 6)]
    assert measured == pytest.approx([0.363380, 0.117482, 0.034548, 0.009501, 0.002505], abs=5e-7)


@pytest.mark.parametrize("bits", range(1, 17))
def test_lloyd_max_levels_are_their_cells_centroids(bits):
    levels = lloyd_max_levels(bits)
    probability, moment = cells(levels)
    assert len(levels) == 2 ** (bits - 1)
    np.testing.assert_allclose(levels, moment / probability, rtol=0, atol=1e-10)


def test_sixteen_bits_reach_the_high_resolution_law():
    assert distortion(lloyd_max_levels(16)) == pytest.approx(math.pi * 3**0.5 / 2 * 4.0**-16, rel=1e-3)


def test_uniform_steps_are_the_classical_ones():
    steps = [2 * uniform_levels(bits)[0] for bits in range(1, 6)]
    assert steps == pytest.approx([1.596, 0.9957, 0.5860, 0.3352, 0.1881], rel=3e-4)


@pytest.mark.parametrize("bits", [3, 8, 16])
def test_no_other_uniform_step_is_better(bits):
    levels = uniform_levels(bits)
    assert distortion(lloyd_max_levels(bits)) < distortion(levels)
    assert distortion(levels) < min(distortion(0.98 * levels), distortion(1.02 * levels))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("quantizer", "levels"), [(LloydMaxQuantizer, lloyd_max_levels), (UniformQuantizer, uniform_levels)]
)
def test_each_row_has_its_own_bits_and_scale(quantizer, levels, dtype):
    bits = [1, 2, 3, 5]
    x = gaussian(4, 200_000, dtype=dtype) * torch.tensor([[1e-7], [1.0], [30.0], [1e-3]])
    y = quantizer(bits)(x)
    assert y.dtype == dtype
    assert [len(row.real.unique()) for row in y] == [2**b for b in bits]
    error = (y - x).abs().square().mean(-1) / x.abs().square().mean(-1)
    assert error.tolist() == pytest.approx([distortion(levels(b)) for b in bits], rel=0.03)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_ideal_rows_pass_and_silent_rows_stay_silent(quantizer):
    x = gaussian(2, 2, 50) * torch.tensor([[1.0], [0.0]])
    x.requires_grad_()
    y = quantizer()(x, bits=torch.tensor([[math.inf, 3], [2, 1]]))
    assert torch.equal(y[0, 0], x[0, 0])
    assert not y[:, 1].any()
    assert torch.autograd.grad(y.real.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_gradient_passes_straight_through(quantizer):
    x, upstream = gaussian(2, 3, 20)
    x.requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(quantizer(2)(x, 1.0), x, upstream)[0], upstream)


def test_gradient_knows_that_the_error_grows_with_the_signal():
    scale = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    x = scale * gaussian(1, 500)
    error = (LloydMaxQuantizer(2)(x) - x).abs().square().mean()
    torch.testing.assert_close(torch.autograd.grad(error, scale)[0], 2 * error / scale)


@pytest.mark.parametrize("bits", [0, 2.5, 17, [3, 20], math.nan])
def test_unbuildable_bits_are_refused(bits):
    with pytest.raises(ValueError, match="bits must be"):
        LloydMaxQuantizer(bits)
    with pytest.raises(ValueError, match="bits must be"):
        UniformQuantizer()(gaussian(2, 4), bits=bits)


def test_one_bit_dacs_in_the_channel_follow_the_arcsine_law():
    h, w = gaussian(2, 4), gaussian(4, 2) / 3
    system = qm.System(1, math.inf, noise_power=1e-12)
    y = qm.QuantizedChannel(system, dac=LloydMaxQuantizer())(h, w, gaussian(2, 400_000))
    covariance = w @ w.mH
    scale = covariance.diagonal().real.sqrt()
    scale = scale[:, None] * scale
    angles = torch.view_as_real(covariance / scale).clamp(-1, 1).asin()
    expected = h @ ((2 / math.pi) ** 2 * scale * torch.view_as_complex(angles)) @ h.mH
    assert (y @ y.mH / y.shape[-1] - expected).norm() < 0.01 * expected.norm()
