import csv
import json
import os
import re
import shutil

import numpy as np
import pytest
import torch
import yaml

import torch_qmimo as qm
from tests.support import draw
from tests.training.support import CONFIG, train, weights
from torch_qmimo.cli.main import main
from torch_qmimo.training import ChannelData, FileSource, UnrolledTraining


def test_training_improves_held_out_efficiency_and_logs_it(tmp_path, capsys):
    assert train(tmp_path, "--data.steps_per_epoch=25", "--model.learning_rate=0.05") == 0
    h, system = draw(256, seed=5, antennas=8, users=3)
    trained = qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "weights.json", safeguard=False)
    untrained = qm.UnrolledQGPIEEM(system, trained.num_layers)
    assert trained(h).energy_efficiency.mean() > 1.2 * untrained(h).energy_efficiency.mean()
    with next(tmp_path.rglob("metrics.csv")).open() as log:
        columns = set(next(csv.reader(log)))
    figures = ("ee", "overall_ee", "se", "users")
    assert {f"{who}_{what}" for who in ("val", "classical") for what in figures} <= columns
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


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_run_still_resumes_from_its_weights(tmp_path, version):
    shutil.copytree(CONFIG.parents[1] / f"training_v{version}", tmp_path, dirs_exist_ok=True)
    before = torch.load(tmp_path / "last.ckpt", weights_only=True)["state_dict"][
        "layer.controller.output_bias"
    ]
    assert train(tmp_path, "--trainer.max_epochs=3") == 0
    assert json.loads((tmp_path / "weights.json").read_text())["training"]["steps"] == 9
    after = torch.tensor(weights(tmp_path)["output_bias"])[:, : before.shape[1]]
    assert 0 < (after - before).norm() < 0.5 * before.norm()


def test_a_run_resumes_although_its_config_lacks_newer_keys(tmp_path, capsys):
    shutil.copytree(CONFIG.parent, tmp_path, dirs_exist_ok=True)
    config = yaml.safe_load(CONFIG.read_text())
    config["data"]["scenarios"] = [{"dac_bits": "2..12", "static_power": 1.0}]
    (stored := tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert train(tmp_path, "--data.scenarios=[{static_power: 1, delay_spread: 0}]") == 1
    assert "another `data`" in capsys.readouterr().err
    assert train(tmp_path, "--model.floor_penalty=3", config=stored) == 1
    assert "another `model`" in capsys.readouterr().err
    assert train(tmp_path, "--data.scenarios=[{static_power: 1}]", "--trainer.max_epochs=3") == 0
    assert "Resuming" in capsys.readouterr().out


@pytest.mark.parametrize("text", ["", "model: [", "{model: {layers: 1}, data: {}}"])
def test_a_damaged_stored_config_is_named_and_kept(tmp_path, capsys, text):
    shutil.copytree(CONFIG.parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "config.yaml").write_text(text)
    assert train(tmp_path) == 1
    assert "config.yaml is not the config of a run" in capsys.readouterr().err
    assert (tmp_path / "config.yaml").read_text() == text


def test_a_state_of_another_version_is_refused(tmp_path, capsys):
    state = torch.load(CONFIG.parent / "last.ckpt", weights_only=True)
    torch.save({**state, "torch_qmimo_version": 9}, tmp_path / "last.ckpt")
    assert train(tmp_path) == 1
    assert "has version 9" in capsys.readouterr().err


def test_the_weights_record_their_run_and_the_report_its_metrics(tmp_path, capsys):
    assert train(tmp_path, "--data.seed=7", "--trainer.max_epochs=1") == 0
    record = json.loads((tmp_path / "weights.json").read_text())["training"]
    assert (record["seed"], record["steps"], record["config"]["data"]["seed"]) == (7, 3, 7)
    assert "--data.seed=7" in record["command"]

    ((h, system, _),) = ChannelData(
        sizes=[(8, 3)], batch_size=32, validation_batches=1, seed=7
    ).val_dataloader()
    layer = qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "weights.json", safeguard=False)
    expected = [
        value.float().mean().item()
        for solution in (layer(h), qm.QGPIEEM(system)(h))
        for value in (
            solution.energy_efficiency,
            solution.sum_rate.sum() / solution.power.sum(),
            solution.sum_rate,
            solution.users_served,
        )
    ]
    printed = re.findall(r"(?:EE|SE|users) ([\d.]+)", capsys.readouterr().out)
    assert [float(figure) for figure in printed] == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "c.yaml").write_text("# réglages\n" + CONFIG.read_text().replace(": ", ":\xa0"), encoding)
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


@pytest.mark.parametrize(
    "fields", [{"subcarriers": 3}, {"channel_error_db": 10, "power_model": {"amplifier_efficiency": 0.5}}]
)
def test_training_learns_on_a_band_and_on_estimates(tmp_path, fields):
    flags = ["--data.steps_per_epoch=25", "--trainer.max_epochs=1", "--model.learning_rate=0.05"]
    assert train(tmp_path, f"--data.scenarios=[{json.dumps(fields)}]", *flags) == 0
    h, system = draw(128, seed=5, antennas=8, users=3, **fields)
    trained = qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "weights.json", safeguard=False)
    untrained = qm.UnrolledQGPIEEM(system, trained.num_layers)
    assert trained(h).energy_efficiency.mean() > 1.1 * untrained(h).energy_efficiency.mean()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: {layers: 3}", "layers"),
        ("model: {num_layers: 0}", "num_layers must be"),
        ("", "c.yaml holds no settings"),
        ("version: 2", "version 2"),
        ("trainer: {max_time: '20 s'}", "DD:HH:MM:SS"),
        ("model: {learning_rate: 0}", "learning_rate must be"),
        ("model: {floor_penalty: -1}", "floor_penalty must be"),
        ("data: {scenarios: [{power_model: {amplifier: 0.5}}]}", "no field 'amplifier'"),
        ("data: {file: {path: h.npy, adc_bits: 4}}", "dac_bits"),
        ("data: {file: {path: h.npy, dac_bits: 4, adc_bits: 4}, sizes: [[4, 2]]}", "not both"),
        ("data: [", "c.yaml is not valid YAML"),
    ],
)
def test_a_bad_config_gets_one_line(tmp_path, capsys, text, message):
    (tmp_path / "c.yaml").write_text(text)
    assert train(tmp_path / "run", config=tmp_path / "c.yaml") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
