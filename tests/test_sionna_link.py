import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm

pytest.importorskip("sionna.sys")

from scripts.sionna_link.__main__ import main
from scripts.sionna_link.experiment import hold_to
from scripts.sionna_link.link import Adaptation, CodedLink, Delivery
from scripts.sionna_link.rzf import TunedRZF
from scripts.sionna_link.sites import QUICK, SITES, draw_drops, resource_grid
from torch_qmimo.adapters import from_sionna


def test_the_quick_form_decodes_bits_for_every_method(tmp_path, capsys):
    sites = main(["--quick", "--out", str(tmp_path)])
    assert len(capsys.readouterr().out.splitlines()) == 2 + 2 * 10
    assert (tmp_path / "link.png").read_bytes().startswith(b"\x89PNG")
    for rows in sites.values():
        for row in rows.values():
            assert row["Mbit/s"].value > 0
            assert row["Decoded Mbit/J"].value == pytest.approx(
                row["Mbit/s"].value / row["Watts"].value, 1e-4
            )


def test_the_link_measures_what_the_model_says_of_the_true_channel():
    drops, adaptation = draw_drops(SITES["macro"], QUICK._replace(drops=6), seed=1), Adaptation()
    link, system = CodedLink(drops, adaptation, seed=0), drops.system
    rzf = TunedRZF(drops, adaptation.staircase(QUICK.subcarriers), everything=True)
    w = rzf.at_least()
    promised = qm.SpectralEfficiency(system)(drops.band, w)
    efficiency = qm.EnergyEfficiency(system)(drops.band, w)
    assert (rzf.watts * efficiency / promised.sum(-1) - 1).abs().amin((0, 1)).max() < 1e-5

    used = resource_grid(QUICK.subcarriers, QUICK.users, 1).effective_subcarrier_ind
    real = system.replace(channel_error=None, distortion_table=qm.System(1, 1).distortion_table)
    rates = qm.SpectralEfficiency(real.replace(quantizer="uniform"))(from_sionna(drops.truth)[:, 0, used], w)
    gain, noise = link.measure(w)
    assert_close(torch.log2(1 + gain.abs().square() / noise).mean(1), rates, atol=0.5, rtol=0)
    delivery = link(w)
    watts = torch.where(delivery.blocks_sent > 0, promised.sum(-1) / efficiency, system.power_model.static)
    assert_close(delivery.watts, watts, rtol=0.02, atol=0)
    assert 0.5 < delivery.throughput.sum() / (0.8 * 100e6 * rates.sum()) < 0.9
    with pytest.raises(ValueError, match="max_antenna_power"):
        link(1.05 * rzf.at_full_power())


@pytest.mark.parametrize(
    ("reach", "throughput", "watts"), [((0, 99), 10, 101), ((0, 9), 9, 82), ((12, 99), 12, 145)]
)
def test_a_method_is_held_to_the_target_as_far_as_it_can_be(reach, throughput, watts):
    def run(aim):
        rate = torch.tensor([9.5 * aim]).clamp(*reach)
        return Delivery(rate, 1 + rate**2, rate, rate, rate)

    held = hold_to(10.0, run)
    assert held.throughput.item() == pytest.approx(throughput)
    assert held.watts.item() == pytest.approx(watts, rel=2e-3)
