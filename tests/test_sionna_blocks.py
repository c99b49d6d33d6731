import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm
from torch_qmimo import adapters
from torch_qmimo.adapters import from_sionna

phy = pytest.importorskip("sionna.phy")
IDEAL = qm.System(torch.inf, torch.inf, max_power=2.0, noise_power=0.1)
COARSE = qm.System([2, 3, 3, 4, 2, 5], [3, 4], max_power=torch.tensor([2.0, 0.5]), noise_power=[0.02, 0.05])
ONE_CELL, TWO_CELLS = [[1], [1]], [[0, 1], [1, 0], [1, 0], [0, 1]]
USED = [2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 13, 14]


def layout(association=ONE_CELL, symbols=3, rx_ant=1, **grid):
    cells = np.array(association)
    count = int(cells[:, 0].sum()) * rx_ant
    grid = {"num_guard_carriers": (2, 1), "dc_null": True, **grid}
    return (
        phy.ofdm.ResourceGrid(symbols, 16, 30e3, cells.shape[1], count, **grid),
        phy.mimo.StreamManagement(cells, count),
    )


def draw(*shape):
    return phy.utils.complex_normal(list(shape))


def rates(parts, h_eff, no):
    # With whitening, Sionna counts the other users' streams twice.
    sinr = phy.ofdm.LMMSEPostEqualizationSINR(*parts)(h_eff, no, interference_whitening=False)
    return torch.log2(1 + sinr).mean((1, 2)).flatten(1)


@pytest.fixture
def h():
    phy.config.seed = 0
    return draw(2, 2, 1, 1, 6, 1, 16)


@pytest.mark.parametrize(("cells", "rx_ant", "symbols"), [(ONE_CELL, 1, 1), (TWO_CELLS, 2, 3)])
def test_with_rzf_and_ideal_converters_both_blocks_are_sionnas(h, cells, rx_ant, symbols):
    parts, (rx, tx), streams = layout(cells, rx_ant=rx_ant), np.shape(cells), 2 * rx_ant
    h, h_hat = draw(2, 2, rx, rx_ant, tx, 6, symbols, 16)
    whole, whole_hat = (x.expand(2, -1, -1, -1, -1, 3, -1) for x in (h, h_hat))
    x = phy.ofdm.ResourceGridMapper(parts[0])(draw(2, tx, streams, 36))
    ours, alpha = adapters.SionnaPrecoder(*parts, True, solver="rzf", system=IDEAL), streams * 0.1 / 2
    assert_close(ours(x, h), phy.ofdm.RZFPrecoder(*parts, True)(x, whole, alpha), atol=1e-4, rtol=0)
    assert_close(ours.no, torch.full((1, rx, rx_ant), alpha))

    tx_power = torch.full((2, tx), 0.5 / streams / 12)
    expected = phy.ofdm.RZFPrecodedChannel(*parts)(whole, tx_power, whole_hat, alpha=4 * alpha)
    channel = adapters.SionnaPrecodedChannel(*parts, solver=qm.RZF(IDEAL))
    assert isinstance(channel, phy.ofdm.PrecodedChannel)
    assert_close(channel(h, tx_power, h_hat), expected, atol=1e-5, rtol=0)
    assert_close(channel.add_distortion(), torch.full((2, rx, rx_ant, 3, 12), 0.1 / 12))


@pytest.mark.parametrize(("quantizer", "symbols"), [(None, 1), (None, 3), ("uniform", 1)])
def test_sionnas_sinr_with_the_distortion_gives_the_librarys_rates(h, quantizer, symbols):
    parts, system = layout(), COARSE.replace(quantizer=quantizer)
    h = draw(2, 2, 1, 1, 6, symbols, 16) * torch.linspace(0.2, 1, 16)
    channel = adapters.SionnaPrecodedChannel(*parts, solver="qrzf", system=system)
    h_eff = channel(h, h_hat=h + 0.2 * draw(*h.shape))
    band = from_sionna(h)[:, :, USED].flatten(1, 2)
    expected = qm.SpectralEfficiency(system.replace(wideband=True))(band, channel.solution.w)
    assert_close(rates(parts, h_eff, channel.add_distortion()), expected, rtol=1e-4, atol=0)
    assert (rates(parts, h_eff, channel.no) > 1.05 * expected).all()


