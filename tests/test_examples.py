import pytest

from scripts.evidence import demo
from scripts.examples import denoiser, fairness, learned_bits, own_network, site_load, sleep
from scripts.maintenance import site_load_picture


def test_the_denoiser_beats_the_raw_estimate():
    efficiency = denoiser.run(steps=30)
    assert 1.05 * efficiency["noisy estimate"] < efficiency["denoised"] < efficiency["true channel"]


def test_a_network_of_ones_own_learns_to_switch_antennas_off(monkeypatch):
    frontier = own_network.qm.frontier
    monkeypatch.setattr(
        own_network.qm, "frontier", lambda x, *rest, **more: frontier([x["My network"]], *rest, **more)
    )
    dear, free = own_network.run(steps=200, channels=20, points=2).rows
    assert dear["antennas_on"] < 12 < free["antennas_on"]
    assert dear["within_budget"] == free["within_budget"] == 1


def test_learned_bits_beat_their_start():
    efficiency = learned_bits.run(steps=25)
    assert efficiency["learned"] > 1.1 * efficiency["10 bits"]


def test_min_power_saves_watts_over_zero_forcing():
    watts = site_load.run(channels=1, subcarriers=2, demands=(1.0, 3.0))
    least, best_number, all_on = (watts[name].power for name in site_load.METHODS)
    assert all(found.feasible.all() for found in watts.values())
    assert ((least < best_number) & (best_number < all_on)).all()
    assert least[0] < least[1]


def test_sleep_and_switching_off_save_most_together(tmp_path):
    found = sleep.run(channels=1, demands=(0.2,), antennas=4, users=1, max_antenna_power=None)
    neither, asleep, off, both = (watts for watts, _, _ in found.values())
    assert both <= asleep < off < neither
    site_load_picture.plot(found, (0.2,)).savefig(tmp_path / "load.png", dpi=30)


def test_proportional_fairness_gives_every_user_a_turn():
    plain, fair = (rates for rates, _ in fairness.run(slots=12, cells=1).values())
    assert plain.amax(0).min() < 0.1 < fair.amax(0).min()


def test_the_demo_holds_all_methods_to_one_rate_and_its_rzf_is_a_real_rival(tmp_path):
    paper, rzf, layer, search = rows = demo.measure(4)
    assert all(row["floors_met"] == row["within_budget"] == 1 for row in rows)
    assert all(row["sum_rate"] == pytest.approx(paper["sum_rate"], rel=0.02) for row in rows)
    efficiency = "overall_mbit_per_joule"
    assert paper[efficiency] < 0.95 * search[efficiency] < min(rzf[efficiency], layer[efficiency])
    assert f"{search[efficiency]:,.0f}" in demo.table(rows).text()
    demo.draw(rows).savefig(tmp_path / "compare.png", dpi=30)
