import itertools
from functools import partial

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.evidence.brute_force import brute_force
from tests.support import budget_used, draw, hard_cases, reference
from torch_qmimo.algorithms.fixed_set.candidate import new_candidate
from torch_qmimo.algorithms.fixed_set.refine import refine
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.search.effort import settling
from torch_qmimo.algorithms.search.moves import flip, origin_of
from torch_qmimo.algorithms.steps import flips, uplink
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import build_link
from torch_qmimo.model.rates import true_reception, user_rates


def uplink_rates(link, active, dual_powers):
    coupling = uplink.mmse_coupling(link, active, dual_powers)
    return torch.log2(1 + dual_powers * coupling.signal / uplink.uplink_interference(coupling, dual_powers))


def test_duality_and_the_worth_of_each_antenna():
    h, system = draw(3, antennas=6, users=3, max_power_dbm=40)
    link = build_link(system, h)
    dual_powers = torch.tensor([0.1, 0.5, 0.01], dtype=torch.float64).expand(3, 3)
    active = torch.tensor([True, False, True, True, False, True]).expand(3, 6)
    beams = uplink.unit_beams(link, active, dual_powers[:, None])
    powers = uplink.downlink_powers(uplink.couple(link, beams), dual_powers)
    downlink = user_rates(true_reception(link, beams * powers.sqrt()[:, None, None]))
    torch.testing.assert_close(downlink, uplink_rates(link, active, dual_powers))
    torch.testing.assert_close(powers.sum(-1), dual_powers.sum(-1))
    state = flips.solved_uplink(link, active, dual_powers[:, None])
    # Each flip sees those before it, without a new solve.
    for chosen in torch.eye(6, dtype=torch.bool)[[1, 3, 4, 0, 1]]:
        before = uplink_rates(link, state.active, dual_powers)
        changes = [
            uplink_rates(link, state.active ^ n, dual_powers) - before for n in torch.eye(6, dtype=torch.bool)
        ]
        torch.testing.assert_close(flips.rate_changes(link, state), torch.stack(changes, -1))
        torch.testing.assert_close(
            torch.log2(1 + flips.sinr_per_power(link, state)[:, 0] * dual_powers), before
        )
        state = flips.flipped(link, state, chosen.expand(3, 6))


@pytest.mark.parametrize(
    ("key", "static", "share"),
    [("best_ee", 0, 0.99), ("best_ee_static_1w", 1, 0.99), ("best_ee_at_eem_se", 0, 0.98)],
)
@pytest.mark.usefixtures("each_path")
def test_reaches_the_best_known(key, static, share):
    data, h, system = reference("n32_k8_slice", static)
    floor = data["eem_se"] * (key == "best_ee_at_eem_se")
    out = qm.MaxEE(system, min_sum_rate=floor)(h)
    assert out.energy_efficiency.mean() >= share * data[key].mean()
    assert out.feasible.all()
    assert (out.sum_rate.numpy() >= floor).all()


@pytest.mark.usefixtures("each_path")
def test_user_floors_against_brute_force():
    h, system = draw(4, seed=2, antennas=3, users=2)
    best = brute_force(h, system, 0.8)
    assert 0 < (best > 0).sum() < len(h)
    out = qm.MaxEE(system, min_user_rate=0.8)(h)
    np.testing.assert_array_equal(out.feasible, best > 0)
    np.testing.assert_allclose(out.energy_efficiency[out.feasible], best[best > 0], rtol=2e-3)