@pytest.mark.parametrize("quantizer", [None, "lloyd-max"])
def test_two_cells_send_the_distortion_that_is_predicted(h, quantizer):
    parts = layout(TWO_CELLS, 600, num_guard_carriers=(0, 0), dc_null=False)
    noise = torch.tensor([[0.01, 0.02], [0.04, 0.08]])
    system = qm.System(torch.tensor([[2], [3]]), torch.inf, 2.0, noise, quantizer=quantizer)
    h, x = draw(1, 4, 1, 2, 6, 1, 16), draw(1, 2, 2, 600, 16)
    precoder = adapters.SionnaPrecoder(*parts, True, solver="qrzf", system=system)
    sent, h_eff = precoder(x, h)
    error = phy.channel.ApplyOFDMChannel()(sent, h, precoder.no) - phy.channel.ApplyOFDMChannel()(x, h_eff)
    channel = adapters.SionnaPrecodedChannel(*parts, solver="qrzf", system=system)
    assert_close(channel(h), h_eff / 16**0.5)
    assert_close(channel.no.flatten() * 16, torch.tensor([0.04, 0.01, 0.02, 0.08]))
    assert_close(error.abs().square().mean(3), 16 * channel.add_distortion().mean(3), rtol=0.15, atol=0)
    assert_close(sent.abs().square().sum(2).mean((2, 3)), torch.full((1, 2), 2.0), rtol=0.03, atol=0)


def test_a_slot_has_one_antenna_set_empty_nulls_and_pilots_that_sionna_can_use(h):
    parts = layout(symbols=4, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    grid, system = parts[0], qm.System(6, 8, noise_power=1e-4, quantizer="uniform")
    h = h[..., :1].repeat(1, 1, 1, 1, 1, 4, 16)
    h[..., [0, 1, 8, 15]] = torch.nan
    bits = phy.mapping.BinarySource()([2, 1, 2, 2 * grid.num_data_symbols])
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 2)(bits))
    precoder = adapters.SionnaPrecoder(*parts, solver="max-ee", system=system, effort="fast")
    sent = precoder(x, h, min_user_rate=[6.0, 7.0])
    assert precoder.solution.feasible.all()
    assert (precoder.solution.antennas_on < 6).all()
    in_use = torch.isin(torch.arange(16), torch.tensor(USED))
    assert torch.equal(
        sent[:, 0] != 0, (precoder.solution.active[..., None, None] & in_use).expand(-1, -1, 4, -1)
    )

    y = phy.channel.ApplyOFDMChannel()(sent, h.nan_to_num(), precoder.no)
    estimate = phy.ofdm.LSChannelEstimator(grid)(y, precoder.no)
    symbols, no = phy.ofdm.LMMSEEqualizer(*parts)(y, *estimate, precoder.no)
    assert torch.equal(phy.mapping.Demapper("app", "qam", 2, hard_out=True)(symbols, no), bits)


def test_tx_power_is_a_budget_and_a_schedule(h):
    parts, model = layout(), qm.PowerModel(amplifier_exponent=0.5)
    system = qm.System(4, 8, max_power=8.0, noise_power=0.1, power_model=model)
    tx_power = torch.full((2, 1, 2, 3, 16), 0.05)
    tx_power[0, :, 0, :, :8] = tx_power[0, :, 1, 2] = tx_power[1] = 0
    seen = []

    def matched(h, system):
        w = qm.MRT(system)(h + 1e-3).w
        seen.append(qm.EnergyEfficiency(system)(h, w * (h != 0).any(-1)[..., None, :]))
        return w

    channel = adapters.SionnaPrecodedChannel(*parts, solver=matched, system=system)
    h_eff = channel(h, tx_power)
    assert torch.equal(h_eff[:, 0, 0] != 0, tx_power[..., USED] > 0)
    assert channel.solution.antennas_on.tolist() == [6, 0]
    assert_close(channel.solution.energy_efficiency, seen[0])
    assert_close(rates(parts, h_eff, channel.add_distortion()), channel.solution.rates, rtol=1e-4, atol=0)


