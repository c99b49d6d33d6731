"""Reads YAML strictly, so that a slip in a study is an error and not a silent default."""

import re
import reprlib
from collections.abc import Collection
from difflib import get_close_matches
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import yaml

from torch_qmimo.files.decoding import with_plain_spaces

_KINDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
_KINDS |= {list: "a list", dict: "a mapping", type(None): "null"}


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise ValueError(f"{key.value!r} is given twice (line {key.start_mark.line + 1})")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# PyYAML reads 1e-8 and 1.0e8 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def parse_yaml(text: str) -> Any:
    try:
        return yaml.load(with_plain_spaces(text), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"not valid YAML: {' '.join(str(error).split())}") from None


def field_kinds(cls: type) -> dict[str, tuple[type, ...]]:
    """The types of plain data that each field of a dataclass takes."""
    return {name: _kinds(hint) for name, hint in get_type_hints(cls).items()}


def _kinds(annotation: Any) -> tuple[type, ...]:
    origin = get_origin(annotation) or annotation
    if origin in (Union, UnionType):
        return tuple(kind for member in get_args(annotation) for kind in _kinds(member))
    return (origin,) if isinstance(origin, type) else tuple({type(x) for x in get_args(annotation)})


def expect(name: str, value: Any, *kinds: type) -> Any:
    """`value`, if it is of one of these kinds. A whole number is a number; true and false are not."""
    if type(value) not in kinds and not (type(value) is int and float in kinds):
        raise ValueError(f"{name} must be {' or '.join(_KINDS[k] for k in kinds)}, got {reprlib.repr(value)}")
    if isinstance(value, str) and not value.isprintable():
        raise ValueError(f"{name} must be one line of printable text, got {value!r}")
    return value


def expect_setting(name: str, value: Any) -> Any:
    """One value, or a flat list of them. Sleep states are lists in a list, and have a check of their own."""
    for item in [] if name.endswith("sleep_states") else value if isinstance(value, list) else [value]:
        expect(name, item, float, str, bool, type(None))
    return value


def expect_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if expect(name, value, str) not in choices:
        close = get_close_matches(value, choices, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
        raise ValueError(f"unknown {name} {value!r}; {hint}")
    return value


def expect_choices(name: str, value: Any, choices: Collection[str]) -> list[str]:
    """One name or several, without repeats."""
    names = list(value) if isinstance(value, list | tuple) else [value]
    return list(dict.fromkeys(expect_choice(name, x, choices) for x in names))


def expect_keys(name: str, value: Any, keys: Collection[str]) -> dict[str, Any]:
    for key in expect(name, value, dict):
        expect_choice(f"key in {name}", key, keys)
    return value


def expect_list(name: str, value: Any) -> list[Any]:
    if not expect(name, value, list):
        raise ValueError(f"{name} is empty")
    return value
