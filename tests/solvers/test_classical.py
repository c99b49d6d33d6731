import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.references.dense_numpy import DenseSolver, distortion
from tests.support import budget_used, draw, reference

BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])


@BACKENDS
@pytest.mark.parametrize("max_power_dbm", [0, 30, 60])
def test_algorithm_2_matches_the_dense_version(backend, max_power_dbm):
    h, system = draw(6, antennas=12, users=4, max_power_dbm=max_power_dbm)
    solution = qm.QGPIEEM(system, backend=backend)(h)
    for i in range(len(h)):
        bits = (x[i].double().numpy() for x in (system.dac_bits, system.adc_bits))
        dense = DenseSolver(h[i].numpy(), *bits, system.max_power, system.noise_power)
        np.testing.assert_allclose(solution.w[i], dense.solve(), atol=1e-8)
        assert solution.iterations[i] == dense.steps


@BACKENDS
def test_means_match_the_reference(backend):
    data, h, system = reference("n32_k8_slice")
    efficiency = qm.QGPIEEM(system, backend=backend)(h).energy_efficiency
    assert efficiency.mean().item() == pytest.approx(data["eem_ee"].mean(), rel=0.005)
    np.testing.assert_allclose(qm.QGPISEM(system, backend=backend)(h).sum_rate, data["sem_se"], rtol=1e-6)


@BACKENDS
def test_history_of_mu(backend):
    h, system = draw(16, antennas=12, users=4)
    solver = qm.QGPIEEM(system, max_iterations=40, initial_mu=0.5, selection_threshold=0, backend=backend)
    solution, mu = solver.solve_with_history(h)
    assert mu.shape == (16, 41)
    assert (mu[:, 0] == 0.5).all()
    torch.testing.assert_close(mu[:, -1], qm.EnergyEfficiency(system, rho=1e-8)(h, solution.w))
    assert solution.converged.any()
    assert torch.equal(solution.converged, (mu[:, -1] - mu[:, -2]).abs() <= 1e-3 * mu[:, -1])


@BACKENDS
def test_the_ignorant_solver_designs_for_ideal_converters(backend):
    h, system = draw(8, antennas=12, users=4, max_power_dbm=50)
    ideal = qm.QGPISEM(qm.System(torch.inf, torch.inf, system.max_power), backend=backend)(h).w
    ignorant = qm.GPISEM(system, backend=backend)(h)
    torch.testing.assert_close(ignorant.w / ignorant.w.norm(dim=(1, 2), keepdim=True), ideal)
    assert ignorant.sum_rate.mean() < qm.QGPISEM(system, backend=backend)(h).sum_rate.mean()


@pytest.mark.parametrize("normalization", ["column", "matrix"])
@pytest.mark.parametrize("name", ["MRT", "ZF", "RZF", "QMRT", "QZF", "QRZF"])
def test_linear_precoders_match_their_dense_formulas(name, normalization):
    h, system = draw(1, antennas=7, users=3)
    beta = distortion(system.dac_bits[0].double().numpy())[:, None]
    believed = beta if name.startswith("Q") else 0 * beta
    g = h[0].numpy().conj().T * np.sqrt(system.max_power / system.noise_power)
    a, d = np.sqrt(1 - believed) * g, believed * np.abs(g) ** 2
    dual_powers = 1 / (1 + d.mean(0))
    cost = np.diag(dual_powers.sum() + d @ dual_powers)
    beams = {
        "MRT": a * (1 - believed),
        "ZF": np.linalg.solve(cost, a) @ np.linalg.inv(a.conj().T @ np.linalg.solve(cost, a)),
        "RZF": np.linalg.solve(cost + a * dual_powers @ a.conj().T, a * dual_powers),
    }[name.removeprefix("Q")]
    if normalization == "column":
        beams /= np.linalg.norm(beams, axis=0)
    w = beams / np.sqrt(1 - believed)
    w /= np.linalg.norm(np.sqrt(1 - beta) * w)
    np.testing.assert_allclose(getattr(qm, name)(system, normalization=normalization)(h).w[0], w, atol=1e-10)


@pytest.mark.parametrize("dac_bits", [1, 3, "2..12"])
def test_knowing_the_converters_helps_zero_forcing(dac_bits):
    h, system = draw(64, dac_bits=dac_bits, adc_bits=10, max_power_dbm=50)
    for aware, plain in ((qm.QZF, qm.ZF), (qm.QRZF, qm.RZF)):
        assert aware(system)(h).sum_rate.mean() > plain(system)(h).sum_rate.mean()


def test_wmmse_climbs_from_rzf_to_a_fixed_point_of_the_power_iteration():
    h, system = draw(6, antennas=8, users=3, snr_db=10)
    rates = [qm.QWMMSE(system, tolerance=0, max_iterations=n)(h).sum_rate for n in range(1, 6)]
    assert (torch.stack([qm.QRZF(system)(h).sum_rate, *rates]).diff(dim=0) > 0).all()
    w = qm.QWMMSE(system, tolerance=1e-14, max_iterations=3000)(h).w
    v = w * torch.from_numpy(1 - distortion(system.dac_bits.double().numpy())).sqrt()[..., None]
    torch.testing.assert_close(qm.QGPIDO(system, max_iterations=1)(h, v), v, atol=1e-5, rtol=0)


def test_a_classical_solver_has_exact_gradients():
    h, system = draw(2, antennas=3, users=2, snr_db=5)
    assert torch.autograd.gradcheck(
        lambda h: qm.QGPIEEM(system)(h).energy_efficiency, h.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("options", [{"rho": 0}, {"max_iterations": 0}, {"start": "zf"}, {"backend": "gpu"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        qm.QGPIEEM(qm.System(4, 4), **options)


@BACKENDS
def test_single_precision_survives_nearly_dependent_users(backend):
    h, system = draw(32, antennas=16, users=16, dac_bits=12, adc_bits=12, snr_db=70, angular_spread_deg=2)
    single, double = (qm.QGPISEM(system, backend=backend)(x) for x in (h.cfloat(), h))
    assert single.w.dtype == torch.complex64
    assert (budget_used(system, single.w) <= 1).all()
    assert single.sum_rate.mean().item() == pytest.approx(double.sum_rate.mean().item(), rel=2e-3)
