"""Whether a job repays compiling its kernels. Nothing here imports Numba, which alone takes a while."""

import hashlib
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

# A job of unknown length compiles its kernels once it has spent this share of their compile time without
# them. It is well below 1, because more calls are likely, and the kernels also serve every later run.
PATIENCE = 0.2


class KernelSet(NamedTuple):
    """Kernels that are needed together. The seconds are rough, and only their ratios matter."""

    name: str
    compile_seconds: float
    call_seconds: float  # that torch takes without them
    entry_seconds: float  # and for each entry of h


EEM = KernelSet("eem", 12, 0.015, 1e-6)
SEM = KernelSet("sem", 10, 0.002, 1e-7)
LAYER = KernelSet("layer", 20, 0.04, 8e-7)
STEPS = KernelSet("steps", 20, 0.03, 5e-7)
STEP_GRADIENTS = KernelSet("step-gradients", 45, 0.1, 3e-6)
SEARCH = KernelSet("search", 25, 0.1, 6e-6)

_spent: dict[str, float] = {}
_ready: set[str] = set()
_repeats = math.inf


@contextmanager
def expecting(calls: float) -> Iterator[None]:
    """Says that each call within stands for this many. Infinity means that the number is unknown.

    A job that outlasts the compilation then compiles at its start, and a shorter one not at all.
    """
    global _repeats
    before, _repeats = _repeats, max(1.0, calls)
    try:
        yield
    finally:
        _repeats = before


def repays(kernels: KernelSet, dtype: torch.dtype, entries: int) -> bool:
    """Counts a call towards its kernels, and says whether to use them."""
    key = _key(kernels, dtype)
    if key in _ready or os.environ.get("TORCH_QMIMO_COMPILE") == "always":
        return True
    if key not in _spent and any((folder / _marker(key)).exists() for folder in _folders()):
        return True
    seconds = kernels.call_seconds + kernels.entry_seconds * entries
    _spent[key] = _spent.get(key, 0) + seconds
    if _repeats == math.inf:
        return _spent[key] >= PATIENCE * kernels.compile_seconds
    return max(_spent[key], seconds * _repeats) >= kernels.compile_seconds


def record_compiled(kernels: KernelSet, dtype: torch.dtype) -> None:
    """Leaves an empty file that tells later processes to use these kernels from their first call."""
    if (key := _key(kernels, dtype)) in _ready:
        return
    _ready.add(key)
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            return (folder / _marker(key)).touch()


def _key(kernels: KernelSet, dtype: torch.dtype) -> str:
    return f"{kernels.name}-{dtype.itemsize * 8}"


def _folders() -> list[Path]:
    """Where Numba keeps its cache, or else a place of the user's own."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("fused") / "__pycache__", Path(home) / "numba"]


def _marker(key: str) -> str:
    return f"torch_qmimo-{key}-{_installation()}.compiled"


@cache
def _installation() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(path for folder in ("model", "solvers") for path in (package / folder).rglob("*.py"))
    identity = [sys.version.encode(), bytes(package), *(path.read_bytes() for path in sources)]
    return hashlib.sha256(b"".join(identity)).hexdigest()[:12]
