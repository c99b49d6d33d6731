import csv
import json
import os
import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch
import yaml

import torch_qmimo as qm
from tests.support import FIXTURES, draw
from torch_qmimo.cli.main import main
from torch_qmimo.training import ChannelData, FileSource, UnrolledTraining, Variation

CONFIG = FIXTURES / "training_v1" / "config.yaml"


def train(out, *overrides, config=CONFIG):
    return main(["train", "--config", str(config), "--out", str(out), *overrides])


def weights(out):
    return json.loads((out / "weights.json").read_text())["weights"]


def test_training_improves_held_out_efficiency_and_logs_it(tmp_path, capsys):
    assert train(tmp_path, "--data.steps_per_epoch=25", "--model.learning_rate=0.05") == 0
    h, system = draw(256, seed=5, antennas=8, users=3)
    trained = qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "weights.json", safeguard=False)
    untrained = qm.UnrolledQGPIEEM(system, trained.num_layers)
    assert trained(h).energy_efficiency.mean() > 1.2 * untrained(h).energy_efficiency.mean()
    with next(tmp_path.rglob("metrics.csv")).open() as log:
        columns = set(next(csv.reader(log)))
    assert {f"{who}_{what}" for who in ("val", "classical") for what in ("ee", "se", "users")} <= columns
    assert "| Q-GPI-EEM: EE" in capsys.readouterr().out


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    assert train(tmp_path / "whole") == 0
    step = UnrolledTraining.training_step

    def failing_step(self, batch):
        if self.global_step == 4:
            raise OSError("power cut")
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(UnrolledTraining, "training_step", failing_step)
        assert train(tmp_path / "cut") == 1
    assert train(tmp_path / "cut", "--data.seed=9") == 1
    assert "another `data`" in capsys.readouterr().err
    assert train(tmp_path / "cut") == 0
    assert "Resuming" in capsys.readouterr().out
    assert weights(tmp_path / "cut") == weights(tmp_path / "whole")


def test_a_version_1_run_still_resumes(tmp_path):
    shutil.copytree(CONFIG.parent, tmp_path, dirs_exist_ok=True)
    assert train(tmp_path, "--trainer.max_epochs=3") == 0
    assert json.loads((tmp_path / "weights.json").read_text())["training"]["steps"] == 9


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_with_byte_order_marks(tmp_path, encoding):
    (tmp_path / "c.yaml").write_text("# réglages\n" + CONFIG.read_text(), encoding)
    assert train(tmp_path, config=tmp_path / "c.yaml") == 0
    assert len(weights(tmp_path)["output_bias"]) == 3


def test_a_pickled_state_is_not_run(tmp_path, capsys):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(Marker(), tmp_path / "last.ckpt")
    assert train(tmp_path) == 1
    assert "last.ckpt is damaged" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


def test_a_truncated_state_is_named(tmp_path, capsys):
    (tmp_path / "last.ckpt").write_bytes((CONFIG.parent / "last.ckpt").read_bytes()[:2000])
    assert train(tmp_path) == 1
    assert "last.ckpt is damaged" in capsys.readouterr().err


def test_from_a_file_to_solve(tmp_path):
    path = tmp_path / "h.npy"
    np.save(path, draw(40, antennas=8, users=3, snr_db=0)[0].numpy())
    source = {"path": str(path), "axes": "bkn", "dac_bits": 4, "adc_bits": 8, "snr_db": 10}
    data = ChannelData(file=FileSource(**source), batch_size=3)
    data.setup("fit")
    held_out, seen = (
        {x.item() for b in d for x in b.h[:, 0, 0]} for d in (data.val_dataloader(), data.train_dataloader())
    )
    assert (len(held_out), len(seen), held_out & seen) == (4, 36, set())

    config = {"model": {"start_from": "pretrained"}, "data": {"file": source, "steps_per_epoch": 2}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    assert train(tmp_path / "run", "--trainer.max_epochs=1", config=tmp_path / "c.yaml") == 0
    flags = f"--axes bkn --dac-bits 4 --adc-bits 8 --snr-db 10 --method unrolled --out {tmp_path}/r.npz"
    assert main(["solve", str(path), *flags.split(), "--checkpoint", str(tmp_path / "run/weights.json")]) == 0
    assert (qm.load_result(tmp_path / "r.npz")["energy_efficiency"] > 0).all()


def test_variation_draws_within_its_ranges():
    variation = Variation(power_offset_db=(-10, 0), static_probability=0.5, floor_probability=0.25)
    h, system, floor = next(
        iter(ChannelData(sizes=[(6, 2)], variation=variation, batch_size=400).train_dataloader())
    )
    assert h.shape == (400, 2, 6)
    assert 0.1 <= system.max_power.min() < system.max_power.max() <= 1
    assert (system.power_model.static > 0).float().mean().item() == pytest.approx(0.5, abs=0.08)
    assert (floor > 0).float().mean().item() == pytest.approx(0.25, abs=0.08)
    assert (floor <= qm.QGPISEM(system)(h).sum_rate).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: {layers: 3}", "layers"),
        ("model: {num_layers: 0}", "num_layers must be"),
        ("", "c.yaml holds no settings"),
        ("version: 2", "version 2"),
        ("data: [", "c.yaml is not valid YAML"),
    ],
)
def test_a_bad_config_gets_one_line(tmp_path, capsys, text, message):
    (tmp_path / "c.yaml").write_text(text)
    assert train(tmp_path / "run", config=tmp_path / "c.yaml") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_two_processes_draw_different_channels_and_keep_equal_weights(tmp_path):
    script = """
        import json, sys, torch
        from torch_qmimo.cli.main import main
        from torch_qmimo.training import UnrolledTraining

        seen, step = [], UnrolledTraining.training_step

        def recording_step(self, batch):
            seen.append(batch.h.abs().sum().item())
            with open(f"rank{self.global_rank}.json", "w") as file:
                json.dump([seen, self.layer.controller.output_bias.tolist()], file)
            return step(self, batch)

        UnrolledTraining.training_step = recording_step
        sys.exit(main())
    """
    (tmp_path / "run.py").write_text(textwrap.dedent(script))
    command = [sys.executable, "run.py", "train", "--config", CONFIG, "--out", "out", "--trainer.devices=2"]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, cwd=tmp_path, env={**os.environ, **loopback}, check=True, timeout=200)
    (first, bias), (second, same_bias) = (
        json.loads((tmp_path / f"rank{i}.json").read_text()) for i in range(2)
    )
    assert len({*first, *second}) == 12
    assert bias == same_bias
    assert np.any(bias)
    assert (tmp_path / "out/weights.json").exists()