@pytest.mark.parametrize("tx_power", [None, 0.02])
def test_access_points_keep_their_limits_and_draw_their_watts(h, tx_power):
    points, limits = torch.tensor([0, 1, 1, 0, 2, 2]), torch.tensor([0.02, 0.3, 0.3])
    model = qm.PowerModel(access_point=5.0)
    system = IDEAL.replace(
        dac_bits=10, access_points=points, max_access_point_power=limits, power_model=model
    )
    channel = adapters.SionnaPrecodedChannel(*layout(), solver="rzf", system=system)
    channel(h, tx_power)
    radiated = 2 * channel.solution.w.abs().square().sum(-1).mean(1) @ torch.eye(3)[points]
    assert_close((radiated / limits).amax(-1), torch.ones(2), atol=1e-3, rtol=0)
    without = qm.EnergyEfficiency(system.replace(power_model=None, wideband=True))
    watts = channel.solution.sum_rate / without(from_sionna(h)[:, 0, USED], channel.solution.w)
    assert_close(channel.solution.power, watts + 15)


def test_solvers_of_every_kind_and_gradients(h):
    class Matched(qm.Solver):
        def precode(self, h, system):
            return qm.MRT(system)(h).w

    parts, x = layout(), draw(2, 1, 2, 3, 16)
    expected = adapters.SionnaPrecoder(*parts, solver="mrt", system=COARSE, dac=False)(x, h)
    w = qm.MRT(COARSE.replace(wideband=True))(from_sionna(h)[:, 0, USED]).w
    assert_close(expected[..., USED], adapters.precode_sionna(x[..., USED], w[:, None], 2.0))
    for solver in (qm.MRT, Matched, Matched(IDEAL), lambda h, link: qm.MRT(link)(h), lambda h: w):
        assert_close(adapters.SionnaPrecoder(*parts, solver=solver, system=COARSE, dac=False)(x, h), expected)

    layer = qm.UnrolledQGPIEEM(COARSE, num_layers=2)
    channel = adapters.SionnaPrecodedChannel(*parts, precision="double", solver=layer)
    rates(parts, channel(h.requires_grad_(), min_sum_rate=2.0), channel.add_distortion()).sum().backward()
    assert h.grad.isfinite().all()
    assert any(x.grad is not None and x.grad.any() for x in channel.parameters())


def test_lists_in_a_call_keep_their_gradient_and_the_blocks_ignore_the_default_device(h):
    parts, x, half = layout(), draw(2, 1, 2, 3, 16), torch.tensor(0.5, requires_grad=True)
    precoder = adapters.SionnaPrecoder(*parts, solver="max-ee", system=COARSE, effort="fast")
    channel = adapters.SionnaPrecodedChannel(*parts, solver="qrzf", system=IDEAL)
    expected = channel(h, torch.tensor([0.5, 0.25]) / 24), channel.add_distortion(torch.tensor([0.5, 1.0]))
    # As on a GPU, a tensor that is made without a device lands apart from Sionna's.
    with torch.device("meta"):
        precoder(x, h, min_user_rate=[half, 1.0])
        found = channel(h, [half / 24, 0.25 / 24]), channel.add_distortion([half, 1.0])
    assert (precoder.solution.rates > torch.tensor([0.499, 0.999])).all()
    assert_close(found, expected)
    assert torch.autograd.grad(found[0].abs().sum(), half)[0] > 0


def test_a_named_solver_is_built_on_the_blocks_device(monkeypatch):
    # Sionna cannot build a grid on the meta device, so only the block claims to be there.
    monkeypatch.setattr(adapters.SionnaPrecoder, "device", "meta")
    block = adapters.SionnaPrecoder(*layout(), solver="unrolled", system=IDEAL)
    assert {weight.device.type for weight in block.solver.parameters()} == {"meta"}


def test_what_cannot_be_honoured_is_refused_by_name(h):
    parts, x = layout(), draw(2, 1, 2, 3, 16)

    def precoder(*own, **settings):
        return adapters.SionnaPrecoder(*own or parts, **{"solver": "rzf", "system": IDEAL, **settings})

    def channel(**fields):
        return adapters.SionnaPrecodedChannel(*parts, solver="rzf", system=IDEAL.replace(**fields))

    faults = {
        "alpha": lambda: precoder()(x, h, 0.1),
        "needs system=": lambda: precoder(system=None),
        "min_user_rate": lambda: precoder(min_user_rate=1.0),
        "without bits": lambda: precoder(dac=qm.UniformQuantizer(3)),
        "rx_tx_association": lambda: precoder(*layout([[1, 1], [1, 1]])),
        "num_streams_per_rx": lambda: precoder()(x, h.repeat(1, 1, 2, 1, 1, 1, 1)),
        "fft_size = 16": lambda: precoder()(x, h[..., USED]),
        "x must be": lambda: precoder()(x[:1], h),
        "batch axes": lambda: precoder(system=IDEAL.replace(max_power=torch.ones(2, 1)))(x, h),
        "quantizer": lambda: channel(quantizer="uniform")(draw(2, 2, 1, 1, 6, 3, 16)),
        "channel_error": lambda: channel(channel_error=0.1)(h),
        "12 times the system's max_power": lambda: channel()(h, 1.0),
        "tx_power must be": lambda: channel()(h, torch.ones(2, 2)),
        "call the block first": lambda: channel().add_distortion(),
    }
    for words, fault in faults.items():
        with pytest.raises((ValueError, TypeError, RuntimeError), match=words):
            fault()
    with pytest.warns(UserWarning, match="radiates more"):
        precoder(solver=lambda h: h.mH)(x, h)


