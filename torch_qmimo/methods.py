"""Each solver's name, label, look and options, for commands, studies and plots.

Importing this does not load torch.
"""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from importlib import import_module, invalidate_caches
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor

    from torch_qmimo.model.system import System

FLOORS = ("min_sum_rate", "min_user_rate")
# A command turns the second into the first.
PRICES = ("watt_price", "mean_sum_rate")
# No option has this name, so such a method is in no comparison by default.
ON_REQUEST = ("",)


class Look(NamedTuple):
    """A quantization-ignorant method is the hollow twin of its aware one."""

    marker: str
    colour: str
    filled: bool = True


@dataclass(frozen=True)
class Method:
    """A built-in solver, or a user's class, module or function."""

    name: str
    label: str
    source: Any  # the user's object, or a built-in solver as module:Name within `solvers`
    look: Look | None = None
    joins_with: tuple[str, ...] = ()  # if any, a comparison has it by default only with one of these options
    aliases: Mapping[str, str] = field(default_factory=dict)  # its own word for an option that others share
    file: Path | None = None  # of the module that `name` points into

    @property
    def target(self) -> Any:
        return (
            resolve_name(f"torch_qmimo.solvers.{self.source}")
            if isinstance(self.source, str)
            else self.source
        )

    @property
    def is_built_in(self) -> bool:
        return self.look is not None

    @property
    def is_built(self) -> bool:
        """Whether options go to a constructor, and not to each call."""
        return isinstance(self.source, str | type)

    @property
    def options(self) -> list[str]:
        """The keywords in its signature."""
        names = [x.name for x in parameters(self.target)][0 if self.is_built else 1 :]
        return [name for name in names if name != "system"]

    def keyword(self, option: str) -> str | None:
        """The keyword under which it takes an option, if it does."""
        name = self.aliases.get(option, option)
        return name if name in self.options else None

    def build(self, system: System, **options: Any) -> Any:
        """An instance of its class, ready for inference."""
        given = {"system": system} if any(x.name == "system" for x in parameters(self.target)) else {}
        try:
            solver = self.target(**given, **options)
        except TypeError as error:
            raise ValueError(f"method {self.name} cannot take the options {options}: {error}") from error
        return solver.requires_grad_(False).eval() if isinstance(self.source, str) else solver


_ALGORITHM_1 = {"direction_tolerance": "tolerance"}
BUILT_IN = {
    method.name: method
    for method in (
        Method("max-ee", "MaxEE", "search:MaxEE", Look("*", "#d55e00")),
        Method("min-power", "MinPower", "search:MinPower", Look("H", "#8c2d04"), FLOORS + PRICES),
        Method("max-rate", "MaxRate", "search:MaxRate", Look("p", "#6a3d9a"), PRICES),
        Method("max-min-rate", "MaxMinRate", "search:MaxMinRate", Look("d", "#aa4499"), ON_REQUEST),
        Method("unrolled", "Unrolled", "unrolled:UnrolledQGPIEEM.pretrained", Look("P", "#e69f00")),
        Method("scheduled-rzf", "Scheduled RZF", "scheduled_rzf:ScheduledRZF", Look("h", "#117733")),
        Method("qgpi-eem", "Q-GPI-EEM", "gpi:QGPIEEM", Look("o", "#000000")),
        Method("qgpi-sem", "Q-GPI-SEM", "gpi:QGPISEM", Look("s", "#0072b2"), aliases=_ALGORITHM_1),
        Method("gpi-sem", "GPI-SEM", "gpi:GPISEM", Look("s", "#0072b2", False), aliases=_ALGORITHM_1),
        Method("qwmmse", "Q-WMMSE", "wmmse:QWMMSE", Look("X", "#56b4e9")),
        Method("qrzf", "Q-RZF", "linear:QRZF", Look("^", "#009e73")),
        Method("qzf", "Q-ZF", "linear:QZF", Look("v", "#cc79a7")),
        Method("qmrt", "Q-MRT", "linear:QMRT", Look("D", "#777777")),
        Method("rzf", "RZF", "linear:RZF", Look("^", "#009e73", False)),
        Method("zf", "ZF", "linear:ZF", Look("v", "#cc79a7", False)),
        Method("mrt", "MRT", "linear:MRT", Look("D", "#777777", False)),
    )
}


def methods_taking(option: str) -> list[str]:
    return [name for name, method in BUILT_IN.items() if method.keyword(option)]


