"""Compiling a kernel once, keeping it on disk, and running it over a batch on torch's thread count."""

import hashlib
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event

from torch_qmimo.solvers.backend import KernelFailure
from torch_qmimo.solvers.fused.workspace import new_memory

logger = logging.getLogger("torch_qmimo")

# Below this many channel entries for each thread, starting it costs more than it saves.
MIN_ENTRIES_PER_THREAD = 8192
PIECES_PER_THREAD = 8
# Python sees Ctrl-C only between pieces. This much of samples·N·K² takes some hundredths of a second.
MAX_WORK_PER_PIECE = 2**21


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
        self.title = title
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
            memory = new_memory(users, antennas, extra_words)
            try:
                self.dispatcher(memory, first, stop, *arguments)
            except MemoryError:
                raise
            except Exception as error:
                # The kernels raise nothing themselves, so this comes from the compiler or its cache.
                raise KernelFailure(
                    f"the kernel for {self.title} could not be compiled, stored or loaded; clear or move "
                    f"Numba's cache with NUMBA_CACHE_DIR ({type(error).__name__}: {error})"
                ) from error

        threads = max(1, min(torch.get_num_threads(), samples, h.size // MIN_ENTRIES_PER_THREAD))
        if threads == 1 and h.size * users <= MAX_WORK_PER_PIECE:
            return run(0, samples)
        pieces = min(samples, max(threads * PIECES_PER_THREAD, h.size * users // MAX_WORK_PER_PIECE))
        waiting = iter(range(pieces))

        def work() -> None:
            try:
                for piece in waiting:
                    run(samples * piece // pieces, samples * (piece + 1) // pieces)
            finally:
                # After an interrupt or a failure, the other threads find nothing left to do.
                deque(waiting, maxlen=0)

        # Threads that end with the call are safe to fork after, which a standing pool is not.
        with ThreadPoolExecutor(threads) as pool:
            helpers = [pool.submit(work) for _ in range(threads - 1)]
            work()
        for helper in helpers:
            helper.result()


def kernel(title: str) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, title)
