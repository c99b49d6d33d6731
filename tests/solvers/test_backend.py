"""When kernels are used, and what happens where they cannot be."""

import io
import os
import subprocess
import sys
import warnings

import numba
import numpy as np
import pytest
import torch
from tqdm import tqdm

import torch_qmimo as qm
from tests.support import draw
from torch_qmimo.cli.main import main
from torch_qmimo.model.precision import check_device, exact_products
from torch_qmimo.progress import leave_out_of_estimates
from torch_qmimo.solvers import backend, compilation
from torch_qmimo.solvers.compilation import KernelSet, expecting, record_compiled, repays
from torch_qmimo.solvers.fused import dinkelbach, kernel
from torch_qmimo.solvers.fused.sending import send_backward


@pytest.fixture
def fresh_process(monkeypatch, tmp_path):
    def restart():
        monkeypatch.setattr(compilation, "_spent", {})
        monkeypatch.setattr(compilation, "_ready", set())

    monkeypatch.delenv("TORCH_QMIMO_COMPILE")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    restart()
    return restart


def test_kernels_are_used_once_the_work_repays_them(fresh_process):
    kernels = KernelSet("test", 3 / compilation.PATIENCE, 0.5, 0.1)
    assert [repays(kernels, torch.complex64, 6) for _ in range(3)] == [False, False, True]
    assert not repays(kernels, torch.complex128, 1)
    fresh_process()
    assert repays(kernels, torch.complex64, 1000)
    fresh_process()
    with expecting(100):
        assert repays(kernels, torch.complex64, 1)
    fresh_process()
    with expecting(20):
        assert not any(repays(kernels, torch.complex64, 1) for _ in range(20))
    record_compiled(kernels, torch.complex64)
    fresh_process()
    assert repays(kernels, torch.complex64, 1)
    assert not repays(kernels, torch.complex128, 1)


def test_a_small_job_does_not_even_load_numba(tmp_path):
    program = (
        "import sys, torch_qmimo as qm; h, system = qm.Scenario().sample(20)\n"
        "for solver in qm.QGPIEEM, qm.MaxEE, qm.UnrolledQGPIEEM.pretrained: solver(system)(h)\n"
        "print('numba' in sys.modules)"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "TORCH_QMIMO_COMPILE": ""}
    assert subprocess.check_output([sys.executable, "-c", program], text=True, env=environment) == "False\n"


def raising(error):
    def fail(*_):
        raise error

    return fail


BREAKAGES = {
    "broken import": lambda patch: patch.setattr(
        backend, "import_module", raising(ImportError("no llvmlite"))
    ),
    "no JIT": lambda patch: patch.setattr(numba.config, "DISABLE_JIT", True),
    "full disk": lambda patch: patch.setattr(
        dinkelbach.maximise_sum_rate, "dispatcher", raising(OSError(28, "full"))
    ),
}


@pytest.mark.parametrize("name", BREAKAGES)
def test_broken_kernels_fall_back_with_one_warning(name, monkeypatch):
    h, system = draw(2, antennas=4, users=2)
    monkeypatch.setattr(backend, "_breakage", None)
    BREAKAGES[name](monkeypatch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [solver(system)(h) for solver in (qm.QGPISEM, qm.QGPISEM, qm.MaxEE)]
    assert ["slower torch path" in str(x.message) for x in caught] == [True]
    assert torch.equal(found[0].w, qm.QGPISEM(system, backend="torch")(h).w)
    with pytest.raises(ValueError, match="backend='fused' cannot run"):
        qm.QGPISEM(system, backend="fused")(h)


def test_a_broken_backward_kernel_falls_back_too(monkeypatch):
    h, system = draw(2, antennas=4, users=2)
    monkeypatch.setattr(backend, "_breakage", None)
    monkeypatch.setattr(send_backward, "dispatcher", raising(EOFError()))

    def gradient(path):
        out = qm.UnrolledQGPIEEM(system, 3, backend=path).eval()(h.requires_grad_())
        return torch.autograd.grad(out.energy_efficiency.sum(), h)

    with pytest.warns(RuntimeWarning, match="slower torch path"):
        torch.testing.assert_close(gradient("auto"), gradient("torch"))


def test_a_truncated_cache_is_replaced(monkeypatch, tmp_path):
    def new_kernel():
        def mark(memory, first, stop, out):
            out[first, 0, 0] += 1

        return kernel.Kernel(mark, "a test")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    out = np.zeros((1, 1, 1))
    for suffix in ("nothing", "nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:40])
        new_kernel()(out, out)
    assert out.item() == 3


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_leaves_the_rest_of_a_large_batch_undone(threads, monkeypatch):
    h, done = np.broadcast_to(np.complex64(0), (100_000, 8, 32)), []

    def interrupted(memory, first, stop):
        done.append(stop - first)
        if len(done) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(dinkelbach.maximise_sum_rate, "dispatcher", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dinkelbach.maximise_sum_rate(h)
    assert sum(done) < len(h) / 2


def test_tf32_is_off_inside_and_back_on_afterwards():
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with warnings.catch_warnings(action="ignore"), exact_products("cuda"):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


def test_compiling_ahead_makes_every_small_job_use_its_kernels(fresh_process, monkeypatch, capsys):
    kernel_sets = [x for x in vars(compilation).values() if isinstance(x, KernelSet)]
    assert not any(repays(x, torch.complex64, 1) for x in kernel_sets)
    assert main(["compile", "--precision", "single"]) == 0
    fresh_process()
    assert all(repays(x, torch.complex64, 1) for x in kernel_sets)
    monkeypatch.setattr(backend, "HAVE_NUMBA", False)
    assert main(["compile"]) == 1
    assert "install the 'fast' extra" in capsys.readouterr().err


def test_a_compilation_stays_out_of_a_bars_estimate():
    with tqdm(total=10, file=io.StringIO()) as bar:
        bar.start_t -= 1000
        leave_out_of_estimates(1000)
        assert bar.format_dict["elapsed"] < 500


def test_mps_is_refused_with_a_way_out():
    with pytest.raises(ValueError, match=r"MPS.*h\.cpu\(\)"):
        check_device(torch.device("mps"))
