"""The overall EE when the joules that compute the precoder count too: for docs/performance.md.

python -m scripts.evidence.computing [--watts 5] [--period 0.01] [--file 'LABEL=PATH:AXES[:USERS]' ...]
"""

import argparse
import os
from functools import partial

import torch
from torch import Tensor

import torch_qmimo as qm
from scripts.evidence.demo import PAPER_AT_ITS_BEST
from scripts.evidence.families import file_family, generated
from scripts.evidence.report import header, one_by_one, row, service, side_by_side

CHANNELS, SINGLES = 512, 64


def rows(label: str, h: Tensor, system: qm.System, watts: float, period: float) -> None:
    """The core draws `watts` while it solves, and nothing for the rest of each `period`."""
    paper = qm.QGPIEEM(system, **PAPER_AT_ITS_BEST)
    floor = paper(h).sum_rate
    solvers = {
        "Q-GPI-EEM": paper,
        "Layer": qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=floor),
        "`MaxEE`": qm.MaxEE(system, floor),
    }
    for name, solver in solvers.items():
        out, singly = solver(h), one_by_one(solver, h[:SINGLES], None if solver is paper else floor)
        batch, singles = side_by_side(partial(solver, h), singly, repeats=3)
        cells = [
            f"{out.sum_rate.mean() / (out.power.mean() + watts * seconds / period):.1f} ({seconds * 1e3:.2f})"
            for seconds in (batch / len(h), singles / min(SINGLES, len(h)))
        ]
        _, free, *served = service(out.rates, out.power, (1, 1, 1))
        row(label, name, *served, free, *cells)
        label = ""


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--watts", type=float, default=5.0, help="of the core while it computes")
    parser.add_argument("--period", type=float, default=0.01, help="the seconds from one solve to the next")
    parser.add_argument("--file", type=file_family, action="append", default=[], help="a further family")
    args = parser.parse_args()
    torch.set_num_threads(1)
    os.environ["TORCH_QMIMO_COMPILE"] = "always"
    header("Channels", "Solver", "Sum SE", "Users served", "Free", "In a batch", "One by one", left=2)
    for label, draw in ({"The paper's cell": generated} | dict(args.file)).items():
        rows(label, *draw(CHANNELS), args.watts, args.period)


if __name__ == "__main__":
    main()
