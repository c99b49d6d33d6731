import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm
from tests.support import draw

POINTS = {"access_points": [0, 0, 1, 1], "power_model": {"access_point": 0.5, "amplifier_exponent": 0.7}}
MASK = torch.tensor([[1.0, 0, 0, 0], [1, 1, 0, 1]], dtype=torch.float64)


def case(**scenario):
    h, system = draw(2, antennas=4, users=2, dac_bits="2..6", snr_db=10, **scenario)
    return h, system, qm.QRZF(system)(h).w


@pytest.mark.parametrize("scenario", [{}, POINTS, POINTS | {"subcarriers": 3, "quantizer": "uniform"}])
def test_a_hard_mask_gives_the_true_figures(scenario):
    h, system, w = case(**scenario)
    masked = w * (MASK[:, None, :, None] if system.wideband else MASK[..., None])
    true = qm.SpectralEfficiency(system)(h, masked).sum(-1) / qm.EnergyEfficiency(system)(h, masked)
    watts, loss = qm.PowerConsumption(system), qm.EfficiencyLoss(system, min_sum_rate=3.0)
    for found in (watts(masked), watts(w, MASK), watts(w, MASK.bool().numpy()), watts(masked, torch.ones(4))):
        assert_close(found, true)
    assert_close(loss(h, w, active=MASK), loss(h, masked))


def test_a_soft_mask_counts_antennas_by_it_and_points_by_their_largest():
    model = qm.PowerModel(1.0, local_oscillator=0, amplifier_efficiency=0.5, access_point=10.0)
    system = qm.System(torch.inf, 8, power_model=model, access_points=[0, 0, 1])
    mask = torch.tensor([0.5, 0.25, 0.0], requires_grad=True)
    watts = qm.PowerConsumption(system)(torch.full((3, 1), 0.5), mask)
    assert watts.item() == pytest.approx(1 + 0.75 * 0.0316 + 5 + 0.25 * (0.25 + 0.0625) / 0.5)
    watts.backward()
    # An antenna that is off keeps the gradient of its circuits.
    assert_close(mask.grad, 0.0316 + torch.tensor([10 + 0.5, 0.25, 10]))


@pytest.mark.parametrize("rho", [None, 0.01])
def test_the_loss_has_the_gradient_of_its_mask(rho):
    h, system, w = case(**POINTS)
    mask = torch.linspace(0.1, 0.9, 8, dtype=torch.float64).view(2, 4).requires_grad_()
    loss = qm.EfficiencyLoss(system, rho=rho)
    assert torch.autograd.gradcheck(lambda x: loss(h, w, active=x), mask)
    assert_close(loss(h, w), -qm.EnergyEfficiency(system, rho)(h, w).log().mean())


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (2 * MASK, "active must be from 0 to 1"),
        (MASK * torch.nan, "active must be from 0 to 1"),
        (MASK[..., None], "an entry for each antenna"),
        (torch.ones(3, 4), "active has batch axes"),
    ],
)
def test_a_bad_mask_is_named(mask, cause):
    _, system, w = case()
    with pytest.raises(ValueError, match=cause):
        qm.PowerConsumption(system)(w, mask)