@pytest.mark.usefixtures("each_path")
def test_finds_the_optimum_where_every_user_sits_on_its_floor():
    h, system = draw(12, seed=3, antennas=3, users=4, max_power_dbm=50)
    h, system = h[7:8], system[7:8]
    out = qm.MaxEE(system, min_user_rate=0.4)(h)
    np.testing.assert_allclose(out.energy_efficiency, brute_force(h, system, 0.4), rtol=2e-3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("max_power_dbm", [10, 60])
def test_floors_that_another_precoder_meets_are_met(dtype, max_power_dbm):
    h, system = draw(32, antennas=8, users=6, max_power_dbm=max_power_dbm, dtype=dtype)
    witness = qm.QRZF(system)(h)
    user_floors = 0.99 * witness.rates * torch.tensor([1, 1, 0, 0.5, 1, 0.1])
    out = qm.MaxEE(system, 0.99 * witness.sum_rate, user_floors)(h)
    assert out.feasible.all()
    assert (out.rates >= user_floors * (1 - 1e-5)).all()
    assert (out.energy_efficiency > 0.99 * witness.energy_efficiency).all()


def test_sum_floors_that_the_sum_rate_solver_meets_are_met():
    h, system = draw(48, antennas=8, users=6, max_power_dbm=60)
    assert qm.MaxEE(system, 0.999 * qm.QGPISEM(system)(h).sum_rate)(h).feasible.all()


def test_an_impossible_sum_floor_gives_the_highest_rate():
    h, system = draw(8, antennas=8, users=3)
    out = qm.MaxEE(system, min_sum_rate=1000.0)(h)
    assert not out.feasible.any()
    assert out.sum_rate.mean() >= 0.995 * qm.QWMMSE(system)(h).sum_rate.mean()


def test_impossible_user_floors_are_missed_by_a_common_share():
    h, system = draw(8, antennas=8, users=3)
    floors = torch.tensor([10.0, 20.0, 15.0], dtype=torch.float64)
    out = qm.MaxEE(system, min_user_rate=floors)(h)
    shares = out.rates / floors
    assert not out.feasible.any()
    assert (shares.amin(-1) > 0.98 * shares.amax(-1)).all()
    assert not qm.MaxEE(system, min_user_rate=1.03 * shares.amin(-1, keepdim=True) * floors)(h).feasible.any()


@pytest.mark.parametrize("floor", [0.3, 1e4])
def test_floors_on_hard_cases(floor):
    for case, (h, system) in hard_cases().items():
        out = qm.MaxEE(system, min_sum_rate=1.0, min_user_rate=floor)(h)
        assert all(field.isfinite().all() for field in out), case
        assert (budget_used(system, out.w) <= 1).all(), case
        assert torch.equal(out.feasible, (out.rates >= floor).all(-1) & (out.sum_rate >= 1)), case


def test_a_user_without_a_channel_does_not_starve_the_others():
    h, system = draw(4, antennas=8, users=3, snr_db=20)
    h[:, 0] = 0
    out = qm.MaxEE(system, min_user_rate=1.0)(h)
    assert not out.feasible.any()
    assert (out.rates[:, 1:] >= 1).all()


def test_more_effort_takes_more_steps_for_more_efficiency():
    h, system = draw(32, antennas=16, users=4, static_power=0.3)
    fast, thorough = (qm.MaxEE(system, effort=effort)(h) for effort in ("fast", "thorough"))
    assert fast.energy_efficiency.mean() < thorough.energy_efficiency.mean()
    assert fast.iterations.sum() < thorough.iterations.sum()


@pytest.mark.usefixtures("each_path")
def test_the_users_are_chosen_as_well_as_by_trying_every_subset():
    close = {"fading": "rays", "rays": 6, "user_spacing": 0.05, "snr_db": 45, "dac_bits": 4, "adc_bits": 8}
    h, system = draw(16, users=4, **close)
    floor = 0.8 * qm.QGPISEM(system)(h).sum_rate
    subsets = [list(x) for count in (2, 3, 4) for x in itertools.combinations(range(4), count)]
    outs = [qm.MaxEE(system, floor)(h[:, subset]) for subset in subsets]
    best = torch.stack([out.energy_efficiency * out.feasible for out in outs]).amax(0)
    fast, balanced = (
        qm.MaxEE(system, floor, effort=x)(h).energy_efficiency / best for x in ("fast", "balanced")
    )
    assert fast.mean() > 0.93
    assert balanced.mean() > 0.985
    assert balanced.min() > 0.9
    # Users whose own floor is zero may still be left out.
    assert (qm.MaxEE(system, floor, min_user_rate=0.0)(h).energy_efficiency / best).mean() > 0.98


@pytest.mark.parametrize(
    "build", [partial(qm.MaxEE, effort="fast"), partial(qm.UnrolledQGPIEEM.pretrained, backend="torch")]
)
def test_the_best_single_link_is_never_missed(build):
    h, system = draw(200, antennas=6, users=3, dac_bits="2..12", shadowing_db=12, max_power_dbm=20)
    found = build(system)(h).energy_efficiency
    links = torch.eye(18, dtype=h.dtype).view(18, 1, 6, 3)
    amplitudes = (system.max_power * torch.logspace(-5, 0, 60)).sqrt()
    best = torch.stack([qm.EnergyEfficiency(system)(h, a * links).amax(0) for a in amplitudes]).amax(0)
    assert (found >= 0.999 * best).all()


def test_the_first_moves_drop_the_weakest_antenna_and_add_the_strongest():
    h, system = draw(4, antennas=8, users=2, snr_db=10, dac_bits=6, fading="rayleigh")
    h = h * torch.tensor([1, 1, 0.01, 1, 1, 0.01, 30, 0.01])
    nothing = torch.zeros(4, dtype=torch.float64)
    problem = Problem(build_link(system, h), Goal(nothing))
    active = (torch.arange(8) < 5).expand(4, -1)
    start = refine(
        problem, new_candidate(problem, active, nothing[:, None, None] + 0.1), settling(problem.link)
    )
    origin = origin_of(problem, start, whole_points=False)
    for adding, antenna in ((False, 2), (True, 6)):
        chosen = flip(problem, origin, origin.uplink, torch.full((4,), adding), origin.movable)[1]
        assert chosen.nonzero()[:, 1].tolist() == [antenna] * 4
