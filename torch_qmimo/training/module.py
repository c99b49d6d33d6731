"""The loss, the optimiser and the metrics."""

from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import or_one
from torch_qmimo.solvers.gpi import QGPIEEM
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.unrolled import UnrolledQGPIEEM
from torch_qmimo.solvers.unrolled.checkpoint import read_controller
from torch_qmimo.training.schedule import Schedule, warn_if_cut_short
from torch_qmimo.training.variation import Batch

STATE_VERSION = 1


def efficiency_loss(solution: Solution, min_sum_rate: Tensor, floor_penalty: float) -> Tensor:
    """−log EE, so that weak channels count as much as strong ones, plus the share of the floor missed."""
    missed = (min_sum_rate - solution.sum_rate).clamp_min(0) / or_one(min_sum_rate)
    return (floor_penalty * missed - or_one(solution.energy_efficiency).log()).mean()


class UnrolledTraining(LightningModule):
    """Trains `self.layer` on the true EE. It needs no labels.

    Args:
        num_layers: the depth, unless `start_from` sets it.
        learning_rate: Adam's peak; it warms up and then falls along a cosine, to zero at the trainer's
            limit on steps or time.
        floor_penalty: the weight of a missed floor, against log EE.
        start_from: a weights file to fine-tune, or "pretrained".
        activation_checkpointing: recompute each layer in the backward pass, to save memory.
    """

    def __init__(
        self,
        num_layers: int = 10,
        learning_rate: float = 0.02,
        floor_penalty: float = 10.0,
        start_from: str | None = None,
        activation_checkpointing: bool = False,
    ) -> None:
        super().__init__()
        check("learning_rate", learning_rate, POSITIVE)
        check("floor_penalty", floor_penalty, NOT_NEGATIVE)
        self.learning_rate = learning_rate
        self.floor_penalty = floor_penalty
        # Every batch brings its own system.
        unused = System(torch.inf, torch.inf)
        self.layer = UnrolledQGPIEEM(unused, num_layers, activation_checkpointing=activation_checkpointing)
        if start_from is not None:
            self.layer.controller = read_controller(None if start_from == "pretrained" else start_from)
        self.classical = QGPIEEM(unused)

    def setup(self, stage: str) -> None:
        # Lightning would share the batches among processes that do not exist.
        wanted = self.trainer.num_devices * self.trainer.num_nodes
        if self.trainer.world_size != wanted:
            raise ValueError(
                f"the trainer asks for {wanted} processes, but the cluster started {self.trainer.world_size};"
                " start one for each device, or give the trainer plugins=LightningEnvironment()"
            )

    def training_step(self, batch: Batch) -> Tensor:
        solution = self.layer(batch.h, system=batch.system, min_sum_rate=batch.min_sum_rate)
        loss = efficiency_loss(solution, batch.min_sum_rate, self.floor_penalty)
        self.log("loss", loss, batch_size=len(batch.h))
        return loss

    def validation_step(self, batch: Batch) -> None:
        solutions = {
            "val": self.layer(batch.h, system=batch.system, min_sum_rate=batch.min_sum_rate),
            "classical": self.classical(batch.h, system=batch.system),
        }
        metrics = {"val_floors_met": solutions["val"].feasible.float().mean()}
        for name, solution in solutions.items():
            metrics[f"{name}_ee"] = solution.energy_efficiency.mean()
            metrics[f"{name}_se"] = solution.sum_rate.mean()
            metrics[f"{name}_users"] = solution.users_served.float().mean()
        self.log_dict(metrics, batch_size=len(batch.h), sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        return {"optimizer": optimizer}

    def on_train_start(self) -> None:
        self._schedule = Schedule()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        share = self._schedule.share_of_peak(self.trainer)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * share

    def on_train_end(self) -> None:
        warn_if_cut_short(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_qmimo_version"] = STATE_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("torch_qmimo_version")) != STATE_VERSION:
            raise ValueError(
                f"the training state has version {version!r}, and this release reads {STATE_VERSION}"
            )
