"""Tells whether the torch code that a kernel stands in for is still the code that it was tested against.

From a definition, it follows every name in the bytecode to the functions, methods and constants that the
definition can reach. `definitions.txt` has a fingerprint of each. So an edit of the source and a patch at run
time are found in the same way, however deep they lie.
"""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cache, partial
from operator import attrgetter, getitem, is_
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

RECORD = Path(__file__).with_name("definitions.txt")
# Methods that are called without being named.
_IMPLICIT = {"__call__", "forward"}
_NOT_CODE = re.compile(r'""".*?"""|#[^\n]*|\s', re.DOTALL)
_code_of = attrgetter("__code__")


class Definition:
    """A function, with all that it reaches."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._follow()

    def changes(self) -> list[str]:
        """The names that differ from the record. While no name is bound anew, this takes microseconds."""
        try:
            same = all(map(is_, map(getitem, self._spaces, self._names), self._values))
        except KeyError:
            same = False
        if not (same and all(map(is_, map(_code_of, self._functions), self._codes))):
            self._follow()
        return self._changes

    def _follow(self) -> None:
        found: dict[tuple[int, str], tuple[Any, str, Any]] = {}
        owners: dict[int, Any] = {}
        attributes, waiting = set(_IMPLICIT), [self.function]

        def bind(owner: object, space: Any, name: str) -> None:
            if name in space and (id(owner), name) not in found:
                found[id(owner), name] = space, name, space[name]
                waiting.append(space[name])

        while waiting:
            for part in _parts(waiting.pop()):
                if id(part) not in owners and _is_ours(part):
                    owners[id(part)] = part
                    waiting += inspect.get_annotations(part).values()
                    if isinstance(part, FunctionType):
                        attributes.update(names := list(_names_in(part.__code__)))
                        for name in names:
                            bind(part.__globals__, part.__globals__, name)
            for owner in [] if waiting else owners.values():
                for name in () if isinstance(owner, FunctionType) else attributes.intersection(vars(owner)):
                    bind(owner, vars(owner), name)
        watched = [x for x in found.values() if not _is_inert(x[2])]
        self._spaces, self._names, self._values = ([x[part] for x in watched] for part in range(3))
        self._functions = [x for x in owners.values() if isinstance(x, FunctionType)]
        self._codes = list(map(_code_of, self._functions))
        named = [(self.function.__name__, self.function), *((name, x) for _, name, x in watched)]
        self.fingerprints = {f"{name} {_fingerprint(x)}" for name, x in named}
        self._changes = sorted({x.split()[0] for x in self.fingerprints - _recorded()})


def _parts(value: Any) -> Iterator[Any]:
    """`value`, and what it wraps or holds."""
    yield value
    inner: Any = get_args(value)
    if isinstance(value, type):
        inner = value.__mro__[1:]
    elif isinstance(value, partial):
        inner = (value.func, *value.args)
    elif isinstance(value, property | tuple):
        inner = [value.fget] if isinstance(value, property) else value
    elif "__wrapped__" in getattr(value, "__dict__", ()):
        inner = [value.__wrapped__]
    for part in inner:
        yield from _parts(part)


def _is_ours(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__name__")).startswith("torch_qmimo.")
    name = (
        value.__name__
        if isinstance(value, ModuleType)
        else value.__module__
        if isinstance(value, type)
        else ""
    )
    return name.startswith("torch_qmimo.")


def _is_inert(value: Any) -> bool:
    """Modules, classes, tables and the fields of named tuples, which hold no maths of their own."""
    holds_maths = isinstance(value, int | float | str | tuple | property) or callable(value)
    return not holds_maths or isinstance(value, type | Enum) or bool(get_args(value))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _fingerprint(value: Any) -> str:
    """Comments and docstrings do not count. What comes from elsewhere counts as its package's name."""

    def text(part: Any) -> str:
        if isinstance(part, FunctionType) and _is_ours(part):
            return _source(part.__code__)
        if isinstance(part, int | float | str):
            return repr(part)
        return str(getattr(part, "__module__", "")).partition(".")[0] if callable(part) else ""

    return hashlib.sha256("|".join(map(text, _parts(value))).encode()).hexdigest()[:8]


def _source(code: CodeType) -> str:
    try:
        return _NOT_CODE.sub("", inspect.getsource(code))
    except (OSError, SyntaxError):
        return "no source"


@cache
def _recorded() -> set[str]:
    return set(RECORD.read_text("utf-8").splitlines())
