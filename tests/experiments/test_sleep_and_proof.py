import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torch_qmimo as qm
from torch_qmimo.experiments.studies.study import load_study

STATES = [[0.1, 0.008, 1e-4], [0.3, 0.0, 0.0]]
SOLVE = "solve h.npy --axes bkn --dac-bits 6 --adc-bits 8 --noise-dbm 15 --static-power 0.3 --out r.npz"
SLEEP = "--sleep-period 20ms --sleep-state 0.1 0.008 1e-4 --sleep-state 0.3 0 0"
SYSTEM = qm.System(6, 8, 1.0, qm.dbm_to_watts(15), qm.PowerModel(0.3))


@pytest.fixture
def h(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    h = qm.Scenario(antennas=6, users=2, snr_db=15).sample(3, dtype=torch.complex128)[0]
    np.save("h.npy", h.numpy())
    return h


def test_the_bound_is_the_least_watts_on_any_antennas_at_each_methods_rates(h):
    (row,) = qm.compare(["qrzf"], h, SYSTEM, prove=True).rows
    own = qm.QRZF(SYSTEM)(h)
    least = qm.MinPower(SYSTEM, min_user_rate=own.rates, effort="thorough")(h).power
    assert 0.998 * least.mean() < row["lower_bound"] <= least.mean()
    assert row["gap_percent"] == pytest.approx(100 * (own.power / least - 1).mean().item(), abs=0.2)


def test_a_precoder_over_budget_leaves_a_finite_table(h):
    (row,) = qm.compare([lambda h, system: 30 * qm.QZF(system)(h).w], h, SYSTEM, prove=True).rows
    assert row["within_budget"] == 0
    assert row["lower_bound"] <= row["power"]


def test_min_power_returns_what_its_proof_finds(qmimo, h, monkeypatch):
    least = qm.MinPower(SYSTEM, min_user_rate=1.0, effort="thorough")(h).power
    search = qm.MinPower._solve

    def wasteful(self, problem):
        return search(
            self, problem._replace(goal=problem.goal._replace(min_user_rate=2 * problem.goal.min_user_rate))
        )

    monkeypatch.setattr(qm.MinPower, "_solve", wasteful)
    assert qmimo(*f"{SOLVE} --method min-power --min-user-rate 1 --prove".split()) == 0
    result = qm.load_result("r.npz")
    assert_allclose(result["power"], least, rtol=1.1e-3)
    assert (result["lower_bound"] <= least.numpy()).all()
    assert (result["gap_percent"] <= 0.1).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prove --subcarriers 2", "wideband"),
        ("--prove --user-antennas 2", "several antennas"),
        ("--prove --quantizer uniform", "quantizer"),
        ("--prove --site macro", "amplifier_exponent"),
        ("--sleep-period 1 --min-user-rate 1", "needs sleep_states"),
        ("--sleep-period 1 --min-user-rate 1 --site macro", "has no sleep states"),
        ("--sleep-period 1 --site tr38.864", "no demand"),
        ("--sleep-state 1 0 0", "needs a sleep_period"),
        ("--only duty --out x", "needs a sleep_period"),
        ("--site tr38.86", "did you mean"),
    ],
)
def test_refusals_come_before_any_work(qmimo, h, capsys, monkeypatch, flags, message):
    monkeypatch.setattr("torch_qmimo.experiments.scoring.outcome.call", None)
    assert qmimo(*f"compare --samples 2 --methods max-ee {flags}".split()) == 1
    assert message in capsys.readouterr().err


def test_solve_meters_sleep_with_a_data_share_a_true_channel_and_a_proof(qmimo, h, figures):
    truth = h + 0.05 * h.flip(-1)
    np.save("truth.npy", truth.numpy())
    flags = "--min-user-rate 15 --rate-unit Mbit/s --data-share 0.5 --true-channel truth.npy --plot p.png"
    assert qmimo(*f"{SOLVE} {SLEEP} {flags} --method min-power --effort fast --prove".split()) == 0
    result = qm.load_result("r.npz")
    cycle = qm.DutyCycle(qm.MinPower(SYSTEM, effort="fast"), STATES, 0.02)(h, min_user_rate=0.3)
    assert (result["sleep_period"], result["sleep_states"]) == (0.02, STATES)
    assert_allclose(result["duty"], cycle.duty, rtol=1e-6)
    assert_allclose(result["power"], cycle.mean_power, rtol=1.1e-3)
    assert_allclose(result["mbit_per_second"], 30, rtol=1e-3)
    assert_allclose(result["mbit_per_joule"], result["mbit_per_second"] / result["power"])
    delivered = cycle.duty[:, None] * qm.SpectralEfficiency(SYSTEM)(truth, torch.tensor(result["w"]))
    assert_allclose(result["delivered_rates"], delivered, rtol=1e-6)
    assert_allclose(result["delivered_mbit_per_joule"], 50 * delivered.sum(-1) / cycle.mean_power, rtol=2e-3)
    assert ((result["gap_percent"] >= 0) & (result["gap_percent"] <= 0.1) & result["floors_met"]).all()
    assert len(figures) == 1


def test_every_method_sleeps_at_a_price_and_with_streams(h):
    sleep = {"sleep_period": 0.02, "sleep_states": STATES, "min_user_rate": 0.2, "effort": "fast"}
    rows = qm.compare(["max-rate", "qrzf"], h[:1], SYSTEM, watt_price=5.0, **sleep).rows
    rows += qm.compare(["min-power"], h[:1, None], SYSTEM, streams=1, **sleep).rows
    assert all(row["floors_met"] == 1 and row["duty"] < 0.6 for row in rows)
    assert rows[0]["net_rate"] == pytest.approx(rows[0]["sum_rate"] - 5 * rows[0]["power"])
    with pytest.raises(ValueError, match="not both"):
        qm.compare(["max-rate"], h, SYSTEM, mean_sum_rate=1.0, **sleep)


def test_a_study_sweeps_the_period(qmimo, write_study, read_rows, tmp_path, figures):
    study = write_study(
        scenario={"site": "tr38.864", "antennas": 8, "users": 2, "cell_radius": 200},
        methods=["qrzf", {"method": "qrzf", "label": "Own", "options": {"sleep_states": [[0, 0, 0]]}}],
        options={"min_user_rate": 0.1},
        sweep={"sleep_period": [None, 0.02, 0.16]},
    )
    assert qmimo("sweep", study, "--out", tmp_path / "out") == 0
    watts = [row["power"] for row in read_rows(tmp_path / "out" / "results.csv")]
    assert watts[1] == watts[0] > watts[2] > watts[4] > watts[5] == pytest.approx(watts[3])
    with pytest.raises(ValueError, match="needs a sleep_period"):
        load_study(write_study(options={"sleep_states": "tr38.864"}))


@pytest.mark.parametrize("cell", [{}, {"subcarriers": 64, "fading": "rays", "array_rows": 2}])
def test_a_sweep_over_antennas_can_keep_its_users(write_study, cell):
    study = write_study(samples=251, scenario={"largest_array": 16, **cell}, sweep={"antennas": [4, 16]})
    few, many = (x.source.chunk(x.source.starts[-1]) for x in load_study(study).points)
    assert few.h.equal(many.h[..., :4])
    assert few.system.dac_bits.equal(many.system.dac_bits[:, :4])
    assert few.system.adc_bits.equal(many.system.adc_bits)
