"""`MinPower.solve_with_bound` against a conic solver on every set of antennas, and its contract."""

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.references.dense_model import dense_models
from scripts.references.optima import conic_optimum
from scripts.references.proof_cases import FEATURES, proof_case
from tests.support import draw, hard_cases
from torch_qmimo.algorithms.problem import project_and_evaluate, without_iterations
from torch_qmimo.solvers.search import least_watts_at

ALONE = [(x,) for x in FEATURES if x not in ("ideal converters", "free antennas", "uneven gains")]
COMBINATIONS = [
    ("mixed bits", "channel error", "code", "max antennas"),
    ("access points", "point limits", "antenna limits", "uneven gains"),
    ("access points", "free antennas", "max antennas", "no demand"),
    ("own power model", "access points", "channel error", "very high SNR"),
    ("ideal converters", "very high SNR", "dependent users"),
    ("code", "antenna limits", "out of reach"),
    ("mixed bits", "very high SNR", "at the ceiling"),
]


class Unaided(qm.MinPower):
    """Its search finds nothing, so the tree must find the optimum, and a wrong cut would lose it."""

    def _solve(self, problem):
        return project_and_evaluate(problem, without_iterations(torch.zeros_like(problem.link.channel.mT)))


class Wasteful(qm.MinPower):
    def _solve(self, problem):
        goal = problem.goal._replace(min_user_rate=1.3 * problem.goal.min_user_rate)
        return super()._solve(problem._replace(goal=goal))


def solve(case, **options):
    found = Unaided(case.system, min_user_rate=case.floors, max_antennas=case.max_antennas, backend="torch")
    return found.solve_with_bound(case.h, **options)


@pytest.mark.parametrize("features", ALONE + COMBINATIONS, ids=", ".join)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:min_user_rate is above")
def test_the_bound_is_below_the_optimum_of_every_set_and_closes(features):
    pytest.importorskip("cvxpy")
    case = proof_case(features, seed=len("".join(features)), count=2, antennas=4, users=2)
    samples = zip(case.dense_models(), case.floors.numpy(), case.max_antennas, strict=True)
    optimum = torch.tensor([conic_optimum(*sample) for sample in samples])
    found, bound = solve(case)
    assert (bound <= optimum * (1 + 1e-6)).all()
    assert (solve(case, max_nodes=2)[1] <= optimum * (1 + 1e-6)).all()
    reachable = optimum.isfinite()
    assert found.feasible[reachable].all()
    assert (found.antennas_on <= case.max_antennas).all()
    assert (found.power <= 1.001 * bound)[reachable].all()
    # At the ceiling itself, the tolerance of `feasible` decides.
    assert "at the ceiling" in features or bound[~reachable].isinf().all()


def test_a_strong_coarse_antenna_beside_weak_ones():
    """A tangent to the least power in the antennas' degrees overshoots here, since it is not convex."""
    gains = torch.tensor([[1e5, 1e5, *[100.0] * 6]], dtype=torch.float64)
    system = qm.System(4, torch.inf, noise_power=1.0, power_model=qm.PowerModel(hybrid=0.2))
    (model,) = dense_models(gains.sqrt()[None], system)
    floors = torch.tensor([[7.5], [7.9], [8.3]], dtype=torch.float64)
    found, bound = Unaided(system, min_user_rate=floors).solve_with_bound(gains.sqrt(), tolerance=1e-4)

    # With one user, the dual uplink is one equation in one power.
    power = np.geomspace(1e-6, 1, 100_000)
    strong, weak = ((1 - (b := model.dac_beta[0])) * power * x / (1 + b * power * x) for x in (1e5, 100.0))
    best = np.full(len(floors), np.inf)
    for m, n in np.ndindex(3, 7):
        needed = np.append(power, np.inf)[
            np.searchsorted(m * strong + n * weak, 2 ** floors.numpy()[:, 0] - 1)
        ]
        best = np.minimum(best, model.circuit_watts(np.arange(8) < m + n) + model.amplifier_watts * needed)
    assert (bound.numpy() <= best).all()
    np.testing.assert_allclose(found.power, best, rtol=3e-4)


@pytest.mark.parametrize("name", hard_cases())
def test_no_method_beats_the_bound_at_its_own_rates(name):
    h, system = hard_cases()[name]
    method = qm.QRZF(system)(h)
    bound = least_watts_at(system, h, method.rates, max_nodes=30, backend="torch")
    assert (system.power_model.local_oscillator * 0.999 <= bound).all()
    assert (bound <= method.power).all()


def test_it_returns_a_better_answer_than_the_search_and_scores_it():
    h, system = draw(3, antennas=10, users=4, fading="rays", snr_db=40, dac_bits=4, adc_bits=8)
    solver = Wasteful(system, min_user_rate=3.0, effort="fast", backend="torch")
    first, (found, bound) = solver(h), solver.solve_with_bound(h)
    assert (first.feasible & (found.power < 0.99 * first.power)).all()
    assert (found.feasible & found.converged).all()
    torch.testing.assert_close(found.rates, qm.SpectralEfficiency(system)(h, found.w))
    torch.testing.assert_close(found.energy_efficiency, qm.EnergyEfficiency(system)(h, found.w))

    stopped, weaker = solver.solve_with_bound(h, max_nodes=3)
    assert (stopped.iterations <= 3).all()
    assert not stopped.converged.any()
    assert (weaker < bound).all()
    assert (solver.solve_with_bound(h, tolerance=0.2)[0].iterations < found.iterations).all()


def test_shapes_precision_gradients_and_the_batch():
    h, system = draw(2, dtype=torch.complex64, antennas=5, users=2, snr_db=15, dac_bits=4, adc_bits=8)
    floors = torch.tensor([0.0, 2.0, 30.0])[:, None, None]
    solver = qm.MinPower(system, min_user_rate=9.0, backend="torch")
    found, bound = solver.solve_with_bound(h.requires_grad_(), min_user_rate=floors)
    assert (bound.shape, bound.dtype, bound.requires_grad) == ((3, 2), torch.float32, False)
    assert found.rates.requires_grad
    assert (bound[:2] <= found.power[:2]).all()
    assert found.converged.all()
    assert bound[2].isinf().all()
    torch.testing.assert_close(solver.solve_with_bound(h[1], min_user_rate=2.0)[1], bound[1, 1])
    assert solver.solve_with_bound(h[:0])[1].shape == (0,)


@pytest.mark.parametrize(
    ("name", "fields", "goal", "options"),
    [
        ("wideband", {"wideband": True}, {}, {}),
        ("quantizer", {"quantizer": "uniform"}, {}, {}),
        ("amplifier_exponent", {"power_model": qm.PowerModel(amplifier_exponent=0.5)}, {}, {}),
        ("outage", {"channel_error": 0.1}, {"outage": 0.1}, {}),
        ("min_sum_rate", {}, {"min_sum_rate": 1.0}, {}),
        ("min_sum_rate", {}, {}, {"min_sum_rate": 1.0}),
        ("tolerance", {}, {}, {"tolerance": -1.0}),
        ("max_nodes", {}, {}, {"max_nodes": 0}),
    ],
)
def test_it_refuses_by_name(name, fields, goal, options):
    solver = qm.MinPower(qm.System(4, 8, noise_power=1.0, **fields), min_user_rate=1.0, **goal)
    with pytest.raises(ValueError, match=name):
        solver.solve_with_bound(torch.ones(1, 2, 4), **options)
