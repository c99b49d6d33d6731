"""The paper's eight figures, each a packaged study."""

from collections.abc import Collection
from pathlib import Path

from torch_qmimo.distributed import Workers
from torch_qmimo.experiments.study import load_study
from torch_qmimo.experiments.sweep import run_study

FIGURES = dict(enumerate(sorted(Path(__file__).with_name("figures").glob("fig*.yaml")), start=1))


def reproduce(out: Path, numbers: Collection[int], samples: int, workers: Workers) -> None:
    for path in (FIGURES[number] for number in sorted(set(numbers))):
        # Each count has its own state, so that a full run can follow a quick one into the same folder.
        state = out / "state" / f"{path.stem}-{samples}"
        run_study(load_study(path, samples), out / path.stem, state, workers)
