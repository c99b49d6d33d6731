"""What holds for every solver, on both paths."""

import pytest
import torch

import torch_qmimo as qm
from tests.support import budget_used, draw, hard_cases, system_of
from torch_qmimo.methods import METHODS, build_solver

TWO_PATHS = ["qgpi-eem", "qgpi-sem", "gpi-sem", "unrolled", "max-ee"]
SOLVERS = [(name, {}) for name in METHODS if name not in TWO_PATHS]
SOLVERS += [(name, {"backend": backend}) for name in TWO_PATHS for backend in ("torch", "fused")]


@pytest.fixture(params=SOLVERS, ids=lambda solver: "-".join([solver[0], *solver[1].values()]))
def solve(request):
    name, options = request.param
    solver = build_solver(name, qm.System(1, 1), **options)
    return lambda h, system: solver(h, system=system)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_hard_cases_are_finite_within_budget_and_truly_scored(solve, dtype):
    for case, (h, system) in hard_cases().items():
        h = h.to(dtype)
        out = solve(h, system)
        assert all(field.isfinite().all() for field in out), case
        assert (out.w.dtype, out.rates.dtype, out.power.dtype) == (dtype, h.real.dtype, h.real.dtype)
        assert (budget_used(system, out.w) <= 1).all(), case
        assert torch.equal(out.active, (out.w != 0).any(-1)), case
        assert (out.rates[(h == 0).all(-1)] == 0).all(), case
        assert (out.energy_efficiency > 0).all() or case == "all zero", case
        true = qm.EnergyEfficiency(system)(h.cdouble(), out.w)
        torch.testing.assert_close(out.energy_efficiency.double(), true, rtol=1e-3, atol=0, msg=case)


@pytest.mark.parametrize("shape", [(0, 2, 4), (3, 0, 4), (0, 4)])
def test_no_samples_or_no_users(solve, shape):
    out = solve(torch.zeros(shape, dtype=torch.complex64), qm.System(4, 4))
    assert out.w.shape == (*shape[:-2], 4, shape[-2])
    assert torch.equal(out.energy_efficiency, torch.zeros(shape[:-2]))


def test_a_sample_does_not_depend_on_its_batch(solve):
    h, system = draw(6, antennas=8, users=3)
    folded = qm.System(system.dac_bits.view(2, 3, 8), system.adc_bits.view(2, 3, 3))
    together = solve(h.view(2, 3, 3, 8), folded)
    for i in (0, 4):
        alone = solve(h[i], system_of(system, i))
        torch.testing.assert_close(alone, qm.Solution(*(field[divmod(i, 3)] for field in together)))


def test_settings_broadcast_over_one_channel(solve):
    h = draw(1, antennas=6, users=2)[0][0]
    powers, statics = [0.01, 3.0], [[0.0], [1.0]]
    swept = solve(h, qm.System(4, [3, 5], powers, power_model=qm.PowerModel(statics)))
    single = solve(h.numpy(), qm.System(4, [3, 5], powers[0], power_model=qm.PowerModel(statics[1][0])))
    torch.testing.assert_close(swept.energy_efficiency[1, 0], single.energy_efficiency)


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**40])
def test_scaling_channel_and_noise_together_changes_nothing(solve, scale):
    h, system = draw(4, antennas=8, users=3, dtype=torch.complex64)
    scaled = qm.System(system.dac_bits, system.adc_bits, noise_power=system.noise_power * scale**2)
    torch.testing.assert_close(solve(h * scale, scaled), solve(h, system))


@pytest.mark.parametrize("antennas", [2, 8, 32])
def test_single_precision_gives_the_means_of_double(solve, antennas):
    h, system = draw(64, antennas=antennas, dac_bits=12, adc_bits=12, max_power_dbm=70)
    single, double = solve(h.cfloat(), system), solve(h, system)
    for name in ("sum_rate", "energy_efficiency"):
        assert getattr(single, name).mean().item() == pytest.approx(
            getattr(double, name).mean().item(), rel=5e-3
        )
