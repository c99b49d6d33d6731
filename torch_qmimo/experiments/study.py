"""A study: a scenario, solvers and a grid of settings, checked in full before any work starts."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from torch_qmimo.experiments.config import (
    expect,
    expect_choice,
    expect_keys,
    expect_list,
    expect_setting,
    read_yaml,
)
from torch_qmimo.experiments.layout import Layout, read_layout
from torch_qmimo.experiments.measures import MEASURES, Entry, labels_by_name
from torch_qmimo.experiments.simulation import Simulation
from torch_qmimo.experiments.source import SYSTEM_FIELDS, Recording, Source
from torch_qmimo.files import load_channels
from torch_qmimo.files.axes import refuse_bands_and_positions
from torch_qmimo.methods import METHODS, build_solver
from torch_qmimo.model.settings import WHOLE_BITS, check
from torch_qmimo.scenarios import Scenario

FORMAT_VERSION = 1
DEFAULT_SAMPLES = 1000
MAX_POINTS = 100_000
_SECTIONS = (
    *("format_version", "title", "samples", "seed", "scenario", "channels"),
    *("methods", "measure", "simulation", "sweep", "plot"),
)
_FILE_KEYS = dict.fromkeys(("path", "key", "axes", "parts", "polar"), str) | {
    "conjugate": bool,
    "skip_nan": bool,
}
_SCENARIO_KINDS: dict[str, tuple[type, ...]] = {
    **{field.name: (type(field.default),) for field in fields(Scenario)},
    **dict.fromkeys(("dac_bits", "adc_bits"), (float, str, list)),
    **dict.fromkeys(("snr_db", "noise_dbm", "channel_error_db", "max_antenna_power"), (float, type(None))),
}

Settings = dict[str, Any]


class Point(NamedTuple):
    """One cell of the grid."""

    labels: dict[str, Any]  # its value on each axis
    source: Source
    entries: list[Entry]
    simulation: Simulation | None


@dataclass(frozen=True)
class Study:
    title: str
    measure: str
    points: list[Point]
    layout: Layout
    inputs: list[Path]
    identity: dict[str, Any]  # everything that decides the numbers, as plain data


def load_study(path: Path, samples: int | None = None) -> Study:
    """`samples` replaces the file's own count. Paths in the file are relative to it."""
    try:
        return _build(read_yaml(path), path, samples)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _build(config: Any, path: Path, samples: int | None) -> Study:
    if expect("the study", config, dict).get("format_version") != FORMAT_VERSION:
        raise ValueError(f"format_version must be given, and this release reads only {FORMAT_VERSION}")
    expect_keys("the study", config, _SECTIONS)
    measure = expect_choice("measure", config.get("measure", "performance"), MEASURES)
    entries = _read_entries(config.get("methods", []), measure)
    axes = _read_axes(config.get("sweep", {}))
    base = dict(expect_keys("scenario", config.get("scenario", {}), _SCENARIO_KINDS))
    for key, value in expect("simulation", config.get("simulation", {}), dict).items():
        base[f"simulation.{key}"] = value

    inputs, recording = [], None
    if "channels" in config:
        reading = expect_keys("channels", config["channels"], _FILE_KEYS)
        reading = {key: expect(key, value, _FILE_KEYS[key]) for key, value in reading.items()}
        inputs.append(path.parent / expect("channels.path", reading.pop("path", None), str))
        refuse_bands_and_positions(reading.get("axes"))
        recording = Recording.of(load_channels(inputs[0], **reading))
    if samples is None:
        samples = expect(
            "samples", config.get("samples", len(recording.h) if recording else DEFAULT_SAMPLES), int
        )
    source = Source(Scenario(), samples, expect("seed", config.get("seed", 0), int), recording)

    points = [
        _build_point(labels, base | settings, source, entries, measure, path.parent)
        for labels, settings in _grid(axes)
    ]
    checkpoints = (entry.options.get("checkpoint") for point in points for entry in point.entries)
    inputs += dict.fromkeys(filter(None, checkpoints))
    identity = {
        "samples": samples,
        "seed": source.seed,
        "measure": measure,
        "scenario": base,
        "methods": [asdict(entry) for entry in entries],
        "sweep": [[name, list(cases.items())] for name, cases in axes.items()],
        "channels": config.get("channels"),
        "file contents": [_digest(file) for file in inputs],
    }
    layout = read_layout(config.get("plot", {}), list(axes), entries, measure)
    title = expect("title", config.get("title", ""), str)
    return Study(title, measure, points, layout, [path, *inputs], identity)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_entries(items: Any, measure: str) -> list[Entry]:
    entries: list[Entry] = []
    for item in expect_list("methods", items):
        item = item if isinstance(item, dict) else {"method": item}
        expect_keys("a method", item, [field.name for field in fields(Entry)])
        method = expect_choice("method", item.get("method"), METHODS)
        if measure == "convergence" and method != "qgpi-eem":
            raise ValueError(f"only qgpi-eem has a history of μ to measure, not {method}")
        label = expect("label", item.get("label", METHODS[method].label), str)
        if any(label == entry.label for entry in entries):
            raise ValueError(f"two methods are labelled {label!r}; give each its own label")
        options = expect("options", item.get("options", {}), dict)
        options = {
            expect("an option", key, str): expect_setting(key, value) for key, value in options.items()
        }
        match = item.get("match_sum_rate")
        if match is not None:
            earlier = labels_by_name(entries)
            if expect("match_sum_rate", match, str) not in earlier or "min_sum_rate" in options:
                raise ValueError(
                    f"match_sum_rate of {label} must name an earlier method, without min_sum_rate"
                )
            match = earlier[match]
        entries.append(Entry(method, label, options, match))
    return entries


