"""Runs the studies behind the manual, and refreshes their pictures in docs/figures.

The tables stay in the work folder. Sweeps resume from it, so delete it after changing a solver.
"""

import argparse
from pathlib import Path

from PIL import Image

from torch_qmimo.cli.main import main as qmimo

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=ROOT / "results" / "docs")
    work = parser.parse_args().work
    commands = [("demo", ["compare"]), ("demo", ["frontier"]), ("paper", ["reproduce"])]
    commands += [(path.stem, ["sweep", str(path)]) for path in sorted(ROOT.glob("scripts/studies/*.yaml"))]
    for folder, words in commands:
        if status := qmimo([*words, "--out", str(work / folder)]):
            raise SystemExit(status)
    pictures = {path.name: path for folder in ("demo", "paper") for path in (work / folder).glob("*.png")}
    pictures["aqnm_dac_bits.png"] = work / "aqnm_dac_bits" / "results.png"
    for name, path in pictures.items():
        # A palette makes the files about a third of the size.
        Image.open(path).convert("RGB").quantize(256).save(ROOT / "docs" / "figures" / name, optimize=True)


if __name__ == "__main__":
    main()
