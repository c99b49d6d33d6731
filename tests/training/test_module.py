import math

import pytest
import torch

import torch_qmimo as qm
from tests.support import draw
from tests.training.support import quiet_trainer
from torch_qmimo.algorithms.unrolled.clipping import clipped
from torch_qmimo.training import ChannelData, UnrolledTraining, Variation
from torch_qmimo.training.variation import Batch

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|self.log|LeafSpec)")


def test_a_step_uses_the_batchs_system_and_floor():
    h, system = draw(8, antennas=6, users=3)
    floor = qm.QGPISEM(system)(h).sum_rate * torch.tensor([0.9, 2.0] * 4)
    layer = qm.UnrolledQGPIEEM(system, 2, min_sum_rate=floor).train()
    solution = layer(h)
    missed = (1 - solution.sum_rate / floor).relu()
    expected = 3 * missed.mean() - solution.energy_efficiency.log().mean()
    loss = UnrolledTraining(2, floor_penalty=3).train().training_step(Batch(h, system, floor))
    assert missed.max() > 0.3
    assert loss.item() == pytest.approx(expected.item())


def test_validation_reports_means_over_all_held_out_channels():
    variation = Variation(floor_probability=0.5, floor_range=(0.5, 1.5))
    data = ChannelData(sizes=[(6, 3)], variation=variation, batch_size=16, validation_batches=2)
    (metrics,) = quiet_trainer().validate(UnrolledTraining(start_from="pretrained"), data, verbose=False)
    expected = dict.fromkeys(metrics, 0.0)
    for h, system, floor in data.val_dataloader():
        with torch.no_grad():
            ours = qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=floor, safeguard=False)(h)
        expected["val_floors_met"] += (ours.sum_rate >= 0.999 * floor).sum().item() / 32
        for name, solution in (("val", ours), ("classical", qm.QGPIEEM(system)(h))):
            expected[f"{name}_ee"] += solution.energy_efficiency.sum().item() / 32
            expected[f"{name}_se"] += solution.rates.sum().item() / 32
            expected[f"{name}_users"] += solution.users_served.sum().item() / 32
            expected[f"{name}_power"] += solution.power.sum().item() / 32
    for name in ("val", "classical"):
        expected[f"{name}_overall_ee"] = expected[f"{name}_se"] / expected[f"{name}_power"]
    assert 0 < metrics["val_floors_met"] < 1
    assert metrics == pytest.approx(expected, rel=1e-3)


def test_settings_reach_the_layer(tmp_path):
    first = UnrolledTraining(3, activation_checkpointing=True).layer
    assert (first.num_layers, first.activation_checkpointing, first.safeguard) == (3, True, False)
    with torch.no_grad():
        first.controller.output_bias += 0.5
    first.save(tmp_path / "w.json")
    second = UnrolledTraining(start_from=str(tmp_path / "w.json")).layer
    torch.testing.assert_close(second.state_dict(), first.state_dict())


def test_only_outlying_samples_have_their_gradient_cut():
    inputs = [torch.ones(9, 2, requires_grad=True) for _ in range(3)]
    sizes = torch.tensor([1.0] * 7 + [5.0, 1000.0])[:, None]
    found = torch.autograd.grad(sum((x * sizes).sum() for x in clipped(*inputs, unmeasured=1)), inputs)
    for gradient in found:
        assert gradient[:, 0].tolist() == pytest.approx([1] * 7 + [5, 6])


def test_a_batch_with_a_broken_gradient_is_left_out():
    module = UnrolledTraining(2)
    module.layer.controller.output_bias.register_hook(lambda gradient: gradient * math.nan)
    with pytest.warns(RuntimeWarning, match="not finite"):
        quiet_trainer(max_steps=2, limit_val_batches=0).fit(module, ChannelData(sizes=[(4, 2)], batch_size=4))
    torch.testing.assert_close(module.state_dict(), UnrolledTraining(2).state_dict())
