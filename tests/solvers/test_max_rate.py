"""The search under a code or a price, and the fit of that price."""

import math
from types import SimpleNamespace

import pytest
import torch

import torch_qmimo as qm
from scripts.evidence import brute_force as reference
from tests.support import draw

CODE = qm.Code(gap_db=3.0, min_rate=0.8, max_rate=[1.5, 2.5, 4.0], efficiency=0.9)


def coded(count, seed=0, code=CODE, **fields):
    h, system = draw(count, seed, **{"antennas": 4, "users": 3, "snr_db": 20, **fields})
    return h, system.replace(code=code)


@pytest.mark.parametrize(
    ("against", "goal"),
    [
        (reference.max_rate_against_slsqp, {"watt_price": 2.0, "user_weights": torch.tensor([2.0, 1.0])}),
        (reference.max_ee_against_slsqp, {"min_sum_rate": 2.0}),
        (reference.min_power_against_slsqp, {"min_user_rate": torch.tensor([0.1, 1.0])}),
    ],
)
def test_a_code_against_brute_force(against, goal):
    case = coded(1, 1, CODE.replace(max_rate=[1.5, 2.5]), antennas=2, users=2, snr_db=25)
    assert against(*case, **goal).ratios == pytest.approx([1], abs=5e-3)


def test_without_a_price_it_is_the_weighted_sum_rate_under_limits_and_floors():
    case = coded(1, 5, None, antennas=3, users=2, snr_db=15, max_antenna_power=0.1)
    goal = {"user_weights": torch.tensor([1.0, 0.1]), "min_user_rate": 1.0}
    assert reference.max_rate_against_slsqp(*case, 0.0, **goal).ratios == pytest.approx([1], abs=5e-3)


def test_beams_bend_to_the_limits_until_every_user_has_its_cap():
    h, system = coded(6, 2, antennas=6, max_antenna_power=0.1)
    found = qm.MaxRate(system[4], effort="fast")(h[4])
    assert found.rates.tolist() == pytest.approx([1.5, 2.5, 4.0], rel=1e-3)


def test_floors_are_met_where_every_limit_binds():
    h, system = coded(48, 3, None, antennas=8, users=4, snr_db=25, max_antenna_power=0.05)
    found = qm.MaxRate(system[8], min_user_rate=2.0, effort="fast")(h[8])
    assert found.feasible
    assert found.sum_rate > 10


@pytest.mark.parametrize("fields", [{}, {"subcarriers": 3, "channel_error_db": 15}])
def test_no_power_goes_below_the_cut_off_or_past_the_cap(fields):
    h, system = coded(12, snr_db=15, **fields)
    found = qm.MaxRate(system, 0.5, effort="fast")(h)
    uncut = qm.SpectralEfficiency(system.replace(code=CODE.replace(min_rate=0, max_rate=math.inf)))(
        h, found.w
    )
    assert (found.rates == 0).any()
    assert (found.rates == CODE.max_rate).any()
    assert torch.equal((found.w != 0).flatten(1, -2).any(1), found.rates > 0)
    torch.testing.assert_close(uncut, found.rates, rtol=2e-3, atol=0)


def test_a_user_with_nothing_to_send_gets_no_power():
    h, system = coded(2, code=qm.Code(max_rate=[[0, 1, 1], [1, 1, 0]]), snr_db=25)
    found = qm.MaxRate(system, effort="fast")(h)
    assert torch.equal(found.rates, system.code.max_rate)
    assert torch.equal((found.w != 0).any(1), found.rates > 0)


@pytest.mark.parametrize(
    ("floor", "values", "cause"),
    [
        ("min_user_rate", [[1.5], [1.6]], "the code's max_rate"),
        ("min_sum_rate", [8, 9], "the sum of the code"),
    ],
)
def test_a_floor_above_the_cap_is_flagged_with_its_cause(floor, values, cause):
    h, system = coded(1, snr_db=40, dac_bits=10, adc_bits=10)
    with pytest.warns(UserWarning, match=f"{floor} is above {cause}"):
        found = qm.MinPower(system, **{floor: values}, effort="fast")(h)
    assert found.feasible.tolist() == [True, False]
    assert found.rates[:, 0].tolist() == pytest.approx([1.5, 1.5], rel=1e-4)


