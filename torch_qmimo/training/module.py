"""The loss, the optimiser and the metrics."""

import inspect
import warnings
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torch_qmimo.algorithms.unrolled.stored_weights import AXIS_NAMES, Names, placed
from torch_qmimo.model.loss import EfficiencyLoss
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import or_one
from torch_qmimo.solvers.gpi import QGPIEEM
from torch_qmimo.solvers.unrolled import UnrolledQGPIEEM
from torch_qmimo.solvers.unrolled.checkpoint import load_weights, read_weights
from torch_qmimo.training.schedule import Schedule, warn_if_cut_short
from torch_qmimo.training.variation import Batch, UserBatch

STATE_VERSION = 4
_GOAL = ("min_sum_rate", "min_user_rate", "user_weights", "watt_price")


def _goal(batch: Batch | UserBatch) -> dict[str, Any]:
    return {name: x for name, x in batch._asdict().items() if name not in ("h", "system")}


def _check_own_layer(layer: UnrolledQGPIEEM, **options: Any) -> None:
    defaults = inspect.signature(UnrolledTraining).parameters
    for name, value in options.items():
        if value not in (defaults[name].default, getattr(layer, name)):
            raise ValueError(
                f"{name} would have no effect on a layer that is already built; give it to the layer"
            )
    if layer.min_sum_rate is not None:
        warnings.warn(
            "each batch's floor replaces the layer's min_sum_rate; set it in Variation", stacklevel=3
        )
    if layer.safeguard:
        warnings.warn(
            "the safeguard hides the layer's mistakes from training; pass safeguard=False", stacklevel=3
        )


