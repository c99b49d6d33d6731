"""Decides who starts the processes of a run: a cluster's launcher, or Lightning.

Lightning takes SLURM's and LSF's variables as proof that its processes have been started. But a batch
script or a job of one task has the same variables.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

_DETECTED = (TorchElasticEnvironment, SLURMEnvironment, LSFEnvironment, MPIEnvironment)


class _Launch(NamedTuple):
    launcher: str
    processes: int
    environment: Callable[[], ClusterEnvironment]


class _SlurmStep(SLURMEnvironment):
    """The tasks of one `srun`, which may be fewer than the job's and need no `--ntasks-per-node`."""

    def __init__(self, tasks: int) -> None:
        super().__init__()
        self.tasks = tasks

    def world_size(self) -> int:
        return self.tasks

    @staticmethod
    def _validate_srun_variables() -> None:
        pass


def cluster_plugins(settings: dict[str, Any]) -> list[Any]:
    """The plugins for a `Trainer` with these settings: the user's, and the environment that fits."""
    plugins = settings["plugins"] or []
    plugins = plugins if isinstance(plugins, list) else [plugins]
    chosen = [*plugins, getattr(settings["strategy"], "cluster_environment", None)]
    if any(isinstance(plugin, ClusterEnvironment) for plugin in chosen):
        return plugins
    if not any(kind.detect() for kind in _DETECTED):
        return plugins
    return [*plugins, _environment(_count_devices(settings), settings["num_nodes"])]


@contextmanager
def without_slurm_detection() -> Iterator[None]:
    """Keeps Lightning from loading whichever `hpc_ckpt_*.ckpt` it finds, by the job name that opts out."""
    name = os.environ.get("SLURM_JOB_NAME")
    os.environ["SLURM_JOB_NAME"] = "interactive"
    try:
        yield
    finally:
        del os.environ["SLURM_JOB_NAME"]
        if name is not None:
            os.environ["SLURM_JOB_NAME"] = name


def _environment(devices: int, nodes: int) -> ClusterEnvironment:
    wanted = devices * nodes
    launch = _find_launch(wanted)
    if launch is None or (launch.processes == 1 < wanted and launch.launcher != "torchrun"):
        if nodes > 1 and "MASTER_PORT" not in os.environ:
            raise ValueError(
                f"trainer.num_nodes is {nodes}, but nothing started the other nodes; use srun or torchrun,"
                " or set MASTER_ADDR, MASTER_PORT and NODE_RANK on each"
            )
        return LightningEnvironment()
    if launch.processes == wanted:
        environment = launch.environment()
        if wanted > 1:
            environment.validate_settings(devices, nodes)
        return environment
    mismatch = (
        f"{launch.launcher} started {launch.processes} of these processes,"
        f" but trainer.devices times trainer.num_nodes is {wanted}"
    )
    if wanted > 1:
        raise ValueError(f"{mismatch}; make them equal")
    environment = LightningEnvironment()
    # Otherwise only the launcher's first process would write its logs.
    environment.set_global_rank(0)
    warnings.warn(f"{mismatch}, so each trains alone and needs its own --out", stacklevel=1)
    return environment


def _find_launch(wanted: int) -> _Launch | None:
    """In Lightning's order: torchrun may run inside any of the others."""
    if TorchElasticEnvironment.detect():
        return _Launch("torchrun", int(os.environ["WORLD_SIZE"]), TorchElasticEnvironment)
    slurm = None
    if SLURMEnvironment.detect() and "SLURM_PROCID" in os.environ:
        tasks = _slurm_tasks(wanted)
        slurm = _Launch("srun", tasks, lambda: _SlurmStep(tasks))
    if LSFEnvironment.detect() and slurm is None:
        return _Launch("jsrun", int(os.environ["JSM_NAMESPACE_SIZE"]), LSFEnvironment)
    if (slurm is None or slurm.processes == 1) and MPIEnvironment.detect():
        return _Launch("MPI", MPIEnvironment().world_size(), MPIEnvironment)
    return slurm


def _slurm_tasks(wanted: int) -> int:
    """How many copies of this command SLURM started. `SLURM_NTASKS` only says how many the job may have."""
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])
    tasks = int(os.environ["SLURM_NTASKS"])
    if int(os.environ["SLURM_PROCID"]) > 0:
        return tasks
    # A container may pass on only the variables that Lightning reads. sbatch sets ENVIRONMENT.
    return tasks if tasks == wanted and os.environ.get("ENVIRONMENT") != "BATCH" else 1


def _count_devices(settings: dict[str, Any]) -> int:
    """`devices` may be a list, -1 or "auto", which only a `Trainer` resolves."""
    devices = settings["devices"]
    if isinstance(devices, int) and devices > 0:
        return devices
    accelerator = settings["accelerator"]
    probe = Trainer(accelerator=accelerator, devices=devices, plugins=LightningEnvironment(), logger=False)
    return probe.num_devices
