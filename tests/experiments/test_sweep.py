import numpy as np
import pytest
import torch

import torch_qmimo as qm
from torch_qmimo.experiments.source import Source

IDEAL = {"dac_bits": "inf", "adc_bits": "inf"}


@pytest.fixture
def sweep(qmimo, write_study, read_rows, tmp_path):
    def run(**sections):
        assert qmimo("sweep", write_study(**sections), "--out", tmp_path / "out") == 0
        return read_rows(tmp_path / "out" / "results.csv")

    return run


def test_single_user_file_gives_the_shannon_rate(sweep, tmp_path, figures):
    h = 1e-3 * np.random.default_rng(0).normal(size=(300, 1, 4, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", h)
    channels = {"path": "h.npy", "axes": "bkn"}
    rows = sweep(channels=channels, samples=300, scenario=IDEAL, methods=["mrt"], sweep={"snr_db": [0, 10]})
    gain = (abs(h) ** 2).sum((1, 2)) / (abs(h) ** 2).mean()
    assert [row["sum_rate"] for row in rows] == pytest.approx([np.log2(1 + x * gain).mean() for x in (1, 10)])
    assert [row["samples"] for row in rows] == [300, 300]


def test_methods_and_points_share_their_channels(sweep, figures):
    rows = sweep(methods=["zf", {"method": "zf", "label": "again"}], sweep={"static_power": [0, 5]})
    assert len({row["sum_rate"] for row in rows}) == 1
    assert rows[2]["power"] - rows[0]["power"] == pytest.approx(5)


def test_chunks_and_seeds_draw_different_channels():
    sources = [Source(qm.Scenario(antennas=2, users=1), 600, seed) for seed in (0, 1)]
    h = torch.cat([source.chunk(start).h for source in sources for start in source.starts])
    assert len(torch.view_as_real(h).unique(dim=0)) == 1200


def test_selection_ratios_add_up_to_the_antennas_on(sweep, figures):
    scenario = {"antennas": 5, "users": 2, "dac_bits": [15, 4, 4, 15, 4]}
    low, high = sweep(scenario=scenario, methods=["qgpi-eem"], measure="selection", samples=30)
    assert (low["resolution"], high["resolution"]) == (4, 15)
    assert 3 * low["selection_ratio"] + 2 * high["selection_ratio"] == pytest.approx(low["antennas_on"])
    assert high["selection_ratio"] < low["selection_ratio"]


def test_convergence_ends_where_the_solver_does(sweep, figures):
    rows = sweep(methods=["qgpi-eem"], measure="convergence", samples=30)
    assert [row["iteration"] for row in rows] == list(range(11))
    assert (rows[0]["mu"], rows[0]["settled"]) == (0, 0)
    assert 0 < rows[-1]["settled"] == rows[-1]["converged"]
    assert "users served" in figures[0].axes[-1].get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("axes", [{}, {"dac_bits": [3, "inf", "2..4"]}])
def test_ee_is_never_drawn_alone(sweep, figures, axes):
    sweep(sweep=axes, plot={"y": "energy_efficiency"})
    labels = [panel.get_ylabel() or panel.get_xlabel() for panel in figures[0].axes]
    assert labels == ["EE (bit/J/Hz)", "Sum SE (bit/s/Hz)", "Users served"]


def test_curves_hold_the_table(sweep, figures):
    rows = sweep(sweep={"dac_bits": [4, 1], "users": [1, 2]}, plot={"y": "sum_rate", "panels": "users"})
    for users, panel in enumerate(figures[0].axes, start=1):
        expected = sorted([row["dac_bits"], row["sum_rate"]] for row in rows if row["users"] == users)
        assert panel.lines[0].get_xydata().tolist() == expected


def test_labels_stay_text(sweep, tmp_path):
    text = r"=$\nonsense{$ {x}"
    plot = {"y": "sum_rate", "log": ["sum_rate", "antennas"]}
    axes = {"antennas": [2, 32], text: {text: {}}}
    rows = sweep(title=text, methods=[{"method": "rzf", "label": text}], sweep=axes, plot=plot)
    assert rows[0]["method"] == rows[0][f"'{text}"] == f"'{text}"
    assert (tmp_path / "out" / "results.png").read_bytes().startswith(b"\x89PNG")
