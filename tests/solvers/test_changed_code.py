"""No kernel stands in for code that has changed."""

import os
import shutil
import subprocess
import sys
import warnings
from functools import wraps

import pytest
import torch

import torch_qmimo as qm
from scripts.maintenance.record_definitions import fingerprints
from tests.manual import ROOT
from tests.support import draw
from torch_qmimo.accel import compiling, definitions
from torch_qmimo.algorithms.fixed_set import allocation
from torch_qmimo.algorithms.search import moves
from torch_qmimo.algorithms.steps import direction, products
from torch_qmimo.algorithms.unrolled import features, layer
from torch_qmimo.model.rates import Reception


def test_the_record_is_that_of_todays_code():
    """If the kernels agree with your change, run `python -m scripts.maintenance.record_definitions`."""
    assert definitions.RECORD.read_text("utf-8").splitlines() == fingerprints()


def scaled(function):
    return wraps(function)(lambda *args: 3 * function(*args))


def with_larger_ridge(function):
    return lambda channel, weights, ridge: function(channel, weights, 3 * ridge)


PATCHES = {
    "a function": (qm.UnrolledQGPIEEM.pretrained, layer, "antenna_penalty", scaled),
    "a constant": (qm.UnrolledQGPIEEM.pretrained, features, "SMALL_SHARE", lambda x: 100 * x),
    "a method": (qm.UnrolledQGPIEEM.pretrained, Reception, "sinr", scaled),
    "Q-GPI-EEM": (qm.QGPIEEM, direction, "interference_price", scaled),
    "Q-GPI-SEM": (qm.QGPISEM, products, "woodbury", with_larger_ridge),
    "the moves": (qm.MaxEE, moves, "highest", lambda f: lambda *arguments: f(*arguments) & False),
    "power control": (qm.MaxEE, allocation, "water_fill", lambda f: lambda x, price: f(x, price) ** 0.5),
}


@pytest.mark.parametrize("name", PATCHES)
@torch.no_grad()
def test_a_patch_is_followed_even_after_the_kernels_have_run(name, monkeypatch):
    build, owner, attribute, change = PATCHES[name]
    h, system = draw(4, antennas=8, users=3, dac_bits=4, adc_bits=8, snr_db=15, static_power=1.0)
    stock = build(system, backend="fused")(h)
    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(compiling, "_SAID", set())
        patch.setattr(owner, attribute, change(getattr(owner, attribute)))
        found, expected = (build(system, backend=x)(h) for x in ("auto", "torch"))
        with pytest.raises(ValueError, match=f"cannot run: {attribute} changed"):
            build(system, backend="fused")(h)
    assert [f"{attribute} changed" in str(x.message) for x in caught] == [True]
    torch.testing.assert_close(found.rates, expected.rates, rtol=1e-5, atol=1e-6)
    assert not torch.allclose(found.rates, stock.rates, rtol=1e-4)
    torch.testing.assert_close(build(system, backend="fused")(h), stock, rtol=0, atol=0)


def test_an_edit_of_the_source_is_followed_but_a_comment_is_no_edit(tmp_path):
    for folder in ("torch_qmimo", "checkpoints"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    source = tmp_path / "torch_qmimo" / "algorithms" / "steps" / "direction.py"
    text = source.read_text("utf-8").replace("price = (mu * LN2", "price = (9 * mu * LN2")
    source.write_text(text.replace("    noise = tau.rec", "    # A remark.\n    noise = tau.rec"), "utf-8")
    program = """
import torch, torch_qmimo as qm
torch.set_grad_enabled(False)
h, system = qm.Scenario(antennas=8, users=3).sample(4, dtype=torch.complex128)
for build in qm.QGPIEEM, qm.UnrolledQGPIEEM.pretrained:
    torch.testing.assert_close(*(build(system, backend=x)(h).rates for x in ("auto", "torch")))
    print(build(system)(h).energy_efficiency.sum().item())
qm.QGPISEM(system, backend="torch")(h)
qm.QGPIEEM(system, backend="fused")(h)
"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "TORCH_QMIMO_COMPILE": ""}
    command = [sys.executable, "-c", program]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stderr.count("RuntimeWarning: ") == 1
    assert "ValueError: backend='fused' cannot run: antenna_penalty changed," in run.stderr
    h, system = draw(4, antennas=8, users=3)
    for build, edited in zip((qm.QGPIEEM, qm.UnrolledQGPIEEM.pretrained), run.stdout.split(), strict=True):
        assert build(system)(h).energy_efficiency.sum().item() != pytest.approx(float(edited), rel=1e-3)
