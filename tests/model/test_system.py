import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, default_collate

import torch_qmimo as qm


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dac_bits": 0.5}, "dac_bits must be at least 1"),
        ({"dac_bits": 1000}, "at most 100, or inf"),
        ({"adc_bits": [4, math.nan]}, "adc_bits must be at least 1"),
        ({"max_power": 0}, "max_power must be positive"),
        ({"noise_power": torch.tensor([1.0, -89.0])}, "noise_power must be positive.*-89.*dbm_to_watts"),
        ({"max_power": math.inf}, "max_power must be positive and finite"),
        ({"dac_bits": "four"}, "dac_bits must be a real number"),
        ({"distortion_table": [0.1, 0.2]}, "distortion_table must fall"),
        ({"channel_error": -0.1}, "channel_error must be finite and not negative"),
        ({"max_antenna_power": [1, 0]}, "max_antenna_power must be positive"),
        ({"quantizer": "lloyd"}, "quantizer must be one of None, 'lloyd-max', 'uniform'"),
        ({"quantizer": "uniform", "dac_bits": 2.5}, "dac_bits must be a whole number.*real quantizer"),
        ({"quantizer": "uniform", "distortion_table": [0.4]}, "distortion_table or quantizer"),
        ({"wideband": 16}, "wideband must be one of False, True"),
    ],
)
def test_bad_settings_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        qm.System(**{"dac_bits": 4, "adc_bits": 4, **fields})


def test_bad_power_constants_are_named():
    with pytest.raises(ValueError, match="static must be finite and not negative"):
        qm.PowerModel(static=-1)
    with pytest.raises(ValueError, match="amplifier_efficiency must be above 0 and at most 1"):
        qm.PowerModel(amplifier_efficiency=27)


@pytest.mark.parametrize("backend", ["torch", "fused"])
class TestBadCalls:
    @pytest.mark.parametrize(
        ("h", "system", "message"),
        [
            (torch.ones(4), qm.System(4, 4), r"h must have shape \[\.\.\., users, antennas\]"),
            (torch.ones(2, 0), qm.System(4, 4), "at least one antenna"),
            (torch.ones(2, 4), qm.System([4, 4], 4), "dac_bits has shape.*length 4"),
            (torch.ones(3, 2, 4), qm.System(4, 4, [1.0, 2.0]), "max_power has batch axes"),
        ],
    )
    def test_shapes(self, backend, h, system, message):
        with pytest.raises(ValueError, match=message):
            qm.QGPIEEM(system, backend=backend)(h)

    @pytest.mark.parametrize("value", [math.nan, math.inf])
    @pytest.mark.parametrize("solver", [qm.QGPIEEM, qm.GPISEM, qm.UnrolledQGPIEEM.pretrained, qm.MaxEE])
    @torch.no_grad()
    def test_values(self, backend, value, solver):
        h = torch.ones(3, 2, 4, dtype=torch.complex64)
        h[1, 0, 3] = value
        with pytest.raises(ValueError, match=r"h holds NaN or infinity, first at index \(1, 0, 3\)"):
            solver(qm.System(4, 4, noise_power=1.0), backend=backend)(h)

    def test_an_absurd_snr_is_an_error_and_not_nan(self, backend):
        with pytest.raises(ValueError, match=r"sample 0 overflowed.*Check the units"):
            qm.QGPIEEM(qm.System(4, 4), backend=backend)(torch.full((2, 4), 1e160, dtype=torch.float64))

    def test_bits_that_drifted_out_of_range(self, backend):
        bits = torch.full((4,), 2.0)
        solver = qm.QGPIEEM(qm.System(bits, 4), backend=backend)
        bits -= 1.5
        with pytest.raises(ValueError, match="dac_bits must be at least 1"):
            solver(torch.ones(2, 4))


def test_parameters_are_learnable_and_plain_tensors_stay_out_of_the_state():
    solver = qm.RZF(qm.System(nn.Parameter(torch.full((4,), 3.0)), torch.ones(2)))
    assert list(solver.state_dict()) == ["system.dac_bits"]
    assert solver.double().system.adc_bits.dtype == torch.float64


class CostlyAntennas(qm.PowerModel):
    def antenna_power(self, dac_bits):
        return 10 * super().antenna_power(dac_bits)


def full_system():
    model = CostlyAntennas([0.0, 1.0, 2.0], amplifier_efficiency=0.5)
    bits = torch.arange(1.0, 13).view(3, 4)
    return qm.System(
        bits, [3, 5], 2.0, 0.1, model, distortion_table=[0.4, 0.1], channel_error=[[0.1], [0], [1]]
    )


def efficiency(system, h):
    return qm.EnergyEfficiency(system)(h, h.mH / 9)


CHANNELS = torch.randn(3, 2, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


def test_replace_changes_one_field_and_keeps_the_rest():
    system = full_system()
    before = efficiency(system, CHANNELS)
    changed = system.replace(max_power=nn.Parameter(torch.tensor(5.0)))
    assert not torch.allclose(efficiency(changed, CHANNELS), before)
    assert torch.equal(efficiency(changed.replace(max_power=2.0), CHANNELS), before)
    assert (system.max_power, list(system.parameters()), len(list(changed.parameters()))) == (2.0, [], 1)
    assert type(system.power_model.replace(static=1)) is CostlyAntennas
    with pytest.raises(ValueError, match="System has no field 'power'"):
        system.replace(power=1)
    with pytest.raises(ValueError, match="PowerModel has no field 'fan'"):
        system.power_model.replace(fan=1)


@pytest.mark.parametrize("index", [1, -1, slice(1, 3), [2, 0], torch.tensor([True, False, True])])
def test_indexing_gives_the_system_of_those_samples(index):
    system = full_system()
    torch.testing.assert_close(
        efficiency(system[index], CHANNELS[index]), efficiency(system, CHANNELS)[index]
    )


def test_indexing_never_reaches_the_antennas():
    with pytest.raises(IndexError):
        full_system()[0, 1]
    assert qm.System([1, 2, 3], 4)[1].dac_bits.tolist() == [1, 2, 3]


def test_a_data_loader_collates_systems():
    system = full_system()
    samples = [(CHANNELS[i], system[i]) for i in range(3)]
    found = [efficiency(part, h) for h, part in DataLoader(samples, batch_size=2)]
    torch.testing.assert_close(torch.cat(found), efficiency(system, CHANNELS))
    mixed = default_collate([qm.System(4, 8, 1.0), qm.System([1, 2], 8, 2.0)])
    assert (mixed.dac_bits.tolist(), mixed.max_power.tolist()) == ([[4, 4], [1, 2]], [1, 2])
    with pytest.raises(ValueError, match="differ in wideband"):
        default_collate([qm.System(4, 8), qm.System(4, 8, wideband=True)])


def test_presets_give_the_published_watts():
    bits = torch.tensor([1.0, 12.0, torch.inf])
    assert qm.PowerModel.preset("macro").antenna_power(bits).tolist() == pytest.approx([5.337] * 3)
    assert qm.PowerModel.preset("bjornson").antenna_power(bits).tolist() == [1] * 3
    with pytest.raises(ValueError, match="unknown preset 'pico'; choose from paper, macro"):
        qm.PowerModel.preset("pico")
