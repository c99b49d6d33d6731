import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm

pytest.importorskip("sionna.sys")

from scripts.sionna_link.__main__ import main
from scripts.sionna_link.experiment import Experiment, hold_to
from scripts.sionna_link.link import Adaptation, CodedLink, Delivery
from scripts.sionna_link.sites import CODE, DAC_GAIN, QUICK, SITES, draw_drops, resource_grid
from tests.manual import ROOT, internals_used
from torch_qmimo.adapters import from_sionna


def test_the_quick_form_decodes_bits_and_can_rerun_one_method(tmp_path, capsys, monkeypatch):
    words = ["--quick", "--out", str(tmp_path)]
    sites = main(words)
    table = capsys.readouterr().out.splitlines()
    assert len(table) == 2 + 6 + 6 + 5 + 6
    assert (tmp_path / "link.png").read_bytes().startswith(b"\x89PNG")
    for rows in sites.values():
        for row in rows.values():
            assert row["Mbit/s"].value > 0
            assert row["Decoded Mbit/J"].value == pytest.approx(
                row["Mbit/s"].value / row["Watts"].value, 1e-4
            )
    ran, run = [], Experiment.run
    monkeypatch.setattr(Experiment, "run", lambda self, *x: ran.append(x[0]) or run(self, *x))
    main([*words, "--cases", "paper", "--rerun", "qgpi-eem"])
    assert ran == ["qgpi-eem"]
    again = capsys.readouterr().out.splitlines()
    assert [x.rsplit("|", 2)[0] for x in again] == [x.rsplit("|", 2)[0] for x in table[:8]]


def test_the_link_uses_only_the_public_interface():
    for path in (ROOT / "scripts" / "sionna_link").glob("*.py"):
        assert not [name for name in internals_used(path.read_text("utf-8")) if "torch_qmimo" in name]


def test_the_link_measures_what_the_model_says_of_the_true_channel():
    drops, adaptation = draw_drops(SITES["macro"], QUICK._replace(drops=6), seed=1), Adaptation()
    link, system = CodedLink(drops, adaptation, seed=0), drops.system
    w = qm.ScheduledRZF(system.replace(code=CODE), watt_price=0.1)(drops.band).w
    promised = qm.SpectralEfficiency(system)(drops.band, w)
    efficiency = qm.EnergyEfficiency(system)(drops.band, w)

    used = resource_grid(QUICK.subcarriers, QUICK.users, 1).effective_subcarrier_ind
    real = system.replace(channel_error=None, distortion_table=qm.System(1, 1).distortion_table)
    rates = qm.SpectralEfficiency(real.replace(quantizer="uniform"))(from_sionna(drops.truth)[:, 0, used], w)
    gain, noise = link.measure(w)
    assert_close(torch.log2(1 + gain.abs().square() / noise).mean(1), rates, atol=0.5, rtol=0)
    delivery = link(w)
    watts = torch.where(delivery.blocks_sent > 0, promised.sum(-1) / efficiency, system.power_model.static)
    assert_close(delivery.watts, watts, rtol=0.02, atol=0)
    assert 0.5 < delivery.throughput.sum() / (0.65 * 100e6 * rates.sum()) < 0.9
    with pytest.raises(ValueError, match="max_antenna_power"):
        link(1.05 * qm.RZF(system)(drops.band).w)


def link_with_faint_users(site):
    """Users 0 and 1 are near the station, and users 2 and 3 too far for any MCS."""
    drops = draw_drops(SITES[site], QUICK._replace(users=4), seed=0)
    gain = drops.truth.abs().square().mean((4, 6), keepdim=True)
    snr = torch.tensor([100, 100, 1e-3, 1e-3]).view(4, 1, 1, 1, 1, 1)
    truth = drops.truth * (snr * drops.system.noise_power / drops.system.max_power / gain).sqrt()
    band = from_sionna(truth)[:, 0, resource_grid(QUICK.subcarriers, 4, 1).effective_subcarrier_ind]
    drops = drops._replace(
        truth=truth,
        estimate=truth,
        band=band,
        system=drops.system.replace(channel_error=torch.zeros(len(band), 4)),
    )
    return CodedLink(drops, Adaptation(), seed=0)


@pytest.mark.parametrize("site", ["paper", "macro"])
def test_muted_users_leave_no_interference_and_their_power_goes_to_the_others(site):
    link = link_with_faint_users(site)
    everyone = qm.MRT(link.drops.system)(link.drops.band).w / 4
    near = everyone * torch.tensor([1, 1, 0, 0]) * 2**0.5
    assert_close(link.adapt(everyone)[0], near)
    delivery = link(everyone)
    assert delivery.blocks_sent.tolist() == [2] * QUICK.drops
    assert_close(delivery, link(near))


def test_power_that_is_given_back_stops_at_an_antennas_limit():
    link = link_with_faint_users("macro")
    system, band = link.drops.system, link.drops.band
    w = torch.zeros_like(band.mT)
    # Each user has an antenna of its own, at half of that antenna's limit.
    w[..., :4, :] = torch.eye(4) * (0.5 / band.shape[-1] / DAC_GAIN) ** 0.5
    alone = link.mute(w, torch.tensor([False, True, True, True]).expand(len(w), -1))
    assert_close(alone, w * torch.tensor([2**0.5, 0, 0, 0]))
    assert_close(link(w * 0).watts, torch.full((len(w),), system.power_model.static))


@pytest.mark.parametrize(("site", "share"), [("paper", 0.8), ("macro", 0.65)])
def test_bits_count_only_for_the_time_in_which_the_site_sends_data(site, share):
    link = link_with_faint_users(site)
    w = qm.RZF(link.drops.system)(link.drops.band).w
    mcs, bits = link.adapt(w)[1], link.adaptation.order * link.adaptation.code_rate
    assert_close(link(w).throughput, share * 100e6 * bits[mcs[:, :2]].sum(-1), rtol=0.005, atol=0)


def test_the_link_makes_its_tensors_on_sionnas_device():
    # As on a GPU, a tensor that is made without a device lands apart from Sionna's.
    with torch.device("meta"):
        result = Experiment(SITES["everyone"], QUICK, seed=0).run("scheduled", None)
    assert result.delivery.throughput.sum() > 0


@pytest.mark.parametrize(
    ("reach", "throughput", "watts"), [((0, 99), 10, 101), ((0, 9), 9, 82), ((12, 99), 12, 145)]
)
def test_a_method_is_held_to_the_target_as_far_as_it_can_be(reach, throughput, watts):
    def run(aim):
        rate = torch.tensor([9.5 * aim]).clamp(*reach)
        return Delivery(rate, 1 + rate**2, *[rate] * 5)

    held = hold_to(10.0, run)
    assert held.throughput.item() == pytest.approx(throughput)
    assert held.watts.item() == pytest.approx(watts, rel=2e-3)
