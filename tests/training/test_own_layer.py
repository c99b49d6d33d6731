"""Training the scalars, and a layer of one's own."""

import json
import os
import subprocess
import sys

import pytest
import torch

import torch_qmimo as qm
from scripts.examples.momentum import Momentum
from tests.manual import ROOT
from tests.support import draw
from tests.training.support import CONFIG, LOOPBACK, quiet_trainer, train, weights
from torch_qmimo.training import ChannelData, UnrolledTraining
from torch_qmimo.training.variation import Batch

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|self.log|LeafSpec)")
OWN = ["--model.layer=scripts.examples.momentum.Momentum", "--model.controller=scalars"]


def test_the_command_trains_the_scalars_and_training_helps(tmp_path):
    assert train(tmp_path, "--model.controller=scalars", "--model.learning_rate=0.3") == 0
    assert sorted(weights(tmp_path)) == ["log_rho", "log_step_size", "log_tau_step", "log_threshold"]
    h, system = draw(64, antennas=8, users=3)
    before = qm.UnrolledQGPIEEM(system, 3, controller="scalars")(h)
    after = qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "weights.json", safeguard=False)(h)
    assert after.energy_efficiency.log().mean() > before.energy_efficiency.log().mean() + 0.02


def test_a_subclass_trains_on_two_processes_and_resumes(tmp_path):
    command = [sys.executable, "-m", "torch_qmimo", "train", "--config", CONFIG, "--out", tmp_path, *OWN]
    environment = {**os.environ, **LOOPBACK, "PYTHONPATH": str(ROOT)}
    run = subprocess.run([*command, "--trainer.devices=2"], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    first = Momentum.pretrained(qm.System(4, 4), tmp_path / "weights.json").momentum
    assert train(tmp_path, *OWN, "--trainer.max_epochs=3") == 0
    second = Momentum.pretrained(qm.System(4, 4), tmp_path / "weights.json").momentum
    assert 0 < (second - first).norm() < first.norm()
    assert json.loads((tmp_path / "weights.json").read_text())["training"]["steps"] > 3


def test_a_built_layer_is_the_one_that_trains():
    layer = Momentum.pretrained(qm.System(4, 4), safeguard=False)
    data = ChannelData(sizes=[(6, 2)], batch_size=8)
    quiet_trainer(max_steps=2, limit_val_batches=0).fit(UnrolledTraining(layer=layer), data)
    assert layer.training
    assert layer.momentum.any()
    with pytest.raises(ValueError, match="starts would have no effect"):
        UnrolledTraining(starts=4, layer=layer)


def test_a_users_own_loop_has_the_gradient_of_ours():
    h, system = draw(16, antennas=8, users=3)
    floor, module = 0.8 * qm.QGPISEM(system)(h).sum_rate, UnrolledTraining(4)
    layer = qm.UnrolledQGPIEEM(system, 4, clip_gradients=True)
    out = layer(h, min_sum_rate=floor)
    own = qm.EfficiencyLoss(system).of_rates(out.rates, out.power, min_sum_rate=floor)
    ours = module.training_step(Batch(h, system, floor))
    found = (torch.autograd.grad(x, list(y.parameters())) for x, y in ((own, layer), (ours, module)))
    torch.testing.assert_close(*found, rtol=0, atol=0)
