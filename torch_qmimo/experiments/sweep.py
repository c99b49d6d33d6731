"""Runs a study: in parts that survive a kill, over however many processes there are."""

import sys
from pathlib import Path

from tqdm import tqdm

from torch_qmimo.distributed import Workers
from torch_qmimo.experiments.curves import draw_study
from torch_qmimo.experiments.measures import MEASURES, measure_chunk
from torch_qmimo.experiments.state import Part, State
from torch_qmimo.experiments.statistics import Row, Tally, summarise
from torch_qmimo.experiments.study import Study
from torch_qmimo.files.tables import write_csv

RESULTS_FORMAT_VERSION = 1


def run_study(study: Study, stem: Path, state_folder: Path, workers: Workers) -> None:
    """Writes `stem`.csv and `stem`.png. Only the main process touches the disk."""
    table, picture = stem.with_suffix(".csv"), stem.with_suffix(".png")
    parts = [Part(i, start) for i, point in enumerate(study.points) for start in point.source.starts]
    done: dict[Part, list[Tally]] = {}
    refusal = None
    if workers.is_main:
        try:
            _protect_inputs(study, table, picture)
            state = State(state_folder, study.identity)
            done = {part: tallies for part in parts if (tallies := state.load(part)) is not None}
        except (ValueError, OSError) as error:
            refusal = str(error)
    refusal, pending = workers.broadcast((refusal, [part for part in parts if part not in done]))
    if refusal:
        raise ValueError(refusal)
    if done:
        print(f"{stem.name}: resuming with {len(done)} of {len(parts)} parts done", file=sys.stderr)

    quiet = not (workers.is_main and pending)
    # In a log file, a bar that redraws ten times a second would bury everything else.
    interval = 0.1 if sys.stderr.isatty() else 30
    with tqdm(
        desc=stem.name, total=len(parts), initial=len(done), unit="part", disable=quiet, mininterval=interval
    ) as progress:
        for first in range(0, len(pending), workers.size):
            mine = workers.share(pending[first : first + workers.size])
            for results in workers.gather([(part, _measure(study, part)) for part in mine]):
                for part, tallies in results:
                    state.save(part, tallies)
                    done[part] = tallies
                    progress.update()
    if workers.is_main:
        rows = _rows(study, done)
        write_csv(table, [row | {"format_version": RESULTS_FORMAT_VERSION} for row in rows])
        draw_study(study, rows, picture)
        print(f"wrote {table} and {picture}")


def _protect_inputs(study: Study, *outputs: Path) -> None:
    for output in outputs:
        if output.exists() and any(map(output.samefile, study.inputs)):
            raise ValueError(f"{output} is an input and is never overwritten; choose another --out")


def _measure(study: Study, part: Part) -> list[Tally]:
    point = study.points[part.point]
    return measure_chunk(point.source.chunk(part.start), point.entries, study.measure, point.simulation)


def _rows(study: Study, done: dict[Part, list[Tally]]) -> list[Row]:
    """Merges the parts in the grid's order, so that the order in which they finished leaves no trace."""
    rows = []
    for index, point in enumerate(study.points):
        tallies = (tally for start in point.source.starts for tally in done[Part(index, start)])
        rows += [point.labels | row for row in summarise(tallies, MEASURES[study.measure].level)]
    return rows
