"""Learning rates under every kind of limit. Time comes from a clock that each batch moves on."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, Timer, timer

import torch_qmimo as qm
from tests.support import draw
from tests.training.support import quiet_trainer, train, weights
from torch_qmimo.training import UnrolledTraining

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no `val_dataloader`)")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, first_batch=1.0, monotonic=lambda: clock.now)

    def tick(module, batch, index):
        clock.now += clock.first_batch if module.global_step == 0 else 1.0

    monkeypatch.setattr(timer, "time", clock)
    monkeypatch.setattr(UnrolledTraining, "on_train_batch_start", tick)
    return clock


class Idle(UnrolledTraining):
    def training_step(self, batch):
        return self.layer.controller.output_bias.sum()


def rates(stop_at=None, resume=None, save=None, callbacks=(), **limits):
    """Each step's share of the peak, in epochs of 10 batches."""
    seen = []

    def record(trainer, *_):
        seen.append(trainer.optimizers[0].param_groups[0]["lr"] / 0.5)
        trainer.should_stop |= len(seen) == stop_at

    trainer = quiet_trainer(callbacks=[LambdaCallback(on_train_batch_end=record), *callbacks], **limits)
    trainer.fit(Idle(1, learning_rate=0.5), torch.utils.data.DataLoader(range(10)), ckpt_path=resume)
    if save:
        trainer.save_checkpoint(save)
    return np.array(seen)


def warm_up_and_cosine(steps):
    progress = [(step + 0.5) / steps for step in range(steps)]
    return [min(x / 0.05, (1 + math.cos(math.pi * x)) / 2) for x in progress]


@pytest.mark.parametrize(
    "limits",
    [
        {"max_epochs": 6},
        {"max_steps": 60},
        {"max_epochs": 6, "max_time": {"seconds": 100}},
        {"max_epochs": 6, "callbacks": [Timer()]},
    ],
)
def test_a_limit_on_steps_alone_sets_the_rates(limits, clock):
    clock.first_batch = 30.0
    assert rates(**limits).tolist() == warm_up_and_cosine(60)


@pytest.mark.parametrize(
    "limits",
    [
        {"max_time": "00:00:01:00"},
        {"max_time": {"minutes": 1}, "max_epochs": -1},
        {"max_time": {"minutes": 1}, "max_epochs": 10**6},
        {"callbacks": [Timer({"hours": 1}), type("Second", (Timer,), {})({"minutes": 1})]},
    ],
)
def test_a_limit_on_time_runs_the_whole_course(limits):
    seen = rates(**limits)
    assert seen[5:] == pytest.approx(warm_up_and_cosine(60)[5:], abs=0.02)
    assert 0 < seen[0] < seen[1] < seen[2] < seen[3]


def test_a_long_run_of_steps_keeps_its_long_warm_up():
    assert rates(stop_at=30, max_steps=2000).tolist() == warm_up_and_cosine(2000)[:30]


def test_time_overrun_for_min_steps_still_learns():
    assert rates(max_time={"seconds": 5}, min_steps=40)[5:] == pytest.approx(warm_up_and_cosine(40)[5:])
    assert rates(max_time={"seconds": 5}, min_epochs=4)[5:] == pytest.approx(warm_up_and_cosine(40)[5:])


def test_a_distant_time_limit_does_not_prolong_the_warm_up():
    assert rates(stop_at=30, max_time={"days": 2})[-5:] == pytest.approx(1, abs=1e-3)


def test_without_a_limit_the_rate_peaks_and_falls_slowly():
    seen = rates(stop_at=100, max_epochs=-1)
    assert seen[[12, 25, 99]] == pytest.approx([0.5, 1, 0.5], abs=0.02)


def test_a_resumed_run_counts_the_time_already_spent(tmp_path):
    rates(stop_at=30, save=tmp_path / "half.ckpt", max_time={"minutes": 1})
    rest = rates(resume=tmp_path / "half.ckpt", max_time={"minutes": 1})
    assert rest == pytest.approx(warm_up_and_cosine(60)[30:], abs=0.02)


def test_a_run_that_time_cuts_short_says_so(clock):
    clock.first_batch = 30.0
    with pytest.warns(UserWarning, match="max_time ended the run at step 1"):
        rates(max_time={"seconds": 20})


def test_the_command_learns_within_a_time_limit_and_can_be_given_more(tmp_path, capsys):
    flags = ["--trainer.max_epochs", "-1", "--data.steps_per_epoch=25", "--model.learning_rate=0.05"]
    assert train(tmp_path, *flags, "--trainer.max_time", "00:00:00:40") == 0
    h, system = draw(256, seed=5, antennas=8, users=3)
    trained = qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "weights.json", safeguard=False)
    assert (
        trained(h).energy_efficiency.mean() > 1.2 * qm.UnrolledQGPIEEM(system, 3)(h).energy_efficiency.mean()
    )

    first = weights(tmp_path)
    assert train(tmp_path, *flags, "--trainer.max_time", "00:00:00:40") == 0
    assert weights(tmp_path) == first
    assert train(tmp_path, *flags, "--trainer.max_time", "00:00:00:45") == 0
    assert weights(tmp_path) != first
    assert "step 45:" in capsys.readouterr().out


def test_an_endless_run_leaves_the_weights_of_its_last_epoch(tmp_path, monkeypatch):
    def fail(module):
        if module.current_epoch == 2:
            raise OSError("power cut")

    monkeypatch.setattr(UnrolledTraining, "on_train_epoch_start", fail)
    assert train(tmp_path, "--trainer.max_epochs=-1") == 1
    state = torch.load(tmp_path / "last.ckpt", weights_only=True)["state_dict"]
    assert weights(tmp_path)["output_bias"] == state["layer.controller.output_bias"].tolist()
