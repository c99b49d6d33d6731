"""Clusters, as their environment variables describe them. No test here leaves the loopback interface."""

import os
from unittest import mock

import pytest
import torch
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.pytorch.plugins.environments import MPIEnvironment

from tests.training.support import CONFIG, LOOPBACK, quiet_trainer, train, weights
from torch_qmimo.training import ChannelData, UnrolledTraining
from torch_qmimo.training.cluster import cluster_plugins


def task(rank, tasks, **more):
    return {"SLURM_NTASKS": tasks, "SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NODEID": 0, **more}


def srun(rank, tasks, **more):
    return task(rank, tasks, SLURM_STEP_NUM_TASKS=tasks, ENVIRONMENT="BATCH") | more


def torchrun(rank, size):
    return {"TORCHELASTIC_RUN_ID": "none", "RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size}


SBATCH = task(0, 2, SLURM_NTASKS_PER_NODE=2, ENVIRONMENT="BATCH")
JSRUN = {"LSB_JOBID": 1, "LSB_DJOB_RANKFILE": "", "JSM_NAMESPACE_LOCAL_RANK": 0, "JSM_NAMESPACE_SIZE": 1}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 0)
    with mock.patch.dict(os.environ, LOOPBACK):
        yield lambda variables: os.environ.update({name: str(x) for name, x in variables.items()})


def trainer_for(devices, num_nodes=1):
    settings = {"devices": devices, "num_nodes": num_nodes, "accelerator": "cpu", "strategy": "ddp"}
    return quiet_trainer(**settings, plugins=cluster_plugins({**settings, "plugins": None}))


@pytest.mark.parametrize(
    ("variables", "devices"),
    [
        ({"SLURM_NTASKS": 1}, 2),
        ({"SLURM_NTASKS": 4}, 4),
        (task(0, 1), 2),
        (task(0, 1), "2"),
        (task(0, 4), 2),
        (srun(0, 1), 2),
        (srun(0, 2, SLURM_JOB_NAME="bash"), 2),
        (SBATCH, 2),
        (JSRUN, 2),
    ],
)
def test_a_lone_process_starts_the_others_itself(cluster, variables, devices):
    cluster(variables)
    trainer = trainer_for(devices)
    assert trainer.world_size == int(devices)
    assert not trainer.strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize(
    "launch",
    [
        lambda rank: srun(rank, 2),
        lambda rank: srun(rank, 2, SLURM_NTASKS=8),
        lambda rank: task(rank, 2, SLURM_NTASKS_PER_NODE=2),
        lambda rank: torchrun(rank, 2),
        lambda rank: srun(0, 1) | torchrun(rank, 2),
    ],
)
def test_launched_processes_join_each_other(cluster, launch, rank):
    cluster(launch(rank))
    trainer = trainer_for(2)
    assert (trainer.global_rank, trainer.world_size) == (rank, 2)
    assert trainer.strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize(
    ("variables", "flags", "message"),
    [
        (srun(0, 2), ["--trainer.devices=4"], "srun started 2"),
        (task(1, 4), ["--trainer.devices=2"], "srun started 4"),
        (torchrun(0, 1), ["--trainer.devices=2"], "torchrun started 1"),
        (JSRUN | {"JSM_NAMESPACE_SIZE": 3}, ["--trainer.devices=2"], "jsrun started 3"),
        (srun(0, 2, SLURM_NNODES=1), ["--trainer.num_nodes=2"], "num_nodes=1"),
        (SBATCH, ["--trainer.num_nodes=2"], "nothing started the other nodes"),
    ],
)
def test_a_launch_that_does_not_fit_gets_one_line(
    cluster, tmp_path, capsys, monkeypatch, variables, flags, message
):
    monkeypatch.setattr("lightning.Trainer.fit", mock.Mock(side_effect=AssertionError("started")))
    cluster(variables)
    assert train(tmp_path, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_mpi_processes_are_counted_inside_a_batch_script(cluster, monkeypatch):
    cluster(SBATCH)
    monkeypatch.setattr(MPIEnvironment, "detect", lambda: True)
    monkeypatch.setattr(MPIEnvironment, "__init__", lambda self: None)
    monkeypatch.setattr(MPIEnvironment, "world_size", lambda self: 3)
    with pytest.raises(ValueError, match="MPI started 3"):
        trainer_for(2)


def test_a_users_own_environment_is_kept(cluster, tmp_path):
    cluster(srun(0, 4))
    assert (
        train(tmp_path, "--trainer.plugins=lightning.pytorch.plugins.environments.LightningEnvironment") == 0
    )


@pytest.fixture(scope="module")
def plain_weights(tmp_path_factory):
    out = tmp_path_factory.mktemp("plain")
    assert train(out) == 0
    return weights(out)


@pytest.mark.parametrize("variables", [{"SLURM_NTASKS": 4}, SBATCH, srun(0, 1, SLURM_JOB_NAME="mine")])
def test_slurm_does_not_change_a_run_of_one_process(plain_weights, cluster, tmp_path, monkeypatch, variables):
    monkeypatch.chdir(tmp_path)
    state = torch.load(CONFIG.parent / "last.ckpt", weights_only=True)
    state["state_dict"]["layer.controller.output_bias"] += 1
    torch.save(state, "hpc_ckpt_1.ckpt")
    cluster(variables)
    for out in (tmp_path / "run", tmp_path):
        assert train(out) == 0
        assert weights(out) == plain_weights
    assert os.environ.get("SLURM_JOB_NAME") == variables.get("SLURM_JOB_NAME")


def test_tasks_that_each_ask_for_one_device_train_alone(plain_weights, cluster, tmp_path):
    cluster(srun(3, 4))
    rank_zero_only.rank = 3
    with pytest.warns(UserWarning, match="each trains alone"):
        assert train(tmp_path) == 0
    assert weights(tmp_path) == plain_weights
    assert list(tmp_path.rglob("metrics.csv"))


def test_a_users_own_trainer_does_not_train_on_half_the_batches(cluster, monkeypatch):
    cluster(task(0, 1))
    trainer = quiet_trainer(devices=2, max_epochs=1)
    monkeypatch.setattr(trainer.strategy, "setup_distributed", lambda: None)
    with pytest.raises(ValueError, match="asks for 2 processes, but the cluster started 1"):
        trainer.fit(UnrolledTraining(1), ChannelData(sizes=[(4, 2)], steps_per_epoch=1))
