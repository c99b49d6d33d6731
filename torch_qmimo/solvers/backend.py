"""Chooses between the torch path and the fused CPU path. Only this file reaches `torch_qmimo.accel`.

With `"auto"`, a kernel runs if it has been compiled before, or if the job is long enough to compile it now.
Earlier calls do not count, so a call that is repeated, as checkpointing does, takes the same path.
"""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import Replacements, Result, call_with
from torch_qmimo.model.torch_private import forward_ad_active, transforms_active

Backend = Literal["auto", "torch", "fused"]

HAVE_NUMBA = find_spec("numba") is not None
# Work is counted in entries of `h`. A call's fixed cost is that of so many, and a long job has so many.
CALL_WORK = 2**13
LONG_JOB = 2**21

_expected_calls = 1.0
_work_in_torch = 0


def check_backend(backend: Backend) -> Backend:
    if backend not in ("auto", "torch", "fused"):
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', got {backend!r}")
    return backend


@contextmanager
def expecting(calls: float) -> Iterator[None]:
    """Says that each call within is one of this many."""
    global _expected_calls
    before, _expected_calls = _expected_calls, max(1.0, calls)
    try:
        yield
    finally:
        _expected_calls = before


def run_on(backend: Backend, h: Tensor, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, on the path that `backend` gives for the channel `h`."""
    return call_with(_replacements(backend, h), function, *arguments)


def _replacements(backend: Backend, h: Tensor) -> Replacements:
    if backend == "torch":
        return {}
    obstacle = _obstacle(h)
    if backend == "fused" and (obstacle := obstacle or _import_failure(warn=False)):
        raise ValueError(f"backend='fused' cannot run: {obstacle}")
    if obstacle or not h.numel():
        return {}
    work = CALL_WORK + h.numel()
    compiling = backend == "fused" or work * _expected_calls >= LONG_JOB
    compiling = compiling or os.environ.get("TORCH_QMIMO_COMPILE") == "always"
    if not (compiling or _cache_exists()):
        _suggest_compiling(work)
        return {}
    if backend == "auto" and _import_failure(warn=True):
        return {}
    from torch_qmimo import accel

    if not compiling and accel.lacks_kernels():
        _suggest_compiling(work)
    return accel.replacements(compiling, insisting=backend == "fused")


def _obstacle(h: Tensor) -> str | None:
    if torch.jit.is_tracing() or transforms_active() or forward_ad_active():
        return "a trace or a function transform follows torch operations only"
    if not HAVE_NUMBA:
        return "Numba is missing; install the 'fast' extra"
    return None if h.is_cpu else f"h is on {h.device}, not the CPU"


@cache
def _import_failure(warn: bool) -> str | None:
    try:
        import numba

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        from torch_qmimo import accel  # noqa: F401
    except Exception as error:
        reason = f"Numba cannot be used ({type(error).__name__}: {error})"
        if warn:
            warnings.warn(f"the slower torch path is used, because {reason}", RuntimeWarning, stacklevel=1)
        return reason
    return None


@cache
def _cache_exists() -> bool:
    """Whether Numba has stored any kernel of ours. Where it has not, a short job need not load them."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return any(Path(chosen).glob("accel_*/*.nbi"))
    if any((Path(__file__).parents[1] / "accel" / "__pycache__").glob("*.nbi")):
        return True
    try:
        from numba import config
        from numba.misc.appdirs import AppDirs
    except Exception:
        return False
    folder = config.CACHE_DIR or AppDirs(appname="numba", appauthor=False).user_cache_dir
    return any(Path(folder).glob("accel_*/*.nbi"))


def _suggest_compiling(work: int) -> None:
    """Once, when the short calls of this process have added up to a long job."""
    global _work_in_torch
    if _work_in_torch < LONG_JOB <= _work_in_torch + work:
        logging.getLogger("torch_qmimo").warning(
            "torch_qmimo: these calls would be several times quicker on the fused CPU kernels; run "
            "`qmimo compile` once, or pass backend='fused'"
        )
    _work_in_torch += work