def test_the_adapters_import_without_sionna():
    code = "import sys; sys.modules['sionna'] = None\nfrom torch_qmimo.adapters import *\n"
    code += "from torch_qmimo.adapters import SionnaPrecoder"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert error.splitlines()[-1].startswith("ImportError: SionnaPrecoder needs Sionna")


@pytest.mark.parametrize("cells", [ONE_CELL, TWO_CELLS])
def test_two_streams_for_each_user_decode_through_sionnas_lmmse_equaliser(h, cells):
    grid, streams = parts = layout(cells, 100, rx_ant=2, num_guard_carriers=(0, 0), dc_null=False)
    served = torch.tensor(cells)[:, None, :, None, None, None]
    h = draw(1, len(cells), 3, len(cells[0]), 8, 1, 16) * served
    system = qm.System(7, torch.inf, 2.0, [0.2, 0.4])
    solver = qm.MultiAntennaUsers(qm.QRZF(system), streams=2)
    precoder = adapters.SionnaPrecoder(*parts, True, solver=solver)
    encoder = phy.fec.ldpc.LDPC5GEncoder(1600, 3200)
    bits = phy.mapping.BinarySource()([1, len(cells[0]), 4, 1600])
    symbols = phy.mapping.Mapper("qam", 2)(encoder(bits))
    x, h_eff = precoder(phy.ofdm.ResourceGridMapper(grid)(symbols), h)
    y = phy.channel.ApplyOFDMChannel()(x, h, precoder.no)
    estimates, no = phy.ofdm.LMMSEEqualizer(grid, streams)(y, h_eff, 0.0, precoder.no)
    decoded = phy.fec.ldpc.LDPC5GDecoder(encoder)(phy.mapping.Demapper("app", "qam", 2)(estimates, no))
    assert torch.equal(decoded, bits)
    error = (estimates - symbols).abs().square().unflatten(-1, (100, 16)).mean(-2)
    measured = torch.log2(1 + 1 / error).mean(-1).unflatten(-1, (2, 2)).sum(-1)
    assert_close(measured.flatten(), precoder.solution.rates.flatten(), rtol=0.03, atol=0)

    with pytest.raises(ValueError, match="streams=1, but"):
        adapters.SionnaPrecoder(*parts, solver=qm.MultiAntennaUsers(qm.QRZF(system)))
    with pytest.raises(ValueError, match="correlated"):
        adapters.SionnaPrecodedChannel(*parts, solver=solver)


@pytest.mark.parametrize("coupling", [1.0, 0.1, 1e-3])
@pytest.mark.parametrize("rx_ant", [1, 2])
def test_other_transmitters_get_a_warning_where_they_lower_the_rates(h, coupling, rx_ant):
    parts, system = layout(TWO_CELLS, rx_ant=rx_ant), IDEAL.replace(noise_power=1e-3)
    gains = torch.where(torch.tensor(TWO_CELLS).bool(), 1, coupling)[:, None, :, None, None, None]
    h = draw(2, 4, rx_ant, 2, 6, 1, 16) * gains
    channel = adapters.SionnaPrecodedChannel(*parts, solver="qrzf", system=system)
    precoder = adapters.SionnaPrecoder(*parts, solver=qm.MultiAntennaUsers(qm.QRZF(system), rx_ant, rounds=1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        measured = rates(parts, channel(h), channel.add_distortion()).sum()
        precoder(draw(2, 2, 2 * rx_ant, 3, 16), h)
    falls_short = bool(measured < 0.95 * channel.solution.rates.sum())
    assert falls_short == (coupling > 0.01)
    assert sum("other transmitters" in str(x.message) for x in caught) == 2 * falls_short
