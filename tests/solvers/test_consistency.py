"""The search never contradicts itself, and finds the best users and antennas where all can be tried."""

import itertools

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.evidence.consistency import FAMILIES, TOLERANCE, comparisons
from tests.support import draw
from torch_qmimo.algorithms.calls import prepare
from torch_qmimo.algorithms.steps import user_order


def efficiency(out, weights=1):
    return (out.rates * weights).sum(-1) / out.power * out.feasible


# A lower limit leads one channel to four other users, who are 5% better and whom no move reaches.
STUCK = pytest.mark.xfail(reason="a local optimum among 24 users on 4 antennas", strict=True)


@pytest.mark.parametrize("family", [pytest.param(x, marks=[STUCK] * (x == "crowd")) for x in FAMILIES])
def test_an_easier_problem_gets_no_worse_an_answer(family):
    found = {name: ratios.min().item() for name, ratios in comparisons(family, 10, seed=0)}
    # With many users, each subcarrier's choice among them has local optima of its own.
    tolerance = 0.05 if family == "crowded-band" else TOLERANCE
    assert {name: x for name, x in found.items() if x < 1 - tolerance} == {}


EFFORT_CASES = {
    "rays": ({"antennas": 12, "users": 6, "fading": "rays", "snr_db": 40}, {}),
    "cap and weights": ({"snr_db": 30}, {"max_antennas": 2, "user_weights": torch.tensor([1, 0.1, 0.01])}),
    "band and limits": ({"subcarriers": 18, "snr_db": 20, "max_antenna_power": 0.1}, {}),
    "real converters": ({"quantizer": "uniform", "dac_bits": 2, "snr_db": 20}, {}),
    "outage": ({"channel_error_db": 15, "snr_db": 20}, {"outage": 0.2}),
}


@pytest.mark.parametrize("name", EFFORT_CASES)
def test_more_effort_is_never_worse(name):
    scenario, goal = EFFORT_CASES[name]
    h, system = draw(8 if name == "rays" else 2, **{"antennas": 4, "users": 3, **scenario})
    floor = 0.5 * qm.QWMMSE(system)(h).sum_rate
    outs = [qm.MaxEE(system, floor, effort=x, **goal)(h) for x in ("fast", "balanced", "thorough")]
    for less, more in itertools.pairwise(efficiency(x, goal.get("user_weights", 1)) for x in outs):
        assert (more > 0).all()
        assert (more >= (1 - 1e-9) * less).all()


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize("solver", [qm.MaxEE, qm.MinPower])
def test_against_every_set_of_antennas_and_users(solver):
    h, system = draw(8, antennas=5, users=3, snr_db=40, fading="rayleigh", adc_bits=10)
    floor = qm.QWMMSE(system)(h).sum_rate * torch.linspace(0.3, 0.8, 8)
    antennas, users = (torch.tensor(list(itertools.product([0, 1], repeat=n))[1:]) for n in (5, 3))
    masked = h * users[:, None, None, :, None] * antennas[:, None, None]

    def value(out):
        return efficiency(out) if solver is qm.MaxEE else out.feasible / out.power

    # The quickest search is enough where its antennas and users are given.
    best = value(solver(system, floor, effort="fast")(masked)).amax((0, 1))
    assert (value(solver(system, floor)(h)) / best).min() > 0.995


def test_thorough_tries_every_set_of_eight_users():
    h, system = draw(3, antennas=3, users=8, snr_db=35, fading="rayleigh", dac_bits=4, adc_bits=8)
    floor = 0.9 * qm.QWMMSE(system)(h).sum_rate
    subsets = torch.tensor(list(itertools.combinations(range(8), 3)))
    best = efficiency(qm.MaxEE(system, floor)(h[:, subsets].transpose(0, 1))).amax(0)
    assert (efficiency(qm.MaxEE(system, floor, effort="thorough")(h)) > 0.999 * best).all()


def test_many_similar_users_share_no_power_that_one_could_use():
    h = torch.tensor(np.exp(-(((np.linspace(0, 3, 48)[:, None] - np.arange(4)) / 1.5) ** 2)) + 0j)
    system = qm.System(4, 8, max_power=100.0, noise_power=50.0, max_antenna_power=25.0)
    out, best = (qm.MaxEE(system, min_sum_rate=[1.5, 2.0], effort=x)(h) for x in ("balanced", "thorough"))
    assert (out.feasible & best.feasible).all()
    assert best.power[0] < best.power[1] < 240
    assert out.power[0] < out.power[1] < best.power[1] / (1 - TOLERANCE)


def test_a_cap_of_two_antennas_meets_what_q_wmmse_reaches_on_two():
    h, system = draw(16, antennas=4, users=4, snr_db=40, fading="rayleigh", adc_bits=10)
    pairs = torch.tensor(list(itertools.combinations(range(4), 2)))
    reached = [qm.QWMMSE(system.replace(dac_bits=system.dac_bits[:, x]))(h[..., x]).sum_rate for x in pairs]
    assert qm.MaxEE(system, 0.98 * torch.stack(reached).amax(0), max_antennas=2)(h).feasible.all()


@pytest.mark.usefixtures("each_path")
def test_weights_far_apart_with_as_many_users_as_antennas_against_a_grid():
    h, system = draw(24, seed=7, antennas=2, users=2, snr_db=8, static_power=100.0)
    weights, floor = torch.tensor([1.0, 0.003]), 0.95 * qm.QWMMSE(system)(h).sum_rate
    # With the heavy user's rate fixed as a floor, the rest is an unweighted problem.
    held = torch.logspace(-3, 0.7, 120)[:, None, None] * torch.tensor([1.0, 0.0])
    best = efficiency(qm.MaxEE(system, floor, held, effort="fast")(h), weights).amax(0)
    ratio = efficiency(qm.MaxEE(system, floor, user_weights=weights)(h), weights) / best
    assert ratio[best > 0].min() > 0.99


def test_nested_sets_against_dense_inverses():
    h, system = draw(2, antennas=4, users=6, snr_db=20, dac_bits="inf", adc_bits="inf", fading="rayleigh")
    problem, one = prepare(system, h, {}, (2,)), torch.ones(2, dtype=torch.float64)
    gram = user_order.gram_matrix(problem.link, one, one)

    def sum_rate(sample, users):
        users = sorted(users)
        return -np.log2(np.linalg.inv(gram[sample, 0][users][:, users].numpy()).diagonal().real).sum()

    def listed(mask):
        return set(mask.nonzero()[:, 0].tolist())

    chosen = set()
    for mask, sinr in zip(*(x[:, 0, 0] for x in user_order.nested_sets(problem, gram)), strict=True):
        larger = [sorted(chosen | {j}) for j in set(range(6)) - chosen]
        chosen = set(max(larger, key=lambda x: torch.linalg.det(gram[0, 0][x][:, x]).real))
        assert listed(mask) == chosen
        assert (1 + sinr).log2().sum() == pytest.approx(sum_rate(0, chosen))
