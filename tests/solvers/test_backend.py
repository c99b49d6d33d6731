"""When kernels are used, and what happens where they cannot be."""

import io
import os
import subprocess
import sys
import warnings
from collections import namedtuple
from unittest.mock import Mock

import numba
import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint
from tqdm import tqdm

import torch_qmimo as qm
from tests.support import draw
from torch_qmimo.accel import compiling, dinkelbach, kernel, whole_solvers
from torch_qmimo.accel import refine as refining
from torch_qmimo.accel.sending import send_backward
from torch_qmimo.algorithms.calls import prepare
from torch_qmimo.algorithms.fixed_set.candidate import new_candidate
from torch_qmimo.algorithms.fixed_set.refine import Refinement, refine
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.cli.main import main
from torch_qmimo.model import system as system_module
from torch_qmimo.model.limits import Limits
from torch_qmimo.model.precision import check_device
from torch_qmimo.progress import leave_out_of_estimates
from torch_qmimo.solvers import backend


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    """Whatever a test finds missing or broken is forgotten after it."""
    monkeypatch.setattr(compiling, "_SAID", set())
    yield
    for memory in (compiling.MISSING, compiling.BROKEN):
        memory.clear()
    backend._import_failure.cache_clear()


def marking_kernel():
    def mark(memory, first, stop, out):
        out[first, 0, 0] += 1

    return kernel.Kernel(mark, "a test")


def test_a_short_job_uses_the_kernels_in_the_cache_and_compiles_none(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    out = np.zeros((1, 1, 1))

    def runs(one, may_compile):
        return compiling.attempt(compiling.Permission(may_compile), one, out, out) is not NotImplemented

    first = marking_kernel()
    # The short job gets the same answer before and after the long one.
    assert [runs(first, may_compile) for may_compile in (False, True, False)] == [False, True, False]
    assert runs(marking_kernel(), False)
    monkeypatch.setattr(numba.core.codegen.CPUCodegen, "magic_tuple", lambda _: ("x86_64", "another", ""))
    assert not runs(marking_kernel(), False)
    assert out.item() == 2


def test_only_the_length_of_a_job_decides_on_compiling(monkeypatch, caplog):
    monkeypatch.delenv("TORCH_QMIMO_COMPILE")
    monkeypatch.setattr(backend, "_cache_exists", lambda: False)
    monkeypatch.setattr(backend, "_work_in_torch", 0)
    short, long = torch.ones(128, 8, 32), torch.ones(()).expand(10_000, 8, 32)
    assert backend._replacements("auto", long)
    with backend.expecting(1000):
        assert backend._replacements("auto", short)
    assert not any(backend._replacements("auto", short) for _ in range(1000))
    assert caplog.text.count("qmimo compile") == 1


@pytest.mark.parametrize("kernels_exist", [False, True])
def test_a_users_checkpoint_recomputes_on_the_same_path(kernels_exist, monkeypatch):
    h, system = draw(4, antennas=6, users=2, snr_db=15)
    layer = qm.UnrolledQGPIEEM.pretrained(system).requires_grad_(False)
    expected = torch.autograd.grad(layer(h.requires_grad_()).energy_efficiency.sum(), h)
    monkeypatch.delenv("TORCH_QMIMO_COMPILE")
    monkeypatch.setattr(backend, "_cache_exists", lambda: kernels_exist)
    monkeypatch.setattr(backend, "_work_in_torch", backend.LONG_JOB - 1)
    efficiency = checkpoint(lambda x: layer(x).energy_efficiency, h, use_reentrant=False)
    with backend.expecting(10**6):
        layer(h)
    torch.testing.assert_close(torch.autograd.grad(efficiency.sum(), h), expected)


def with_new_field(old):
    """As if its class had got one more field."""
    fields = namedtuple("Fields", [*old._fields, "phase_noise"])
    return type("Wider", (fields, type(old)), {})(*old, torch.ones(len(old[0])))


@pytest.mark.parametrize("owner", ["link", "goal", "limits", None])
def test_a_field_that_no_kernel_knows_takes_the_search_to_torch(owner, monkeypatch):
    h, system = draw(2, antennas=4, users=2)
    problem = link, goal = prepare(system, h, {}, (2,))
    start = new_candidate(problem, link.dac_gain > 0, torch.full_like(link.distortion[..., 0], 0.1))
    expected = refine(problem, start, Refinement(3, 0.0))
    if owner == "limits":
        problem = Problem(
            link._replace(limits=with_new_field(Limits(link.dac_gain))._replace(antenna_limit=None)), goal
        )
    elif owner:
        problem = problem._replace(**{owner: with_new_field(getattr(problem, owner))})
    kernel_calls = Mock(wraps=refining.refine)
    monkeypatch.setattr(refining, "refine", kernel_calls)
    found = backend.run_on("fused", h, refine, problem, start, Refinement(3, 0.0))
    assert kernel_calls.called == (owner is None)
    torch.testing.assert_close(found.score, expected.score)


@pytest.mark.parametrize("kind", [qm.QGPIEEM, qm.QGPISEM, qm.UnrolledQGPIEEM])
@torch.no_grad()
def test_a_field_that_no_kernel_knows_takes_a_whole_solver_to_torch(kind, monkeypatch):
    h, system = draw(2, antennas=4, users=2)
    monkeypatch.setitem(system_module._SYSTEM_DEFAULTS, "phase_noise", 0.0)
    monkeypatch.setattr(whole_solvers, "solve", kernel_calls := Mock(wraps=whole_solvers.solve))
    for system.phase_noise in (0.0, 0.1):
        kind(system, backend="fused")(h)
        assert kernel_calls.call_count == 1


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
    "broken import": lambda patch: patch.setitem(sys.modules, "numba", None),
    "no JIT": lambda patch: patch.setattr(numba.config, "DISABLE_JIT", True),
    "full disk": lambda patch: patch.setattr(
        dinkelbach.maximise_sum_rate, "dispatcher", raising(OSError(28, "full"))
    ),
}


