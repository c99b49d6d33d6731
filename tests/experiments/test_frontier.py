from types import SimpleNamespace

import pytest
import torch

import torch_qmimo as qm
from torch_qmimo.experiments.scoring import calling

H, SYSTEM = qm.Scenario(antennas=4, users=2, dac_bits=4, adc_bits=8, cell_radius=500).sample(12)


def matched(h, system):
    return qm.MRT(system)(h).w


def floored(h, system, min_sum_rate=None):
    return qm.MaxEE(system, min_sum_rate, effort="fast")(h)


def priced(h, system, watt_price=0.0, min_sum_rate=None):
    return qm.MaxRate(system, watt_price, min_sum_rate, effort="fast")(h)


def test_each_method_is_swept_by_the_best_means_that_it_takes():
    found = qm.frontier([priced, floored, matched], H, SYSTEM, points=3)
    by_price, by_floor, by_budget = (found.rows[first : first + 3] for first in (0, 3, 6))
    for curve, means in ((by_price, "price"), (by_floor, "floor"), (by_budget, "budget")):
        assert [row["swept_by"] for row in curve] == [means] * 3
        assert curve[0]["sum_rate"] < curve[1]["sum_rate"] < curve[2]["sum_rate"]
        assert curve[0]["overall_energy_efficiency"] > curve[2]["overall_energy_efficiency"]
        assert all(row["within_budget"] == 1 for row in curve)
    assert by_price[0]["watt_price"] == pytest.approx(by_price[0]["overall_energy_efficiency"], rel=0.05)
    for row, out in (
        (by_price[1], priced(H, SYSTEM, by_price[1]["watt_price"])),
        (by_floor[1], floored(H, SYSTEM, 0.5 * qm.QWMMSE(SYSTEM)(H).sum_rate)),
        (by_budget[2], qm.MRT(SYSTEM)(H)),
    ):
        overall = float(out.sum_rate.sum() / out.power.sum())
        assert row["overall_energy_efficiency"] == pytest.approx(overall, 1e-4)
    assert "Swept by" in str(found)
    figure = found.plot()
    assert [x.get_ylabel() for x in figure.axes] == ["Overall EE (bit/J/Hz)", "Users served"]
    assert figure.legends[0].get_texts()[2].get_text() == "matched, by budget"


def test_a_floor_holds_along_every_curve_and_a_price_is_refused():
    rows = qm.frontier([priced, floored], H, SYSTEM, points=2, min_sum_rate=3.0).rows
    assert min(row["sum_rate"] for row in rows) > 2.99
    with pytest.raises(ValueError, match="sweeps the price"):
        qm.frontier([qm.MaxRate(SYSTEM, 2.0)], H, SYSTEM)


def test_equal_weights_leave_a_curve_as_it_is():
    solvers = {x: qm.MaxRate(SYSTEM, user_weights=[x, x], effort="fast") for x in (1, 1024)}
    rates = [row["sum_rate"] for row in qm.frontier(solvers, H, SYSTEM, points=2).rows]
    assert rates[:2] == pytest.approx(rates[2:])


def test_a_method_that_sends_nothing_is_one_point():
    [row] = qm.frontier([lambda h, system: 0 * h.mT], H, SYSTEM).rows
    assert row["sum_rate"] == 0


def test_the_time_leaves_out_a_first_call_and_counts_every_budget(monkeypatch):
    calls = []
    monkeypatch.setattr(calling, "time", SimpleNamespace(perf_counter=lambda: sum(calls)))

    def compiled_at_first(h, system):
        calls.append(0.012 if calls else 60.0)
        return matched(h, system)

    found = qm.compare([compiled_at_first], H, SYSTEM)
    assert found.rows[0]["milliseconds"] == pytest.approx(1)
    assert "Time (ms a channel)" in str(found)
    rows = qm.compare([priced, compiled_at_first], H, SYSTEM, watt_price=1.0).rows
    assert rows[1]["milliseconds"] == pytest.approx(24)


def test_the_first_call_takes_none_of_the_random_numbers():
    drawn = []
    torch.manual_seed(0)
    qm.compare([lambda h, system: drawn.append(torch.rand(())) or matched(h, system)], H, SYSTEM)
    assert drawn[0] == drawn[1]
