"""Decoded bits per joule in a Sionna link: prints the table of docs/link.md, and draws its picture.

That page describes the experiment. These are its further settings.

Channels    TR 38.901 with Sionna's single-sector drops, mostly indoors. The noise is -89 dBm. The
            users who are close together stand in a square of 10 m, from 50 to 250 m away.
Estimate    Linear MMSE for each entry, from 32 uplink pilots at 23 dBm.
Converters  Uniform, on the time signal. Designs use the AQNM with their distortion factors.
Receivers   Fit a gain and a noise level to 32 precoded pilots on each subcarrier, then run Sionna's
            APP demapper and 20 decoder iterations.
Adaptation  Sionna's inner loop with the 256-QAM table and a target of 10% lost blocks, on the
            measured SINRs less 1 dB. The scheme must also suit a flat channel of equal capacity.
            These two rules stand in for an outer loop: without them, up to a quarter of such short
            blocks fail on selective channels.
Muting      The weakest user whom no scheme suits is muted, its power goes to the others within the
            antennas' limits, and all are measured again, until every user left has a scheme.
Throughput  One block of 288 symbols for each user. Pilots and the cyclic prefix leave 80% of the
            time for data. On the macro site, its frame and the prefix leave 65%.
Watts       The power model at the measured output of each antenna.
Q-GPI-EEM   Runs with the tight tolerance, direction_tolerance=1e-8.
RZF         Is ScheduledRZF, with the code and the floors that MaxRate gets.
In reach    Is a user who would get its floor alone, with a matched beam and a K-th of the budget.
"""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path

from scripts.maintenance.redraw_docs import ROOT, publish
from scripts.sionna_link.experiment import LABELS, run_site
from scripts.sionna_link.report import IN_THE_MANUAL, Rows, draw, markdown, summarise
from scripts.sionna_link.sites import QUICK, SITES, Size

PAGE = ROOT / "docs" / "link.md"


def main(words: Sequence[str] | None = None) -> dict[str, Rows]:
    parser = argparse.ArgumentParser(
        prog="python -m scripts.sionna_link",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--quick", action="store_true", help="a tiny link, to see that it runs")
    parser.add_argument("--drops", type=int, help=f"of users; default: {Size().drops}. Hard cases get half.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=SITES, default=list(SITES))
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "sionna_link", help="a folder")
    parser.add_argument(
        "--rerun",
        nargs="*",
        choices=LABELS,
        default=list(LABELS),
        help="run only these methods again, and take the others from --out where it has them",
    )
    parser.add_argument("--docs", action="store_true", help="also put the table and picture in the manual")
    args = parser.parse_args(words)
    size = QUICK if args.quick else Size()
    size = size if args.drops is None else size._replace(drops=args.drops)
    if size.drops < 3:
        parser.error("--drops must be at least 3, for an interval")
    if args.docs and (size != Size() or args.cases != list(SITES)):
        parser.error("--docs needs the full size and every case")

    sites = {}
    for name in args.cases:
        # In the hard cases the differences are larger.
        site = SITES[name]
        drops = math.ceil(size.drops / 2) if site.is_hard else size.drops
        results = run_site(site, size._replace(drops=drops), args.seed, args.out / name, args.rerun)
        sites[f"{site.title}, {drops} drops"] = summarise(results)
    print(table := markdown(sites))
    (args.out / "link.md").write_text(table + "\n", "utf-8")
    draw(sites).savefig(path := args.out / "link.png", dpi=300)
    if args.docs:
        publish(path, "link")
        table = markdown(sites, IN_THE_MANUAL)
        PAGE.write_text(
            re.sub(r"(?m)^\| Method \| Decoded.*(\n\|.*)*", table, PAGE.read_text("utf-8")), "utf-8"
        )
    return sites


if __name__ == "__main__":
    main()
