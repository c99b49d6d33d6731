"""qmimo compile: builds every fused CPU kernel ahead of time, for clusters and images."""

import argparse
import logging
import time

PRECISIONS = {"single": ["complex64"], "double": ["complex128"], "both": ["complex64", "complex128"]}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precision", choices=PRECISIONS, default="both", help="of the channels; default: both"
    )
    parser.epilog = (
        "It takes a minute or two for each precision. The kernels suit this kind of processor, and are "
        "kept in NUMBA_CACHE_DIR if that is set, or else beside the package."
    )


def run(args: argparse.Namespace) -> None:
    import torch

    import torch_qmimo as qm

    def layer(system: qm.System, h: torch.Tensor) -> torch.Tensor:
        return qm.UnrolledQGPIEEM(system, 3, backend="fused")(h).energy_efficiency

    code = qm.Code(gap_db=1.0)
    jobs = {
        "Q-GPI-EEM": lambda system, h: qm.QGPIEEM(system, backend="fused")(h),
        "Q-GPI-SEM": lambda system, h: qm.QGPISEM(system, backend="fused")(h),
        "the layer": torch.no_grad()(layer),
        "the steps of every other problem": lambda system, h: torch.no_grad()(layer)(
            system.replace(wideband=True), h
        ),
        "their gradients": lambda system, h: layer(system, h).sum().backward(),
        "the search": lambda system, h: [
            qm.MaxEE(system, 1.0, floor, backend="fused")(h) for floor in (None, 0.1)
        ],
        "its steps under a code": lambda system, h: qm.MaxEE(system.replace(code=code), backend="fused")(h),
    }
    logger = logging.getLogger("torch_qmimo")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        for dtype in PRECISIONS[args.precision]:
            h, system = qm.Scenario(antennas=4, users=2, dac_bits=4, adc_bits=8).sample(
                2, dtype=getattr(torch, dtype)
            )
            for title, job in jobs.items():
                print(f"{dtype}: {title} ... ", end="", flush=True)
                start = time.monotonic()
                job(system, h)
                print(f"{time.monotonic() - start:.0f} s")
    finally:
        logger.setLevel(level)
