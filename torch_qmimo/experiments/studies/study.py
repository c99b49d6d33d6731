"""A study: a scenario, solvers and a grid of settings, checked in full before any work starts."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from torch_qmimo.experiments.channels.source import (
    SETTING_KINDS,
    ChannelSource,
    build_scenario,
    file_warnings,
    floor_warnings,
    settle_streams,
)
from torch_qmimo.experiments.config import (
    expect,
    expect_choice,
    expect_keys,
    expect_list,
    expect_setting,
    parse_yaml,
)
from torch_qmimo.experiments.scoring.entries import (
    RATE_UNITS,
    Entry,
    check_labels,
    in_spectral_units,
    labels_by_name,
    share_options,
    takers,
)
from torch_qmimo.experiments.scoring.measures import MEASURES, check_link
from torch_qmimo.experiments.scoring.metrics import Basis
from torch_qmimo.experiments.scoring.running import with_sleep
from torch_qmimo.experiments.scoring.simulation import Simulation
from torch_qmimo.experiments.studies.grid import Settings, flat_settings, grid, read_axes
from torch_qmimo.experiments.studies.layout import PlotLayout, read_layout
from torch_qmimo.experiments.studies.study_files import StudyFiles
from torch_qmimo.files.decoding import read_text
from torch_qmimo.methods import FLOORS, find_method
from torch_qmimo.model.goal import goal_settings
from torch_qmimo.model.settings import WHOLE_BITS, check
from torch_qmimo.model.system import System

FORMAT_VERSION = 1
DEFAULT_SAMPLES = 1000
# Options that any method can have.
_SLEEP = ("sleep_period", "sleep_states")
_SECTIONS = (
    *("format_version", "title", "samples", "seed", "scenario", "channels"),
    *("methods", "options", "rate_unit", "measure", "simulation", "sweep", "plot"),
)


class Point(NamedTuple):
    """One cell of the grid."""

    labels: dict[str, Any]  # its value on each axis
    source: ChannelSource
    entries: list[Entry]
    simulation: Simulation | None
    basis: Basis


@dataclass(frozen=True)
class Study:
    title: str
    measure: str
    rate_unit: str
    points: list[Point]
    layout: PlotLayout
    path: Path
    files: list[Path]  # that it names, in the order of the identity's `file contents`
    warnings: list[str]
    identity: dict[str, Any]  # everything that decides the numbers, as plain data


class _Plan(NamedTuple):
    """What all points share."""

    entries: list[Entry]
    measure: str
    rate_unit: str | None  # as the study gives it
    samples: int | None
    seed: int
    files: StudyFiles


def load_study(
    path: Path, samples: int | None = None, options: Settings | None = None, only: list[str] | None = None
) -> Study:
    """`samples`, `options` and the plot's `only` replace the file's own. Paths in it are relative to it."""
    try:
        return _build(parse_yaml(read_text(path)), path, samples, options or {}, only)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _build(config: Any, path: Path, samples: int | None, options: Settings, only: list[str] | None) -> Study:
    version = expect("the study", config, dict).get("format_version")
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        found = "missing" if version is None else repr(version)
        raise ValueError(f"format_version is {found}, and this release reads only {FORMAT_VERSION}")
    expect_keys("the study", config, _SECTIONS)
    measure = expect_choice("measure", config.get("measure", "performance"), MEASURES)
    rate_unit = expect_choice("rate_unit", config.get("rate_unit", RATE_UNITS[0]), RATE_UNITS)
    entries = _read_entries(config.get("methods", []), measure, path.parent)
    axes = read_axes(config.get("sweep", {}))
    base = expect_keys("scenario", flat_settings("scenario", config.get("scenario", {})), SETTING_KINDS)
    for section in ("simulation", "options"):
        base |= {f"{section}.{key}": x for key, x in expect(section, config.get(section, {}), dict).items()}
    base |= {f"options.{key}": value for key, value in options.items()}
    if samples is None and "samples" in config:
        samples = expect("samples", config["samples"], int)
    seed = expect("seed", config.get("seed", 0), int)

    files = StudyFiles(path.parent, config.get("channels"), seed)
    plan = _Plan(entries, measure, config.get("rate_unit"), samples, seed, files)
    points = [_build_point(labels, base | settings, plan) for labels, settings in grid(axes)]
    named = [
        *base,
        *(name for _, settings in grid(axes) for name in settings),
        *(n for x in entries for n in x.options),
    ]
    if any(x.endswith("sleep_states") for x in named) and not any(x.sleep for p in points for x in p.entries):
        raise ValueError("sleep_states needs a sleep_period")
    for code in (x.method.file for x in entries if x.method.file and x.method.file.is_file()):
        files.add(code.resolve())
    identity = {
        "samples": points[0].source.samples,
        "seed": seed,
        "measure": measure,
        "scenario": base,
        "methods": [
            {
                "method": x.method.name,
                "label": x.label,
                "options": x.options,
                "match_sum_rate": x.match_sum_rate,
            }
            for x in entries
        ],
        "sweep": [[name, list(cases.items())] for name, cases in axes.items()],
        "channels": config.get("channels"),
        "file contents": files.digests(),
        **({} if rate_unit == RATE_UNITS[0] else {"rate_unit": rate_unit}),
    }
    if any(point.basis.data_share < 1 for point in points) and (
        rate_unit != RATE_UNITS[0] or files.has_floors
    ):
        # Earlier releases turned Mbit/s into other floors, so their parts must not be mixed with ours.
        identity["floors in Mbit/s"] = "over the whole frame"
    sources = [point.source for point in points]
    plot = expect("plot", config.get("plot", {}), dict) | ({"only": only} if only else {})
    every_entry = [entry for point in points for entry in point.entries]
    absent = dict(set.intersection(*(set(source.absent_metrics.items()) for source in sources)))
    layout = read_layout(plot, list(axes), every_entry, measure, absent)
    warnings = [x for s in sources if s.recording for x in file_warnings(s.scenario, s.recording.survey)]
    warnings += [x for p in points for x in floor_warnings(p.source.scenario, p.source.streams, p.entries)]
    title = expect("title", config.get("title", ""), str)
    warnings = list(dict.fromkeys(warnings))
    return Study(title, measure, rate_unit, points, layout, path, files.paths, warnings, identity)


def _read_entries(items: Any, measure: str, folder: Path) -> list[Entry]:
    entries: list[Entry] = []
    for item in expect_list("methods", items):
        item = item if isinstance(item, dict) else {"method": item}
        expect_keys("a method", item, ("method", "label", "options", "match_sum_rate"))
        method = find_method(expect("method", item.get("method"), str), [folder])
        if measure == "convergence" and method.name != "qgpi-eem":
            raise ValueError(f"only qgpi-eem has a history of μ to measure, not {method.name}")
        label = expect("label", item.get("label", method.label), str)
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
    check_labels(entries)
    return entries


def _split_settings(settings: Settings, plan: _Plan) -> dict[str, Settings]:
    """By whom they are for: "" for the scenario, "options" for all methods, a method, or "simulation"."""
    owners = [
        "",
        "options",
        *(x.method.name for x in plan.entries),
        *["simulation"] * (plan.measure == "simulation"),
    ]
    groups: dict[str, Settings] = {owner: {} for owner in owners}
    for name, value in settings.items():
        owner, _, key = expect("a setting", name, str).rpartition(".")
        if owner in ("power_model", "code"):
            owner, key = "", name
        elif not owner and key not in SETTING_KINDS and (key in FLOORS + _SLEEP or takers(plan.entries, key)):
            owner = "options"
        if owner not in groups:
            raise ValueError(f"{name} is set, but {owner} is not among this study's methods or its measure")
        groups[owner][key] = expect_setting(name, value)
    return groups


def _build_point(labels: dict[str, Any], settings: Settings, plan: _Plan) -> Point:
    groups = _split_settings(settings, plan)
    recording = plan.files.recording(groups[""])
    samples = plan.samples
    if samples is None:
        samples = len(recording.h) if recording else DEFAULT_SAMPLES
    try:
        scenario = build_scenario(plan.files.resolved(groups[""]), recording.sizes if recording else None)
        source = ChannelSource(scenario, samples, plan.seed, recording, settle_streams(groups[""], scenario))
        first = source.first
    except (TypeError, OverflowError) as error:
        raise ValueError(f"the scenario {groups['']} cannot be built: {error}") from None
    check_link(plan.measure, first)
    system = first.system

    def in_solver_terms(options: Settings) -> Settings:
        options = plan.files.resolved(options, rate_unit=plan.rate_unit, bandwidth=scenario.data_bandwidth)
        return in_spectral_units(options, plan.rate_unit or RATE_UNITS[0], scenario.data_bandwidth)

    def with_own_options(entry: Entry) -> Entry:
        given = in_solver_terms({**entry.options, **groups[entry.method.name]})
        return replace(entry, options={entry.method.aliases.get(name, name): x for name, x in given.items()})

    shared = {name: value for name, value in in_solver_terms(groups["options"]).items() if value is not None}
    sleep = {name: shared.pop(name, None) for name in _SLEEP}

    def asleep(entry: Entry) -> Entry:
        options = sleep | dict(entry.options)
        period, states = map(options.pop, _SLEEP)
        if period is not None and plan.measure in ("convergence", "simulation"):
            raise ValueError(f"{plan.measure} cannot be measured with a sleep_period")
        entry = replace(entry, options=options)
        # Some points or methods may go without the sleep that others have.
        return entry if period is None else with_sleep(entry, period, states, groups[""].get("site"))

    entries = list(map(asleep, share_options(list(map(with_own_options, plan.entries)), shared)))
    for entry in entries:
        _check_options(entry.with_options(min_sum_rate=0) if entry.match_sum_rate else entry, system)
    simulation = _read_simulation(groups["simulation"], system) if plan.measure == "simulation" else None
    return Point(labels, source, entries, simulation, Basis.of(system, scenario.bandwidth))


def _check_options(entry: Entry, system: System) -> None:
    goal_settings(**entry.floors)
    if entry.method.is_built_in and entry.method.is_built:
        entry.method.build(system, **entry.options)
    elif unknown := [name for name in entry.options if name not in entry.method.options]:
        raise ValueError(f"method {entry.method.name} cannot take the options {unknown}")


def _read_simulation(settings: Settings, system: System) -> Simulation:
    given = expect_keys("simulation", settings, [field.name for field in fields(Simulation)])
    simulation = Simulation(**{"quantizer": system.quantizer or Simulation.quantizer, **given})
    if system.quantizer not in (None, simulation.quantizer):
        raise ValueError(
            f"the design is for {system.quantizer} converters, so simulation.quantizer must be too"
        )
    check("dac_bits", system.dac_bits, WHOLE_BITS)
    check("adc_bits", system.adc_bits, WHOLE_BITS)
    return simulation
