"""When a kernel may be compiled, and what happens where it is missing or broken."""

import logging
import time
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from numba.core import event

from torch_qmimo.progress import leave_out_of_estimates


class Permission(NamedTuple):
    compiling: bool = True  # otherwise only the kernels in Numba's cache run
    insisting: bool = False  # a broken kernel is an error, and no reason to use torch


class NotCompiled(Exception):
    """A kernel is not in Numba's cache for this processor and this version, and may not be compiled."""


class KernelFailure(Exception):
    """A kernel could not be loaded, compiled or stored."""


PERMISSION: ContextVar[Permission] = ContextVar("permission", default=Permission())  # noqa: B039
# By kernel and precision. Neither ever shrinks, so that a call finds what the same call found before.
MISSING: set[tuple[Any, Any]] = set()
BROKEN: dict[tuple[Any, Any], str] = {}
_SAID: set[str] = set()


def lacks_kernels() -> bool:
    return bool(MISSING)


def attempt(permission: Permission, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The result of a function that runs kernels, or `NotImplemented` if one of them is not to be had."""
    token = PERMISSION.set(permission)
    try:
        return function(*args, **kwargs)
    except NotCompiled:
        return NotImplemented
    except KernelFailure as failure:
        return step_aside(permission, "failure", " ".join(str(failure).split())[:300])
    finally:
        PERMISSION.reset(token)


def step_aside(permission: Permission, topic: str, reason: str) -> Any:
    """Leaves the work to torch, and says why, once for each topic."""
    if permission.insisting:
        raise ValueError(f"backend='fused' cannot run: {reason}")
    if topic not in _SAID:
        _SAID.add(topic)
        warnings.warn(f"the slower torch path is used, because {reason}", RuntimeWarning, stacklevel=1)
    return NotImplemented


class CompileListener(event.Listener):
    """Numba calls this only after it has looked in its cache."""

    def __init__(self, dispatcher: Any, title: str) -> None:
        self.dispatcher, self.title, self.started = dispatcher, title, 0.0

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.dispatcher:
            self.started = time.monotonic()
            if not PERMISSION.get().compiling:
                raise NotCompiled
            logging.getLogger("torch_qmimo").warning(
                "torch_qmimo: compiling the fused CPU kernel for %s, which can take up to half a minute; "
                "later runs reuse it, and `qmimo compile` does it ahead",
                self.title,
            )

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.dispatcher:
            leave_out_of_estimates(time.monotonic() - self.started)
