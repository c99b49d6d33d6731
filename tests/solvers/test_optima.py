"""`MaxEE` and `MinPower` against SLSQP, exhaustive search and a conic solver."""

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.evidence import brute_force as reference
from scripts.evidence.brute_force import FREE_CIRCUITS, IDEAL
from tests.support import draw


def assert_near(match, share):
    """Also bounds the ratio from above, since a reference that is easy to beat would prove nothing."""
    assert len(match.ratios)
    assert share <= match.ratios.min() <= 1.001


@pytest.mark.parametrize("error_db", [None, 12])
def test_user_floors_on_a_band(error_db):
    case = draw(1, seed=5, antennas=3, users=2, subcarriers=2, snr_db=15, channel_error_db=error_db)
    assert_near(reference.max_ee_against_slsqp(*case, min_user_rate=torch.tensor([0.6, 1.2])), 0.97)


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize("share", [0.0, 0.9])
def test_weights_with_a_sum_floor(share):
    h, system = draw(2, seed=5, antennas=3, users=2, snr_db=8, static_power=0.5)
    goal = {"user_weights": torch.tensor([3.0, 0.3]), "min_sum_rate": share * qm.QWMMSE(system)(h).sum_rate}
    assert_near(reference.max_ee_against_slsqp(h, system, **goal), 0.99)


@pytest.mark.parametrize("sample", [0, 1])
def test_weights_with_a_sum_floor_that_takes_the_whole_budget(sample):
    h, system = draw(2, seed=6, antennas=3, users=2, snr_db=8, static_power=100.0)
    h, system = h[[sample]], system[[sample]]
    weights, floor = torch.tensor([1.0, 0.05]), 0.97 * qm.QWMMSE(system)(h).sum_rate
    free = qm.MaxEE(system, user_weights=weights)(h)
    assert (free.sum_rate < floor).all()
    assert (free.power > 100 + 0.999 / 0.27).all()
    assert_near(reference.max_ee_against_slsqp(h, system, user_weights=weights, min_sum_rate=floor), 0.99)


@pytest.mark.parametrize(("antennas", "users", "share"), [(3, 2, 0.97), (4, 3, 0.97), (3, 2, 0.9)])
def test_a_floor_for_the_dearest_user_finds_nothing_that_its_weight_missed(antennas, users, share):
    h, system = draw(40, seed=1, antennas=antennas, users=users, snr_db=8, static_power=100.0)
    weights = torch.tensor([1.0, 0.003, 0.003][:users])
    goal = {"user_weights": weights, "min_sum_rate": share * qm.QWMMSE(system)(h).sum_rate}
    found = qm.MaxEE(system, **goal)(h)
    value = reference.per_watt(found, (found.rates * weights).sum(-1))
    for rate in (0.003, 0.03):
        held = qm.MaxEE(system, min_user_rate=rate * (weights == 1), **goal)(h)
        assert held.feasible.sum() > 30
        assert (value >= 0.99 * reference.per_watt(held, (held.rates * weights).sum(-1))).all()


@pytest.mark.parametrize("against", [reference.max_ee_against_slsqp, reference.min_power_against_slsqp])
def test_limits_and_a_concave_amplifier(against):
    fields = {"snr_db": 15, "max_antenna_power": 0.1, "power_model": {"amplifier_exponent": 0.6}}
    assert_near(against(*draw(1, seed=5, antennas=3, users=2, **fields), min_user_rate=1.0), 0.99)


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize(("most", "circuits"), [(3, FREE_CIRCUITS), (5, {})])
def test_max_antennas_against_exhaustive_search(most, circuits):
    fields = {"fading": "rayleigh", "snr_db": 25, "power_model": circuits, **IDEAL}
    match = reference.against_exhaustive_search(*draw(24, seed=5, antennas=8, users=3, **fields), 10.0, most)
    assert match.ratios.mean() >= 0.995
    assert match.ratios.max() <= 1 + 1e-6


def test_a_floor_at_the_edge_of_tight_limits_is_met():
    pytest.importorskip("cvxpy")
    _, match = next(reference.limits(12))
    np.testing.assert_array_equal(match.ours > 0, match.reference > 0)


@pytest.mark.parametrize(("users", "subcarriers", "bits"), [(3, None, 4), (1, 6, "inf"), (2, 3, 4)])
def test_limits_against_a_conic_solver(users, subcarriers, bits):
    pytest.importorskip("cvxpy")
    fields = {"dac_bits": bits, "adc_bits": "inf", "snr_db": 15, "power_model": FREE_CIRCUITS}
    case = draw(3, seed=5, antennas=8, users=users, subcarriers=subcarriers, **fields)
    match = reference.against_conic_solver(*case, 2.0, 0.8)
    assert_near(match, 0.995)
    np.testing.assert_array_equal(match.ours > 0, match.reference > 0)
