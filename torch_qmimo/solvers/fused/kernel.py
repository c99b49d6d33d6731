"""Compiling a kernel once, keeping it on disk, and running it over a batch on torch's thread count."""

import hashlib
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event

from torch_qmimo.solvers.fused.workspace import new_memory

logger = logging.getLogger("torch_qmimo")

# Below this many channel entries for each thread, starting it costs more than it saves.
MIN_ENTRIES_PER_THREAD = 8192
PIECES_PER_THREAD = 8


def _source_digest() -> str:
    package = Path(__file__).parents[2]
    sources = sorted(path for folder in ("model", "solvers") for path in (package / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


SOURCE_DIGEST = _source_digest()


class _Announcer(event.Listener):
    def __init__(self, dispatcher: Any, title: str) -> None:
        self.dispatcher, self.title = dispatcher, title

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.dispatcher:
            logger.warning(
                "torch_qmimo: compiling the fused CPU kernel for %s; later runs reuse it", self.title
            )

    def on_end(self, ended: Any) -> None:
        pass


class Kernel:
    """Wraps `function(memory, first, stop, *arguments)`, which solves the samples from `first` to `stop`."""

    def __init__(self, function: Callable[..., None], title: str) -> None:
        # Numba names a cache entry after the function, and would miss a change to what it calls.
        function.__qualname__ += f"_{SOURCE_DIGEST}"
        self.dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
        try:
            self.dispatcher.enable_caching()
        except RuntimeError:
            logger.warning("torch_qmimo: nowhere to keep the kernel for %s; set NUMBA_CACHE_DIR", title)
        event.register("numba:compile", _Announcer(self.dispatcher, title))

    def __call__(self, h: np.ndarray, *arguments: Any, extra_words: int = 0) -> None:
        samples, users, antennas = h.shape

        def run(first: int, stop: int) -> None:
            self.dispatcher(new_memory(users, antennas, extra_words), first, stop, *arguments)

        threads = min(torch.get_num_threads(), samples, h.size // MIN_ENTRIES_PER_THREAD)
        if threads <= 1:
            return run(0, samples)
        pieces = min(samples, threads * PIECES_PER_THREAD)
        waiting = iter(range(pieces))

        def work() -> None:
            for piece in waiting:
                run(samples * piece // pieces, samples * (piece + 1) // pieces)

        # Threads that end with the call are safe to fork after, which a standing pool is not.
        with ThreadPoolExecutor(threads - 1) as pool:
            helpers = [pool.submit(work) for _ in range(threads - 1)]
            work()
        for helper in helpers:
            helper.result()


def kernel(title: str) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, title)
