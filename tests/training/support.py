"""Small runs that the training tests share."""

import json
import sys

from lightning import Trainer

from tests.support import FIXTURES
from torch_qmimo.cli.main import main

CONFIG = FIXTURES / "training_v1" / "config.yaml"
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def train(out, *overrides, config=CONFIG):
    return main(["train", "--config", str(config), "--out", str(out), *overrides])


def weights(out):
    return json.loads((out / "weights.json").read_text())["weights"]


def quiet_trainer(**settings):
    off = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return Trainer(**{"accelerator": "cpu", "num_sanity_val_steps": 0, **off, **settings})