def find_method(value: Any, folders: Iterable[Path] = ()) -> Method:
    """From a built-in name, `module:Name`, or an object. Modules may lie in `folders` or the working one."""
    if not isinstance(value, str):
        return _method_of(value)
    if value in BUILT_IN:
        return BUILT_IN[value]
    module_name, colon, name = value.rpartition(":")
    if not colon:
        close = get_close_matches(value.lower(), BUILT_IN, 1)
        hint = (
            f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(BUILT_IN)}, or module:Name"
        )
        raise ValueError(f"unknown method {value!r}; {hint}")
    if not all(part.isidentifier() for part in f"{module_name}.{name}".split(".")):
        raise ValueError(f"method {value!r} must read module:Name, such as mine:Precoder for mine.py")
    module = _import(value, module_name, [*folders, Path.cwd()])
    file = getattr(module, "__file__", None)
    try:
        found = attrgetter(name)(module)
    except AttributeError:
        raise ValueError(f"method {value!r}: {file or module_name} has no {name}") from None
    if not callable(found):
        raise ValueError(f"method {value!r} is a {type(found).__name__}, and not a solver or a function")
    method = _method_of(found)
    label = getattr(found, "label", None)
    label = label if isinstance(label, str) else method.label if method in BUILT_IN.values() else name
    return replace(method, name=value, label=label, file=Path(file) if file else None)


def _method_of(value: Any) -> Method:
    if not callable(value):
        raise ValueError(f"a method must be a name, a solver or a function, got {type(value).__name__}")
    for method in BUILT_IN.values():
        kind = getattr(method.target, "__self__", method.target)
        if value is kind or value == method.target:
            return method
        if type(value) is kind:
            return Method(method.name, method.label, value, method.look)
    name = getattr(value, "__name__", type(value).__name__)
    label = getattr(value, "label", None)
    return Method(name, label if isinstance(label, str) else name, value)


def _import(method: str, name: str, folders: list[Path]) -> Any:
    added = [str(folder.resolve()) for folder in folders]
    sys.path[:0] = added
    invalidate_caches()
    try:
        return import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            places = " or ".join(dict.fromkeys(added))
            raise ValueError(f"method {method!r}: no module {name} is installed, or in {places}") from None
        raise ValueError(f"method {method!r} cannot be imported: {describe_failure(error)}") from error
    finally:
        # From the end of the path, the module still finds its neighbours, and they shadow no library.
        for folder in added:
            sys.path.remove(folder)
        sys.path += [folder for folder in dict.fromkeys(added) if folder not in sys.path]


def describe_failure(error: Exception) -> str:
    """An exception from a user's code in one line, with the last place in that code."""
    package = str(Path(__file__).parent)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, "<frozen", sys.prefix, sys.base_prefix))
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def call_solver(solver: Any, h: Tensor, system: System, options: Mapping[str, Any]) -> Any:
    """Gives it the system in the way that its signature asks, if it does."""
    named = parameters(solver)
    if any(x.name == "system" and x.kind is not x.POSITIONAL_ONLY for x in named):
        return solver(h, system=system, **options)
    wants_system = any(x.default is x.empty and x.name not in options for x in named[1:2])
    if wants_system or not (named or hasattr(solver, "forward")):
        return solver(h, system, **options)
    return solver(h, **options)


def parameters(target: Callable[..., Any]) -> list[inspect.Parameter]:
    """The named parameters of a call, with those that `**kwargs` hands on to a constructor."""
    found: dict[str, inspect.Parameter] = {}
    for function, skipped in _callees(target):
        try:
            own = list(inspect.signature(function).parameters.values())[skipped:]
        except (TypeError, ValueError):
            break
        for x in own:
            if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD):
                found.setdefault(x.name, x)
        if not any(x.kind is x.VAR_KEYWORD for x in own):
            break
    return list(found.values())


def _callees(target: Any) -> Iterator[tuple[Any, int]]:
    """Each function that keywords may reach in turn, and whether it starts with `self`."""
    if not isinstance(target, type):
        # `torch.compile` wraps a module in one that takes anything.
        target = getattr(target, "_orig_mod", target)
        yield getattr(target, "forward", target), 0
        target = getattr(target, "__self__", None)
    if isinstance(target, type):
        yield from ((vars(base)["__init__"], 1) for base in target.__mro__ if "__init__" in vars(base))
