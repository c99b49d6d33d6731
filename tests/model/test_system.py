import math

import pytest
import torch
from torch import nn

import torch_qmimo as qm


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dac_bits": 0.5}, "dac_bits must be at least 1"),
        ({"dac_bits": 1000}, "at most 100, or inf"),
        ({"adc_bits": [4, math.nan]}, "adc_bits must be at least 1"),
        ({"max_power": 0}, "max_power must be positive"),
        ({"noise_power": torch.tensor([1.0, -89.0])}, "noise_power must be positive.*-89"),
        ({"max_power": math.inf}, "max_power must be positive and finite"),
        ({"dac_bits": "four"}, "dac_bits must be a real number"),
        ({"distortion_table": [0.1, 0.2]}, "distortion_table must fall"),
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