def test_every_antenna_is_off_where_nothing_pays_unless_a_floor_asks():
    h, system = coded(1, static_power=5.0)
    found = qm.MaxRate(system, [1.0, 1e3, 1e3], min_sum_rate=[0, 0, 1.0], effort="fast")(h)
    assert (found.antennas_on > 0).tolist() == [True, False, True]
    assert found.power[1].item() == pytest.approx(5.0225)
    assert found.feasible.all()


def water_filling(gains, watt_price):
    """The closed form for links with 1 W of static power, and at most 100 W more."""
    sent = (1 / (math.log(2) * max(watt_price, 1e-9)) - 1 / gains).clamp(0, 100)
    return SimpleNamespace(sum_rate=torch.log2(1 + gains * sent), power=1 + sent)


def never_silent(gains, watt_price):
    return water_filling(gains, min(watt_price, 1))


GAINS = torch.logspace(-1, 2, 20, dtype=torch.float64)


@pytest.mark.parametrize("rate", [0.05, 2.0, 8.0])
def test_the_fitted_price_gives_the_rate(rate):
    price = qm.fit_watt_price(water_filling, GAINS, rate)
    assert rate <= water_filling(GAINS, price).sum_rate.mean() <= 1.002 * rate


def test_without_a_rate_the_price_gives_the_most_bits_per_joule():
    def efficiency(price):
        found = water_filling(GAINS, price)
        return found.sum_rate.sum() / found.power.sum()

    best = max(map(efficiency, torch.logspace(-1, 1, 200).tolist()))
    assert efficiency(qm.fit_watt_price(water_filling, GAINS)) >= 0.998 * best


def test_one_price_beats_the_best_efficiency_of_each_channel():
    h, system = draw(16, antennas=4, users=2, static_power=0.2)
    solver, each = qm.MaxRate(system, effort="fast"), qm.MaxEE(system, effort="fast")(h)
    priced = solver(h, watt_price=qm.fit_watt_price(solver, h, each.sum_rate.mean()))
    assert priced.sum_rate.sum() >= each.sum_rate.sum()
    assert priced.power.sum() < 0.95 * each.power.sum()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda h, system: qm.MaxRate(system, -1), "watt_price must be finite and not negative"),
        (lambda h, system: qm.MaxRate(system, None), "needs a value for watt_price"),
        (lambda h, system: qm.MaxRate(system)(h, watt_price=[1, 2, 3]), "watt_price has batch axes"),
        (lambda h, system: qm.fit_watt_price(qm.MaxEE(system), h), "MaxEE takes no watt_price"),
        (lambda h, system: qm.fit_watt_price(qm.MaxRate(system), h, 0), "mean_sum_rate must be positive"),
        (lambda h, system: qm.fit_watt_price(qm.MaxRate(system[:0]), h[:0]), "no samples"),
        (lambda *_: qm.fit_watt_price(water_filling, GAINS, 50), "out of reach: a watt_price of 0"),
        (lambda *_: qm.fit_watt_price(never_silent, GAINS, 0.1), "the solver's floors keep it at"),
        (lambda *_: qm.fit_watt_price(water_filling, 0 * GAINS), "no bit is carried"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(*coded(2))


@pytest.mark.parametrize("weight", [3.0, 0.01])
def test_equal_weights_scale_the_fitted_price_and_change_nothing_else(weight):
    h, system = draw(8, antennas=4, users=2)
    plain, weighted = (qm.MaxRate(system, user_weights=x, effort="fast") for x in (None, [weight] * 2))
    price = qm.fit_watt_price(plain, h)
    assert qm.fit_watt_price(weighted, h) == pytest.approx(weight * price, rel=1e-2)
    assert qm.fit_watt_price(plain, h, user_weights=weight) == pytest.approx(weight * price, rel=1e-2)

    def hiding(h, watt_price):
        """The best power for weight·log(1 + p) less the price of p + 1, whose best EE is 1/e."""
        p = torch.tensor([min(max(weight / max(watt_price, 1e-9) - 1, 0), 1e3)])
        return SimpleNamespace(sum_rate=p.log1p(), power=p + 1)

    found = hiding(h, qm.fit_watt_price(hiding, h))
    assert (found.sum_rate / found.power).item() == pytest.approx(1 / math.e, rel=0.02)
