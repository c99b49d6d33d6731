import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm
from torch_qmimo.presets import sleep_preset

STATES = [(0.02, 0.05, 2e-3), (0.1, 0.008, 1e-4), (0.3, 0.0, 0.0)]


def small(**fields):
    cell = {"antennas": 6, "users": 2, "snr_db": 15, "static_power": 0.3, "dac_bits": 6, "adc_bits": 8}
    return qm.Scenario(**cell | fields).sample(2, dtype=torch.complex128)


def metered(out, period, states=STATES):
    """The watts from the definition, after checking that each pause holds its transition."""
    watts, seconds, joules = torch.tensor([*states, (0, 0, 0)], dtype=torch.float64)[out.sleep_state].unbind(
        -1
    )
    assert ((1 - out.duty) * period >= seconds).all()
    assert ((out.duty == 1) == (out.sleep_state == -1)).all()
    return out.duty * out.solution.power + (1 - out.duty) * watts + joules / period


@pytest.mark.parametrize(
    ("name", "asleep", "full", "unit"),
    [
        ("tr38.864", 55, 280, 5),
        ("tr38.864@4W", 55, 280, 4),
        ("tr38.864-set2", 50, 200, 5),
        ("tr38.864-cat2", 5.5, 32, 43.75),
        ("tr38.864-cat2-set2@12.5W", 5, 26, 12.5),
    ],
)
def test_presets_draw_the_reports_units(name, asleep, full, unit):
    site = qm.Scenario.site(name, users=1, dac_bits="inf")
    w = torch.full((site.antennas, 1), site.antennas**-0.5, dtype=torch.complex128)
    watts = qm.PowerConsumption(site.sample(1)[1])
    assert [watts(x).item() / unit for x in (0 * w, w)] == pytest.approx([asleep, full])
    assert sleep_preset(name)[::2] == [(unit, *sleep_preset(name)[0][1:]), (asleep * unit, 0, 0)]


def test_a_unit_too_small_for_the_amplifiers_is_refused():
    with pytest.raises(ValueError, match="radiate more than"):
        qm.PowerModel.preset("tr38.864@1W")


def test_it_matches_a_grid_of_duties_with_a_fifth_of_its_solves():
    h, system = small()
    demand, solver, calls = (
        torch.tensor([0.05, 0.6, 1.7, 3.0])[:, None, None],
        qm.MinPower(system, effort="fast"),
        [],
    )
    duty = torch.linspace(0.01, 1, 100, dtype=torch.float64)[:, None, None]
    grid = solver(h, min_user_rate=(demand / duty[..., None]).clamp_max(9))
    power = grid.power.where(grid.feasible, torch.inf)
    solver.register_forward_hook(lambda *_: calls.append(1))
    for period in (0.01, 0.06):
        calls.clear()
        out = qm.DutyCycle(solver, sleep_states=STATES, period=period)(h, min_user_rate=demand)
        best = power[-1]
        for watts, seconds, joules in STATES:
            mean = duty * power + (1 - duty) * watts + joules / period
            best = best.minimum(mean.where((1 - duty) * period >= seconds - 1e-9, torch.inf).amin(0))
        assert len(calls) <= 20
        assert out.solution.feasible.all()
        assert (out.mean_power <= torch.minimum(1.005 * best, power[-1] * (1 + 1e-6))).all()
        assert_close(out.mean_power, metered(out, period))
        assert_close(out.mean_rates, out.duty[..., None] * qm.SpectralEfficiency(system)(h, out.solution.w))
        assert (out.mean_rates >= demand).all()
        # Some duty is held by a transition time.
        assert any(((1 - out.duty) * period - seconds).abs().min() < 1e-6 for _, seconds, _ in STATES[:2])


def test_no_demand_sleeps_and_one_out_of_reach_is_flagged():
    h, system = small()
    out = qm.DutyCycle(qm.MinPower(system), STATES, 1.0)(h, min_user_rate=[[0.0], [50.0]])
    assert (out.duty.tolist(), out.sleep_state.tolist()) == ([0, 1], [0, -1])
    assert out.solution.feasible.tolist() == [True, False]
    assert_close(out.mean_power, metered(out, 1.0))


@pytest.mark.parametrize(
    ("fields", "build"),
    [
        ({"code": "5g-64qam"}, lambda system: qm.MinPower(system, effort="fast")),
        ({"subcarriers": 2}, lambda system: qm.MaxEE(system, effort="fast")),
        ({"user_antennas": 2}, lambda x: qm.MultiAntennaUsers(qm.MinPower(x, effort="fast"), 2, rounds=1)),
        ({}, lambda system: qm.MaxRate(system, watt_price=5.0, effort="fast")),
        ({}, lambda system: qm.UnrolledQGPIEEM(system, 2, safeguard=True, backend="torch").eval()),
        ({}, qm.QRZF),
    ],
    ids=["code", "band", "streams", "price", "layer", "no floors"],
)
def test_any_solver_meets_its_mean_demands_with_fewer_watts(fields, build):
    h, system = small(**fields)
    solver, floors = build(system), {"min_user_rate": [0.2, 0.1], "min_sum_rate": 0.4}
    with torch.no_grad():
        out = qm.DutyCycle(solver, STATES, 0.02)(h, **floors)
        alone = solver(h) if build is qm.QRZF else solver(h, **floors)
    assert out.solution.feasible.all()
    assert (out.mean_rates >= torch.tensor([0.2, 0.1]) * (1 - 1e-5)).all()
    assert (out.mean_rates.sum(-1) >= 0.4 * (1 - 1e-5)).all()
    assert (out.mean_power < alone.power).all()
    assert_close(out.mean_power, metered(out, 0.02))


def test_the_margin_for_an_outage_is_not_spent_on_sleep():
    h, system = small(channel_error_db=15)
    solver = qm.MinPower(system, min_user_rate=0.3, outage=0.05, effort="fast")
    out = qm.DutyCycle(solver, STATES, 0.02)(h[:1], system=system[:1])
    assert out.duty < 1
    assert_close(
        out.solution.rates, solver(h[:1], system=system[:1], min_user_rate=0.3 / out.duty[:, None]).rates
    )


@pytest.mark.parametrize(
    ("states", "period", "message"),
    [
        (STATES, 0, "period must be positive"),
        (STATES, float("nan"), "period must be positive"),
        (STATES, [1, 2], "period must be one number"),
        ([(1, 2)], 1, "three numbers"),
        ([(1, 2, 3), (1, 2)], 1, "three numbers"),
        ([], 1, "three numbers"),
        ([(1, "long", 0)], 1, "three numbers"),
        ([(1, 0, 0), (1, -1, 0)], 1, "transition seconds of sleep state 1"),
        ("macro", 1, "has no sleep states"),
    ],
)
def test_bad_sleep_is_named(states, period, message):
    with pytest.raises(ValueError, match=message):
        qm.DutyCycle(qm.MinPower(qm.System(4, 4)), sleep_states=states, period=period)
