"""The solvers by the names that commands and configs use. Importing this does not load torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import torch_qmimo

if TYPE_CHECKING:
    from torch_qmimo.model.system import System
    from torch_qmimo.solvers.base import Solver


class Method(NamedTuple):
    label: str
    class_name: str


METHODS = {
    "max-ee": Method("MaxEE", "MaxEE"),
    "unrolled": Method("Unrolled", "UnrolledQGPIEEM"),
    "qgpi-eem": Method("Q-GPI-EEM", "QGPIEEM"),
    "qgpi-sem": Method("Q-GPI-SEM", "QGPISEM"),
    "gpi-sem": Method("GPI-SEM", "GPISEM"),
    "qwmmse": Method("Q-WMMSE", "QWMMSE"),
    "qrzf": Method("Q-RZF", "QRZF"),
    "qzf": Method("Q-ZF", "QZF"),
    "qmrt": Method("Q-MRT", "QMRT"),
    "rzf": Method("RZF", "RZF"),
    "zf": Method("ZF", "ZF"),
    "mrt": Method("MRT", "MRT"),
}


def build_solver(name: str, system: System, **options: Any) -> Solver:
    """The named solver, ready for inference. "unrolled" is pretrained and takes `checkpoint=`."""
    if name not in METHODS:
        raise ValueError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    solver_class = getattr(torch_qmimo, METHODS[name].class_name)
    build = solver_class.pretrained if name == "unrolled" else solver_class
    try:
        return build(system, **options).requires_grad_(False).eval()
    except TypeError as error:
        raise ValueError(f"method {name} cannot take the options {options}: {error}") from error
