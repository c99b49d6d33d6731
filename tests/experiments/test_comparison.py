import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from torch_qmimo.methods import METHODS

SMALL = ("--samples", 6, "--antennas", 6, "--users", 2)


@pytest.fixture
def channels(tmp_path):
    h = np.random.default_rng(0).normal(size=(260, 2, 3, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", h)
    return torch.from_numpy(h)


def test_compare_shows_every_solver_with_its_service(qmimo, tmp_path, read_rows, capsys):
    assert qmimo("compare", *SMALL, "--out", tmp_path) == 0
    rows = {row["method"]: row for row in read_rows(tmp_path / "compare.csv")}
    matched = rows.pop("MaxEE at Q-GPI-EEM's SE")
    assert list(rows) == [method.label for method in METHODS.values()]
    assert matched["sum_rate"] >= 0.999 * rows["Q-GPI-EEM"]["sum_rate"]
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
    header, row = capsys.readouterr().out.splitlines()[1:]
    assert header.endswith("Floors met")
    assert row.endswith(" 0.0%")


def test_frontier_trades_ee_for_rate(qmimo, tmp_path, read_rows, figures):
    assert qmimo("frontier", *SMALL, "--points", 3, "--methods", "qwmmse", "--out", tmp_path) == 0
    free, half, full, rival = read_rows(tmp_path / "frontier.csv")
    assert [row["floor_share"] for row in (free, half, full)] == [0, 0.5, 1]
    assert free["sum_rate"] < full["sum_rate"] == pytest.approx(rival["sum_rate"], rel=0.01)
    assert free["energy_efficiency"] > full["energy_efficiency"] >= 0.99 * rival["energy_efficiency"]
    assert [panel.get_ylabel() for panel in figures[0].axes] == ["EE (bit/J/Hz)", "Users served"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compare h.npy --axes bkn", "--dac-bits is needed"),
        ("compare h.npy --axes bkn --users 2", "--users is for the generated scenario"),
        ("compare h.npy --axes bkn --samples 261", "the file holds 260"),
        ("compare --methods rzf --min-user-rate 1", "needs max-ee"),
        ("compare --dac-bits 5..2", "rising range"),
        ("compare --out h.npy", "must be a folder"),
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