@pytest.mark.parametrize("name", BREAKAGES)
def test_broken_kernels_fall_back_with_one_warning(name, monkeypatch):
    h, system = draw(2, antennas=4, users=2)
    backend._import_failure.cache_clear()
    BREAKAGES[name](monkeypatch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [solver(system)(h) for solver in (qm.QGPISEM, qm.QGPISEM, qm.MaxEE)]
    assert ["slower torch path" in str(x.message) for x in caught] == [True]
    torch.testing.assert_close(found[0], qm.QGPISEM(system, backend="torch")(h))
    with pytest.raises(ValueError, match="backend='fused' cannot run"):
        qm.QGPISEM(system, backend="fused")(h)


def test_a_broken_backward_kernel_falls_back_too(monkeypatch):
    h, system = draw(2, antennas=4, users=2)
    monkeypatch.setattr(send_backward, "dispatcher", raising(EOFError()))

    def gradient(path):
        out = qm.UnrolledQGPIEEM(system, 3, backend=path).eval()(h.requires_grad_())
        return torch.autograd.grad(out.energy_efficiency.sum(), h)

    with pytest.warns(RuntimeWarning, match="slower torch path"):
        torch.testing.assert_close(gradient("auto"), gradient("torch"))


def test_a_truncated_cache_is_replaced(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    out = np.zeros((1, 1, 1))
    for suffix in ("nothing", "nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:40])
        marking_kernel()(out, out)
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


def test_compiling_ahead_builds_every_kernel(monkeypatch, capsys):
    used, run = set(), kernel.Kernel.run
    monkeypatch.setattr(kernel.Kernel, "run", lambda self, *rest: used.add(self) or run(self, *rest))
    assert main(["compile", "--precision", "single"]) == 0
    modules = [x for name, x in sys.modules.items() if name.startswith("torch_qmimo.accel")]
    assert used == {x for module in modules for x in vars(module).values() if isinstance(x, kernel.Kernel)}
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
