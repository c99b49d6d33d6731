"""How far each method is from the fewest watts at its rates, and what a proof costs: for docs/proof.md."""

import argparse
import time
from functools import partial

import torch
from torch import Tensor

import torch_qmimo as qm
from scripts.evidence.families import Channels, file_family, generated
from scripts.evidence.quality import tuned_paper
from scripts.evidence.report import add_names, header, row, service

RAYS = {"fading": "rays", "array_rows": 4, "snr_db": 44, "dac_bits": 4, "adc_bits": 8}
FAMILIES = {"The paper's cell": generated, "Generated rays": partial(generated, **RAYS)}
SIZES = (32, 64, 128)


def gaps(families: dict[str, Channels]) -> None:
    """The floor on the sum rate is what the paper's solver reaches when it is tuned."""
    header("Channels", "Method", "Sum SE", "Users served", "At least", "At most", "Worst", "Closed", left=2)
    for label, (h, system) in families.items():
        _, paper, searched = tuned_paper(h, system)
        methods = {
            "`MaxEE`": searched,
            "The layer": qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=paper.sum_rate)(h),
            "Q-GPI-EEM": paper,
        }
        for name, found in methods.items():
            best, bound = qm.MinPower(system, min_user_rate=found.rates).solve_with_bound(h)
            least, most = found.power / best.power.minimum(found.power) - 1, found.power / bound - 1
            figures = (
                f"{least.mean():.1%}",
                f"{most.mean():.1%}",
                f"{most.max():.1%}",
                _count(best.converged),
            )
            row(label, name, *service(found.rates, found.power)[2:], *figures)


def growth(count: int) -> None:
    """The demands are `MaxEE`'s rates at half of Q-WMMSE's sum rate."""
    header("Channels", "N", "Antennas on", "Median nodes", "CPU seconds", "Closed", "Worst gap")
    for label, family in FAMILIES.items():
        for antennas in SIZES:
            h, system = family(count, antennas=antennas)
            rates = qm.MaxEE(system, qm.QWMMSE(system)(h).sum_rate / 2)(h).rates
            start = time.process_time()
            found, bound = qm.MinPower(system, min_user_rate=rates).solve_with_bound(h)
            cost = (f"{found.iterations.median():,}", f"{(time.process_time() - start) / count:.2f}")
            proven = (_count(found.converged), f"{(found.power / bound - 1).max():.1%}")
            row(label, antennas, f"{found.antennas_on.double().mean():.0f}", *cost, *proven)


def _count(mask: Tensor) -> str:
    return f"{int(mask.sum())}/{len(mask)}"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, ("gaps", "growth"))
    parser.add_argument("--samples", type=int, default=16)
    parser.add_argument(
        "--file",
        type=file_family,
        metavar="LABEL=PATH:AXES[:USERS]",
        help="replaces the generated rays in gaps",
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if "gaps" in arguments.names:
        cell, rays = FAMILIES.items()
        gaps({label: family(arguments.samples) for label, family in (cell, arguments.file or rays)})
    if "growth" in arguments.names:
        growth(arguments.samples)


if __name__ == "__main__":
    main()
