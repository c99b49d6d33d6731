"""Records a release's stable interface, for tests/test_released_interface.py to hold later ones to.

    python -m scripts.maintenance.record_interface tests/fixtures/interface/VERSION.json

A record maps each name, member, command, flag and training-config key to the facts that callers rely on.
"""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import lightning
import numpy as np
import yaml

import torch_qmimo as qm
from torch_qmimo.cli.abbreviations import spell_out
from torch_qmimo.cli.main import main
from torch_qmimo.files import open_channels

Facts = dict[str, Any]
Record = dict[str, Facts]
Entries = Iterator[tuple[str, Facts]]

STABLE_MODULES = ("torch_qmimo", "torch_qmimo.training", "torch_qmimo.files", "torch_qmimo.adapters")
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
PROTOCOLS = ("__call__", "__enter__", "__exit__", "__getitem__", "__len__")
# torch and Lightning call these themselves, so which of them a class overrides is no caller's concern.
HOOKS = ("on_", "setup", "extra_repr")


def breaks(released: Record, current: Record) -> list[str]:
    """What a caller of the released interface would trip over. Additions are free."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name, facts in released.items():
        for fact, old in facts.items() if name in current else ():
            new = current[name].get(fact, "absent")
            if not _still_holds(fact, old, new):
                found.append(f"{name}: {fact} was {old!r} and is now {new!r}")
    return found


def _still_holds(fact: str, old: Any, new: Any) -> bool:
    if fact == "requires":
        return isinstance(new, list) and set(new) <= set(old)
    if fact == "choices":
        return isinstance(new, list) and set(new) >= set(old)
    if fact == "abbreviation":
        return old.startswith(new)
    # argparse's None leaves the default to the command, out of sight from here.
    return new == old or (fact == "flag default" and new is None)


def python_interface() -> Record:
    record: Record = {}
    for module in map(import_module, STABLE_MODULES):
        for name in module.__all__:
            record.update(_describe(f"{module.__name__}.{name}", getattr(module, name)))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "h.npy"), np.ones((2, 3), complex))
        with contextlib.closing(open_channels(path, axes="kn")) as file:
            record.update(_members("torch_qmimo.files.open_channels()", type(file), file))
    return record


def _describe(name: str, value: Any) -> Entries:
    """A function or class, with its arguments and members."""
    if not callable(value):
        yield name, {}
        return
    yield from _arguments(name, value)
    facts: Facts = {"requires": _required(value)}
    if hasattr(value, "_fields"):
        # Callers unpack a named tuple, so even a new field breaks them.
        facts["fields"] = list(value._fields)
    yield name, facts
    if inspect.isclass(value):
        yield from _members(name, value, _example(value, facts["requires"]))


def _required(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.default is each.empty and each.kind not in VARIADIC]


def _arguments(name: str, function: Any) -> Entries:
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        facts: Facts = {}
        if parameter.kind in POSITIONAL:
            facts["position"] = position
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            facts["by name"] = True
        if parameter.default is not parameter.empty:
            facts["default"] = _plain(parameter.default)
        yield f"{name}({VARIADIC.get(parameter.kind, parameter.name)})", facts


def _example(cls: type, required: list[str]) -> object | None:
    """An instance, since most attributes exist only on one."""
    if hasattr(cls, "_fields") or inspect.isabstract(cls):
        return None
    values = {"system": qm.System(4, 8), "dac_bits": 4, "adc_bits": 8, "bits": 4, "path": "h.npy"}
    values["solver"] = qm.RZF(values["system"])
    values |= {"sleep_states": "tr38.864", "period": 0.02}
    if unknown := set(required) - set(values):
        raise ValueError(f"{cls.__name__} requires {sorted(unknown)}; add example values to {__file__}")
    return cls(**{name: values[name] for name in required})


def _members(name: str, cls: type, instance: object | None) -> Entries:
    """The public members, without those that come from torch, Lightning or Python."""
    ours = [base for base in cls.__mro__ if base.__module__.split(".")[0] == cls.__module__.split(".")[0]]
    foreign = next(base for base in cls.__mro__ if base not in ours)
    defined = {member for base in ours for member in vars(base)}
    defined -= {member for member in dir(foreign) if member.startswith(HOOKS)}
    attributes = set() if instance is None else set(dir(instance)) - set(dir(foreign()))
    for member in sorted(defined | attributes):
        if member.startswith("_") and member not in PROTOCOLS:
            continue
        if inspect.isroutine(method := getattr(cls, member, None)):
            yield from _arguments(f"{name}.{member}", method)
            yield f"{name}.{member}", {"kind": "method", "requires": _required(method)}
        else:
            yield f"{name}.{member}", {"kind": "attribute"}


def command_interface(released: Record | None = None) -> Record:
    """`released` supplies the choices to try on a flag that no longer lists its own."""
    parser = _parser([])
    record = dict(_describe_command("qmimo", parser, released or {}))
    for command in _commands(parser):
        record.update(
            _describe_command(f"qmimo {command}", _commands(_parser([command]))[command], released or {})
        )
    return record


def _describe_command(name: str, parser: argparse.ArgumentParser, released: Record) -> Entries:
    required, positionals = [], 0
    for action in parser._actions:
        positionals += not action.option_strings
        for flag in action.option_strings or [f"argument {positionals}"]:
            facts: Facts = {"values": action.nargs}
            if action.default not in (None, argparse.SUPPRESS):
                facts["flag default"] = _plain(action.default)
            elif "flag default" in released.get(f"{name} {flag}", {}):
                facts["flag default"] = None
            if action.choices is not None:
                facts["choices"] = list(action.choices)
            elif choices := released.get(f"{name} {flag}", {}).get("choices"):
                facts["choices"] = [choice for choice in choices if _converts(action, choice)]
            if flag.startswith("--"):
                facts["abbreviation"] = _shortest(parser, flag, action)
            yield f"{name} {flag}", facts
        if action.required:
            required.append(action.option_strings[-1] if action.option_strings else f"argument {positionals}")
    yield name, {"requires": required}


def _parser(words: list[str]) -> argparse.ArgumentParser:
    """The parser that `main` builds for these words."""
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse, contextlib.suppress(SystemExit):
        main(words)
    return parse.call_args.args[0]


def _commands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    return next(action.choices for action in parser._actions if isinstance(action.choices, dict))


def _converts(action: argparse.Action, text: str) -> bool:
    try:
        (action.type or str)(text)
    except (argparse.ArgumentTypeError, ValueError):
        return False
    return True


def _shortest(parser: argparse.ArgumentParser, flag: str, action: argparse.Action) -> str:
    """The shortest start of `flag` that means it, as every longer one does."""

    def means_it(start: str) -> bool:
        [start], _ = spell_out(parser.prog.split()[-1], parser, [start])
        exact = parser._option_string_actions.get(start)
        matches = [exact] if exact else [match[0] for match in parser._get_option_tuples(start)]
        return [match.dest for match in matches] == [action.dest]

    while len(flag) > 3 and means_it(flag[:-1]):
        flag = flag[:-1]
    return flag


def config_interface() -> Record:
    """Every key of ours with its default, and the defaults that we give Lightning's trainer."""
    sections = [
        "--data.scenarios=[{}]",
        "--data.variation={}",
        "--data.file={path: h, dac_bits: 4, adc_bits: 8}",
    ]
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main(["train", "--out", "unused", *sections, "--print_config"])
    config = yaml.safe_load(printed.getvalue())
    lightnings = inspect.signature(lightning.Trainer).parameters
    config["trainer"] = {
        key: value
        for key, value in config["trainer"].items()
        if isinstance(value, int | float | str)
        and value != lightnings[key].default
        and key != "default_root_dir"
    }
    # A later format has a higher default version, and must still read this one.
    return {**dict(_config_keys("config ", config)), "config version": {}}


def _config_keys(prefix: str, section: dict[str, Any]) -> Entries:
    for key, value in section.items():
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict) and inner:
            yield from _config_keys(f"{prefix}{key}.", inner)
        else:
            yield prefix + key, {"default": _plain(value)}


def _plain(value: Any) -> Any:
    """As JSON would return it. The last digits of a computed default may differ between machines."""
    if isinstance(value, float):
        return float(f"{value:.12g}") if np.isfinite(value) else str(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | str | None) else str(value)


def interface(released: Record | None = None) -> Record:
    with warnings.catch_warnings(action="ignore"):
        return {**python_interface(), **command_interface(released), **config_interface()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="a new JSON file; a release's record is never replaced")
    out = parser.parse_args().out
    if out.exists():
        parser.error(f"{out} exists")
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in sorted(interface().items())]
    out.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    print(f"Recorded {len(lines)} entries of {Path(qm.__file__).parent} in {out}")
