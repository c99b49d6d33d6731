import re
import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from torch_qmimo.files import open_channels
from torch_qmimo.methods import BUILT_IN

SMALL = ("--samples", 6, "--antennas", 6, "--users", 2)


@pytest.fixture
def channels(tmp_path):
    h = np.random.default_rng(0).normal(size=(260, 2, 3, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", h)
    return torch.from_numpy(h)


def test_compare_shows_every_solver_with_its_service(qmimo, tmp_path, read_rows, capsys):
    assert qmimo("compare", *SMALL, "--out", tmp_path) == 0
    rows = {row["method"]: row for row in read_rows(tmp_path / "compare.csv")}
    first = ["Q-GPI-EEM", *(f"{x} at Q-GPI-EEM's SE" for x in ("Scheduled RZF", "Unrolled", "MaxEE"))]
    assert list(rows) == [
        *first,
        *(x.label for x in BUILT_IN.values() if not x.joins_with and x.label != first[0]),
    ]
    assert all(rows[label]["sum_rate"] >= 0.999 * rows[first[0]]["sum_rate"] for label in first)
    printed = capsys.readouterr().out
    assert all(heading in printed for heading in ("EE", "Sum SE", "Users served", "Antennas on", "Power (W)"))
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("noise", [("--snr-db", 10), ("--noise-dbm", 7)])
def test_compare_on_a_file_matches_the_library(qmimo, channels, tmp_path, read_rows, figures, noise):
    flags = ["--dac-bits", "2,3,4", "--adc-bits", 5, "--max-power-dbm", 20, "--static-power", 2, *noise]
    assert (
        qmimo("compare", tmp_path / "h.npy", "--axes", "bkn", *flags, "--methods", "qrzf", "--out", tmp_path)
        == 0
    )
    noise_power = 0.01 * channels.abs().square().mean() if noise[0] == "--snr-db" else 10**-2.3
    expected = qm.QRZF(qm.System([2, 3, 4], 5, 0.1, noise_power, qm.PowerModel(2.0)))(channels)
    [row] = read_rows(tmp_path / "compare.csv")
    for metric in ("energy_efficiency", "sum_rate", "users_served", "antennas_on", "power"):
        assert row[metric] == pytest.approx(getattr(expected, metric).double().mean().item())


def test_a_missed_floor_is_shown(qmimo, capsys):
    assert qmimo("compare", *SMALL, "--methods", "max-ee", "--min-sum-rate", 1000) == 0
    header, row = capsys.readouterr().out.splitlines()[1:3]
    assert header.endswith("Floors met")
    assert row.endswith(" 0.0%")


def test_a_floor_reaches_every_solver_that_takes_one(qmimo, tmp_path, read_rows, figures):
    flags = ["--snr-db", 10, "--bandwidth", "20MHz", "--min-sum-rate", 100, "--rate-unit", "Mbit/s"]
    assert qmimo("compare", *SMALL, *flags, "--out", tmp_path) == 0
    rows = {row["method"]: row for row in read_rows(tmp_path / "compare.csv")}
    given = [label for label, row in rows.items() if row["floor_given"] == "sum"]
    assert given == ["MaxEE", "MinPower", "Unrolled", "Scheduled RZF"]
    assert all(rows[label]["floors_met"] == 1 and rows[label]["sum_rate"] > 4.999 for label in given)
    assert rows["Q-GPI-EEM"]["floors_met"] < 1


def test_the_site_and_flags_that_win_over_it(qmimo, channels, tmp_path, read_rows, figures):
    flags = "--axes bkn --dac-bits 3 --adc-bits 6 --snr-db 10 --site macro --hybrid 2 --quantizer uniform"
    assert qmimo("compare", tmp_path / "h.npy", *flags.split(), "--methods", "zf", "--out", tmp_path) == 0
    model, noise = qm.PowerModel.preset("macro").replace(hybrid=2), 0.9375 * channels.abs().square().mean()
    expected = qm.ZF(qm.System(3, 6, 9.375, noise, model, max_antenna_power=3.125, quantizer="uniform"))(
        channels
    )
    [row] = read_rows(tmp_path / "compare.csv")
    for metric in ("power", "sum_rate"):
        assert row[metric] == pytest.approx(getattr(expected, metric).mean().item())


def test_the_tolerance_reaches_the_sum_rate_solver_too(qmimo, tmp_path, read_rows, figures):
    flags = ["--methods", "qgpi-sem", "rzf", "--direction-tolerance", 0, "--option", "max_iterations=7"]
    assert qmimo("compare", *SMALL, *flags, "--out", tmp_path) == 0
    assert read_rows(tmp_path / "compare.csv")[0]["iterations"] == 7


def test_a_true_channel_keeps_the_estimates_groups(qmimo, tmp_path, read_rows, figures, capsys):
    truth = np.random.default_rng(0).normal(size=(9, 4, 3, 2)) @ [1, 1j]
    truth[4] = 0
    np.savez(tmp_path / "pair.npz", estimate=truth + 0.3, truth=truth, short=truth[:8])
    flags = (
        "--key estimate --axes pnf --users 3 --dac-bits 4 --adc-bits 8 --noise-dbm 20 --channel-error-db 10"
    )
    words = ["compare", tmp_path / "pair.npz", *flags.split(), "--methods", "qrzf", "--out", tmp_path]
    assert qmimo(*words, "--true-key", "truth") == 0
    with open_channels(tmp_path / "pair.npz", key="estimate", axes="pnf", users=3) as file:
        real = torch.from_numpy(truth[file.positions(0, 3)]).permute(0, 3, 1, 2)
    exact = qm.System(4, 8, noise_power=0.1, wideband=True)
    error = 0.1 * (real + 0.3).abs().square().mean((1, 3))
    promised = qm.QRZF(exact.replace(channel_error=error))(real + 0.3)
    delivered = qm.SpectralEfficiency(exact)(real, promised.w).sum(-1)
    [row] = read_rows(tmp_path / "compare.csv")
    assert row["sum_rate"] == pytest.approx(promised.sum_rate.mean().item())
    assert row["delivered_sum_rate"] == pytest.approx(delivered.mean().item())
    assert re.search(f"{row['sum_rate']:.2f} +{row['delivered_sum_rate']:.2f}", capsys.readouterr().out)
    assert qmimo(*words, "--true-key", "short") == 1
    assert "must have the estimate's shape" in capsys.readouterr().err


def test_a_method_from_the_working_directory(qmimo, write_module, tmp_path, monkeypatch, capsys):
    write_module("def loud(h, system):\n    return 1e9 * h.mH\n\ndef broken(h, system):\n    return 1 / 0\n")
    monkeypatch.chdir(tmp_path)
    assert qmimo("compare", *SMALL, "--methods", "rzf", "mine:loud") == 0
    assert "loud (over budget)" in capsys.readouterr().out
    assert qmimo("compare", *SMALL, "--methods", "mine:broken") == 1
    assert re.search(r"method 'broken': ZeroDivisionError.*mine.py, line 5", capsys.readouterr().err)


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_a_picture_for_a_journal(qmimo, tmp_path, suffix, start):
    flags = ["--methods", "rzf", "--format", suffix, "--width", "column", "--no-title"]
    assert qmimo("compare", *SMALL, *flags, "--out", tmp_path) == 0
    picture = (tmp_path / f"compare.{suffix}").read_bytes()
    assert picture.startswith(start)
    assert re.search(rb'MediaBox \[ 0 0 252 |width="252pt"', picture)
    assert not re.search(rb"/Type3|One-ring", picture)


@pytest.mark.parametrize(
    "words",
    [
        "compare --methods rzf",
        "frontier --points 2 --methods rzf",
        "sweep study.yaml",
        "reproduce --figures 7",
    ],
)
def test_one_panel_alone_fits_a_column(qmimo, write_study, tmp_path, monkeypatch, figures, panels, words):
    monkeypatch.chdir(write_study(sweep={"users": [1, 2]}, plot={"log": "sum_rate"}).parent)
    assert qmimo(*words.split(), "--samples", 2, "--only", "energy_efficiency", "--out", tmp_path) == 0
    [panel] = panels(figures[0])
    assert (panel.get_ylabel() or panel.get_xlabel(), figures[0].get_figwidth()) == ("EE (bit/J/Hz)", 3.5)


def test_one_panel_of_a_solution(qmimo, channels, tmp_path, figures):
    flags = "--axes bkn --dac-bits 4 --adc-bits 8 --snr-db 10 --method rzf --only users"
    assert qmimo("solve", tmp_path / "h.npy", *flags.split(), "--out", tmp_path / "r.npz") == 0
    assert [panel.get_xlabel() for panel in figures[0].axes] == ["User"]


def test_one_panel_alone_in_python():
    h, system = qm.Scenario(antennas=4, users=2).sample(2)
    found, solution = qm.compare(["rzf"], h, system), qm.RZF(system)(h)
    assert [x.get_xlabel() for x in found.plot(only="power").axes] == ["Power (W)"]
    assert [x.get_xlabel() for x in qm.plot_solution(solution, system, only="users").axes] == ["User"]
    with pytest.raises(ValueError, match="did you mean 'watts'"):
        qm.plot_solution(solution, system, only="watt")


def test_frontier_trades_ee_for_rate(qmimo, tmp_path, read_rows, figures):
    assert qmimo("frontier", *SMALL, "--points", 3, "--methods", "qwmmse", "--out", tmp_path) == 0
    free, half, full, *_, rival = read_rows(tmp_path / "frontier.csv")
    assert [row["floor_share"] for row in (free, half, full)] == [0, 0.5, 1]
    assert free["sum_rate"] < full["sum_rate"] == pytest.approx(rival["sum_rate"], rel=0.01)
    assert free["energy_efficiency"] > full["energy_efficiency"] >= 0.99 * rival["energy_efficiency"]
    assert [panel.get_ylabel() for panel in figures[0].axes] == ["Overall EE (bit/J/Hz)", "Users served"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compare h.npy --axes bkn", "--dac-bits is needed"),
        ("compare h.npy --axes bkn --users 2", "--users is for the generated scenario"),
        ("compare h.npy --axes bkn --samples 261", "the file holds 260"),
        ("compare --methods rzf --min-user-rate 1", "needs max-ee"),
        ("compare --dac-bits 5..2", "rising range"),
        ("compare --out h.npy", "must be a folder"),
        ("compare --out h.npy/deeper", "must be a folder"),
        ("compare --format pdf", "--format needs --out"),
        ("compare --only power", "--only needs --out"),
        ("compare --only energy_eficiency --out out", "did you mean 'energy_efficiency'"),
        ("frontier --only delivered_sum_rate --out out", "needs channel_error_db"),
        ("compare --width wide", "width must be column, page"),
        ("compare --delay-spread 50ns", "needs --subcarriers"),
        ("compare --subcarriers 70000", "subcarriers are above the limit"),
        ("compare --antennas 20000", "20,000 antennas are too many; the limit is 16,384"),
        ("frontier --users 1025", "1,025 users are too many; the limit is 1,024"),
        ("compare --fading rays --scenario rays=100000000", "100,000,000 rays are too many"),
        ("simulate --scenario users=2000", "2,000 users are too many"),
        ("compare --antennas 4096 --subcarriers 4096", "on 4,096 subcarriers are too many"),
        ("compare --true-channel h.npy", "--true-channel needs a FILE"),
        ("compare --scenario cell_radios=5", "did you mean 'cell_radius'"),
        ("compare --methods qrfz", "did you mean 'qrzf'"),
        ("compare --min-user-rate 1,2", "--min-user-rate has 2 values, and the channels have 8 users"),
        ("compare --max-antenna-power 0", "--max-antenna-power must be positive"),
        ("compare --samples 2 --methods min-power", "needs min_sum_rate or min_user_rate"),
        ("compare --samples 2 --methods max-ee --outage 0.1", "outage needs a system with channel_error"),
        ("compare --samples 2 --methods rzf --dac-bits 2.5 --quantizer uniform", "whole number"),
        ("frontier --points 1", "points must be at least 2"),
    ],
)
def test_bad_flags_are_named(qmimo, channels, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert qmimo(*words.split()) == 1
    assert cause in capsys.readouterr().err


def test_help_loads_no_heavy_library():
    script = """
import contextlib, sys
from torch_qmimo.cli.main import main
for command in ("compare", "frontier", "simulate", "sweep", "reproduce"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {"torch", "matplotlib"} & sys.modules.keys()
"""
    assert (
        subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout.count(b"usage")
        == 5
    )


def test_a_heading_names_the_floors_and_ideal_dacs(qmimo, tmp_path, figures):
    flags = [
        "--methods",
        "max-ee",
        "rzf",
        "--dac-bits",
        "inf",
        "--min-user-rate",
        "0.5,1",
        "--min-sum-rate",
        3,
    ]
    assert qmimo("compare", *SMALL, *flags, "--out", tmp_path) == 0
    assert qmimo("compare", *SMALL, "--methods", "rzf", "--out", tmp_path) == 0
    floored, plain = (figure.get_suptitle() for figure in figures)
    assert "Floor: 3 bit/s/Hz in sum\nFloor: 0.5 to 1 bit/s/Hz for each user" in floored
    assert "draw no power" in floored
    assert not re.search("Floor|draw no power", plain)


def test_a_floor_of_one_method_names_it():
    h, system = qm.Scenario(antennas=4, users=2).sample(2)
    found = qm.compare([qm.MaxEE(system, min_sum_rate=2.0), "rzf"], h, system)
    assert "Floor of MaxEE: 2 bit/s/Hz in sum" in found.plot("Two").get_suptitle()


def test_a_study_keeps_a_methods_colour_and_names_no_swept_floor(
    qmimo, write_study, tmp_path, figures, panels
):
    sweep = {"users": [1, 2], "min_sum_rate": [1, 2]}
    study = write_study(methods=["max-ee"], options={"min_user_rate": 0.1}, sweep=sweep)
    assert qmimo("sweep", study, "--samples", 2, "--out", tmp_path / "out") == 0
    first, second = panels(figures[0])[0].lines
    assert first.get_color() == second.get_color() == BUILT_IN["max-ee"].look.colour
    assert first.get_marker() != second.get_marker()
    assert re.findall("Floor.*", figures[0].get_suptitle()) == ["Floor: 0.1 bit/s/Hz for each user"]


def test_a_comparison_counts_a_power_formula_of_ones_own():
    class LinearDAC(qm.PowerModel):
        def antenna_power(self, dac_bits):
            return 0.03 + 0.01 * dac_bits

    h, system = qm.Scenario(antennas=8, users=2, dac_bits=4).sample(3)
    [row] = qm.compare(["qrzf"], h, system.replace(power_model=LinearDAC())).rows
    assert row["power"] == pytest.approx(0.0225 + 8 * 0.07 + 1 / 0.27, rel=1e-4)