def _read_axes(sweep: Any) -> dict[str, dict[Any, Settings]]:
    """For each axis, the settings that each of its labels stands for."""
    axes: dict[str, dict[Any, Settings]] = {}
    for name, values in expect("sweep", sweep, dict).items():
        expect("an axis of sweep", name, str)
        if isinstance(expect(f"sweep.{name}", values, list, dict), dict):
            axes[name] = {
                expect("a case", x, str, float): expect(f"case {x}", values[x], dict) for x in values
            }
        else:
            labels = (x if type(expect_setting(name, x)) in (int, float) else str(x) for x in values)
            axes[name] = {label: {name: x} for label, x in zip(labels, values, strict=True)}
        if not values or len(axes[name]) < len(values):
            raise ValueError(f"sweep.{name} is empty or repeats a value")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise ValueError(f"the sweep has more than {MAX_POINTS} points")
    return axes


def _grid(axes: dict[str, dict[Any, Settings]]) -> Iterator[tuple[dict[str, Any], Settings]]:
    for labels in product(*axes.values()):
        settings: Settings = {}
        for cases, label in zip(axes.values(), labels, strict=True):
            if shared := settings.keys() & cases[label].keys():
                raise ValueError(f"two axes of the sweep both set {shared.pop()}")
            settings |= cases[label]
        yield dict(zip(axes, labels, strict=True)), settings


def _build_point(
    labels: dict[str, Any],
    settings: Settings,
    source: Source,
    entries: list[Entry],
    measure: str,
    folder: Path,
) -> Point:
    groups: dict[str, Settings] = {"": {}} | {entry.method: {} for entry in entries}
    if measure == "simulation":
        groups["simulation"] = {}
    for name, value in settings.items():
        owner, _, key = expect("a setting", name, str).rpartition(".")
        if owner not in groups:
            raise ValueError(f"{name} is set, but {owner} is not among this study's methods or its measure")
        groups[owner][key] = expect_setting(name, value)

    for key, value in groups[""].items():
        expect(key, value, *_SCENARIO_KINDS[expect_choice("scenario setting", key, _SCENARIO_KINDS)])
        if source.recording and key not in SYSTEM_FIELDS:
            raise ValueError(f"{key} has no effect on channels from a file")
    source = replace(source, scenario=Scenario(**groups[""]))
    try:
        system = replace(source, samples=1).chunk(0).system
    except (TypeError, OverflowError) as error:
        raise ValueError(f"the scenario {groups['']} cannot be built: {error}") from None

    simulation = None
    if measure == "simulation":
        keys = [field.name for field in fields(Simulation)]
        simulation = Simulation(**expect_keys("simulation", groups["simulation"], keys))
        check("dac_bits", system.dac_bits, WHOLE_BITS)
        check("adc_bits", system.adc_bits, WHOLE_BITS)

    settled = []
    for entry in entries:
        options = {**entry.options, **groups[entry.method]}
        if "checkpoint" in options:
            options["checkpoint"] = folder / expect("checkpoint", options["checkpoint"], str)
        build_solver(entry.method, system, **options | ({"min_sum_rate": 0} if entry.match_sum_rate else {}))
        settled.append(replace(entry, options=options))
    return Point(labels, source, settled, simulation)