class UnrolledTraining(LightningModule):
    """A Lightning module that trains its `layer`, an `UnrolledQGPIEEM`, on the true EE. It needs no labels.

    The loss is `EfficiencyLoss`, over batches `[batch, K, N]` or `[batch, S, K, N]` from `ChannelData`.

    Args:
        num_layers: the depth, unless `start_from` sets it.
        learning_rate: Adam's peak; it warms up and then falls along a cosine, to zero at the trainer's
            limit on steps or time.
        floor_penalty: the weight of a missed floor, against log EE.
        start_from: a weights file to fine-tune, or "pretrained".
        activation_checkpointing: recompute each layer in the backward pass, to save memory.
        starts: train through the best of so many starts.
        miss_scale: as in `EfficiencyLoss`.
        controller: as for `UnrolledQGPIEEM`. The default is that of `start_from`, or else `"networks"`.
        layer: a subclass of `UnrolledQGPIEEM` to build, or a layer that you have built. Such a layer keeps
            its own depth and options, and each batch brings the system and the floors.

    Examples:
        >>> import lightning
        >>> import torch_qmimo as qm
        >>> from torch_qmimo.training import ChannelData, UnrolledTraining
        >>> data = ChannelData([qm.Scenario(antennas=8, users=2)], batch_size=4, validation_batches=1)
        >>> model = UnrolledTraining(num_layers=2)
        >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer = lightning.Trainer(accelerator="cpu", max_steps=2, enable_checkpointing=False, **quiet)
        >>> trainer.fit(model, data)
        >>> h, system = qm.Scenario(antennas=8, users=2).sample(3)
        >>> model.layer.eval()(h, system=system).w.shape
        torch.Size([3, 8, 2])
    """

    def __init__(
        self,
        num_layers: int = 10,
        learning_rate: float = 0.02,
        floor_penalty: float = 10.0,
        start_from: str | None = None,
        activation_checkpointing: bool = False,
        starts: int = 1,
        miss_scale: float | None = None,
        *,
        controller: str | nn.Module | None = None,
        layer: type[UnrolledQGPIEEM] | UnrolledQGPIEEM | None = None,
    ) -> None:
        super().__init__()
        check("learning_rate", learning_rate, POSITIVE)
        check("floor_penalty", floor_penalty, NOT_NEGATIVE)
        self.miss_scale = miss_scale
        self.learning_rate = learning_rate
        self.floor_penalty = floor_penalty
        # Every batch brings its own system.
        unused = System(torch.inf, torch.inf)
        options: dict[str, Any] = {"starts": starts, "activation_checkpointing": activation_checkpointing}
        path = None if start_from == "pretrained" else start_from
        if isinstance(layer, UnrolledQGPIEEM):
            _check_own_layer(layer, num_layers=num_layers, controller=controller, **options)
            if start_from is not None:
                load_weights(layer, read_weights(path, layer.controller))
        elif not (isinstance(kind := layer or UnrolledQGPIEEM, type) and issubclass(kind, UnrolledQGPIEEM)):
            raise TypeError(f"layer must be an UnrolledQGPIEEM or a subclass of it, got {layer!r}")
        else:
            options |= {"clip_gradients": True} | ({} if controller is None else {"controller": controller})
            if start_from is None:
                layer = kind(unused, num_layers, **options)
            else:
                layer = kind.pretrained(unused, path, safeguard=False, **options)
        self.layer = layer.train()
        self.classical = QGPIEEM(unused)

    def setup(self, stage: str) -> None:
        # Lightning would share the batches among processes that do not exist.
        wanted = self.trainer.num_devices * self.trainer.num_nodes
        if self.trainer.world_size != wanted:
            raise ValueError(
                f"the trainer asks for {wanted} processes, but the cluster started {self.trainer.world_size};"
                " start one for each device, or give the trainer plugins=LightningEnvironment()"
            )

    def training_step(self, batch: Batch | UserBatch) -> Tensor:
        goal = self.layer._goal(**dict.fromkeys(_GOAL) | _goal(batch))
        solution = self.layer(batch.h, system=batch.system, **goal)
        criterion = EfficiencyLoss(batch.system, floor_penalty=self.floor_penalty, miss_scale=self.miss_scale)
        loss = criterion.of_rates(solution.rates, solution.power, **goal)
        self.log("loss", loss, batch_size=len(batch.h))
        return loss

    def validation_step(self, batch: Batch | UserBatch) -> None:
        solutions = {
            "val": self.layer(batch.h, system=batch.system, **_goal(batch)),
            "classical": self.classical(batch.h, system=batch.system),
        }
        metrics = {"val_floors_met": solutions["val"].feasible.float().mean()}
        for name, solution in solutions.items():
            metrics[f"{name}_ee"] = solution.energy_efficiency.mean()
            metrics[f"{name}_se"] = solution.sum_rate.mean()
            metrics[f"{name}_users"] = solution.users_served.float().mean()
            metrics[f"{name}_power"] = solution.power.mean()
        self.log_dict(metrics, batch_size=len(batch.h), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        """Logs all bits over all joules, beside the mean of each channel's EE."""
        means = self.trainer.callback_metrics
        for name in ("val", "classical"):
            if f"{name}_power" in means:
                overall = means[f"{name}_se"] / or_one(means[f"{name}_power"])
                self.log(f"{name}_overall_ee", overall, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        return {"optimizer": optimizer}

    def on_train_start(self) -> None:
        self._schedule = Schedule()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [x.grad for x in self.parameters() if x.grad is not None]
        if not torch.stack([x.sum() for x in gradients]).isfinite().all():
            # One such batch would otherwise end a long run, with every weight at NaN.
            warnings.warn(
                "a batch had a gradient that is not finite, and was left out", RuntimeWarning, stacklevel=1
            )
            for gradient in gradients:
                gradient.zero_()
        share = self._schedule.share_of_peak(self.trainer)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * share

    def on_train_end(self) -> None:
        warn_if_cut_short(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_qmimo_version"] = STATE_VERSION
        checkpoint["torch_qmimo_names"] = AXIS_NAMES

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("torch_qmimo_version")) not in range(1, STATE_VERSION + 1):
            raise ValueError(
                f"the training state has version {version!r}, and this release reads 1 to {STATE_VERSION}"
            )
        names = checkpoint.get("torch_qmimo_names")
        if names != AXIS_NAMES:
            self._widen_optimizer_state(checkpoint, names)

    def _widen_optimizer_state(self, checkpoint: dict[str, Any], names: Names | None) -> None:
        """Earlier versions had smaller weights. Those migrate as they load, and Adam's moments here."""
        parameters = list(self.named_parameters())
        for optimizer in checkpoint.get("optimizer_states", []):
            optimizer["param_groups"][0]["params"] = list(range(len(parameters)))
            for index, state in optimizer["state"].items():
                for name in ("exp_avg", "exp_avg_sq"):
                    # A new entry takes the old ones' typical size, so that its first steps are not outsize.
                    typical = state[name].mean() if name == "exp_avg_sq" else 0.0
                    weight, value = parameters[index]
                    whole = state[name].new_full(value.shape, float(typical))
                    state[name] = placed(weight.removeprefix("layer.controller."), state[name], whole, names)
