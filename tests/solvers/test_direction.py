import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import torch_qmimo as qm
from scripts.references.dense_numpy import distortion
from tests.support import draw, reference
from torch_qmimo.algorithms.calls import prepare
from torch_qmimo.algorithms.steps.direction import direction_step, kkt_terms, transmit
from torch_qmimo.algorithms.unrolled.layer import Steps
from torch_qmimo.algorithms.unrolled.layer_state import LayerState
from torch_qmimo.algorithms.unrolled.parameters import StepParameters
from torch_qmimo.algorithms.unrolled.stack import start
from torch_qmimo.model.link import build_link


def kkt_matrices(h, system, v, tau, mu, rho):
    """A_KKT and B_KKT of size NK, term by term as the paper defines them, without their scalar factors."""
    users, antennas = h.shape
    dac_bits, adc_bits = system.dac_bits[0].double().numpy(), system.adc_bits[0].double().numpy()
    dac_beta, adc_alpha = distortion(dac_bits), 1 - distortion(adc_bits)
    root_alpha = np.diag(np.sqrt(1 - dac_beta))
    stacked, identity = v.reshape(-1, order="F"), np.eye(users * antennas)
    a_kkt = b_kkt = 0

    def normalised(matrix):
        return matrix / (stacked.conj() @ matrix @ stacked)

    for k in range(users):
        outer = np.outer(h[k].conj(), h[k])
        g = root_alpha @ outer @ root_alpha + np.diag(dac_beta * outer.diagonal())
        a = block_diag(*[g] * users) + system.noise_power / (tau * system.max_power) * identity
        b = a - block_diag(*[(j == k) * adc_alpha[k] * root_alpha @ outer @ root_alpha for j in range(users)])
        a_kkt, b_kkt = a_kkt + normalised(a), b_kkt + normalised(b)
    for n in range(antennas):
        selector = np.diag(np.arange(antennas) == n) / (1 - dac_beta[n])
        watts = 2 * (1.5e-5 * 2 ** dac_bits[n] + 9e-4 * dac_bits[n]) + 0.0316
        e = identity + np.kron(np.eye(users), selector) / rho
        b_kkt = b_kkt + mu / np.log2(1 + 1 / rho) * watts * normalised(e)
    return a_kkt, b_kkt


def random_direction(antennas, users):
    v = torch.randn(antennas, users, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))
    return v / v.norm()


@pytest.mark.parametrize(("antennas", "users"), [(9, 4), (3, 5), (1, 2), (6, 1)])
@pytest.mark.parametrize(("tau", "mu", "rho"), [(1.0, 0.0, 1e-8), (0.1, 9.0, 1e-8), (0.01, 30.0, 0.03)])
def test_step_matches_the_literal_matrices(antennas, users, tau, mu, rho):
    h, system = draw(1, antennas=antennas, users=users, max_power_dbm=40)
    v = random_direction(antennas, users)
    a_kkt, b_kkt = kkt_matrices(h[0].numpy(), system, v.numpy(), tau, mu, rho)
    expected = np.linalg.solve(b_kkt, a_kkt @ v.numpy().reshape(-1, order="F")).reshape(v.shape, order="F")
    step = qm.QGPIDO(system, max_iterations=1)(h, v, tau=tau, mu=mu, rho=rho)
    np.testing.assert_allclose(step[0], expected / np.linalg.norm(expected), atol=1e-10, rtol=0)


def test_with_the_papers_parameters_a_layer_takes_the_papers_step():
    data, h, system = reference("direction_step")
    tau, mu, rho = (torch.from_numpy(data[name]).expand(len(h)) for name in ("tau", "mu", "rho"))
    problem = prepare(system, h, {}, (len(h),))
    direction = transmit(problem.link, torch.from_numpy(data["v_before"])[:, None])
    before = start(problem)._replace(direction=direction, tau=tau)
    whole_steps = StepParameters(*[torch.ones_like(tau)] * len(StepParameters._fields))
    papers = whole_steps._replace(mu=mu, rho=rho, antenna_boost=0 * tau, user_boost=0 * tau)
    after = Steps().direction_step(LayerState(*problem, before, num_layers=8), papers)
    np.testing.assert_allclose(after.v[:, 0], data["v_after"], atol=1e-10, rtol=0)


def test_step_matches_the_dense_reference():
    data, h, system = reference("direction_step")
    scalars = {name: data[name] for name in ("tau", "mu", "rho")}
    step = qm.QGPIDO(system, max_iterations=1)(h, data["v_before"], **scalars)
    np.testing.assert_allclose(step, data["v_after"], atol=1e-10, rtol=0)


def test_sum_rate_solver_ends_at_a_stationary_point():
    h, system = draw(4, antennas=8, users=3, snr_db=10)
    alpha = torch.from_numpy(1 - distortion(system.dac_bits.double().numpy()))[..., None]

    def gradient_on_the_sphere(w):
        v = (w * alpha.sqrt()).requires_grad_()
        rates = qm.SpectralEfficiency(system)(h, v / v.norm(dim=(1, 2), keepdim=True) / alpha.sqrt())
        return torch.autograd.grad(rates.sum(), v)[0].norm()

    assert gradient_on_the_sphere(qm.QGPISEM(system, tolerance=1e-10, max_iterations=5000)(h).w) < 1e-7
    assert gradient_on_the_sphere(qm.MRT(system)(h).w) > 1


@pytest.mark.parametrize("damping", [0.02, 4.0])
def test_damping_changes_the_step_but_not_its_fixed_points(damping):
    h, system = draw(2, antennas=8, users=3, snr_db=10)
    link, tau = build_link(system, h), torch.ones(2, dtype=torch.float64)
    fixed = qm.QGPIDO(system, tolerance=1e-12, max_iterations=5000)(h)[:, None]

    def step(v, damping):
        old = transmit(link, v)
        terms, _ = kkt_terms(link, old.reception, tau, None, damping * tau)
        return transmit(link, direction_step(link, old, terms)[0]).v

    torch.testing.assert_close(step(fixed, damping), fixed)
    first = random_direction(8, 3).expand(2, 1, -1, -1)
    moves = [(step(first, d) - first).norm() for d in (1.0, damping)]
    assert (moves[1] > moves[0]) == (damping < 1)
