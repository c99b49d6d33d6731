"""The unrolled solver's weights as versioned JSON, so that loading them runs no code."""

import json
import os
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_qmimo.algorithms.unrolled.controllers import CONTROLLERS
from torch_qmimo.algorithms.unrolled.stored_weights import AXIS_NAMES, upgraded
from torch_qmimo.files.atomic import atomic_path
from torch_qmimo.model.goal import GOAL_FIELDS

FORMAT = "torch_qmimo.unrolled"
VERSION = 4
MAX_BYTES = 64 * 2**20
SHIPPED = {"networks": "default.json", "scalars": "scalars.json"}


class Stored(NamedTuple):
    path: Path
    layer: str  # the name of its class
    controller: str  # one of `CONTROLLERS`, or the name of a user's class
    num_layers: int
    weights: dict[str, Tensor]  # under their names in the layer's `state_dict`


def default_checkpoint(controller: str = "networks") -> Path:
    if controller not in SHIPPED:
        raise ValueError(f"no weights are shipped for the controller {controller}; give a checkpoint")
    package = Path(__file__).parents[2]
    # A wheel has the folder inside the package; a checkout has it beside the package.
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / SHIPPED[controller]


def controller_name(controller: str | nn.Module) -> str:
    if isinstance(controller, str):
        return controller
    stock = (name for name, kind in CONTROLLERS.items() if isinstance(controller, kind))
    return next(stock, type(controller).__name__)


def own_weights(layer: nn.Module) -> dict[str, Tensor]:
    """The controller's, and those that a subclass added. The system and the goal are not the layer's own."""
    state = layer.state_dict()
    return {name: x for name, x in state.items() if name.partition(".")[0] not in ("system", *GOAL_FIELDS)}


def write_weights(path: str | os.PathLike[str], layer: Any, training: dict[str, Any]) -> None:
    weights = {name: _as_real(x) for name, x in own_weights(layer).items()}
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise ValueError(f"the weights hold NaN or infinity, so {path} was not written")
    ours = {name: x.tolist() for name, x in weights.items() if name.startswith("controller.")}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "made_with": {"torch_qmimo": version("torch-qmimo"), "torch": str(torch.__version__)},
        "training": training,
        "layer": type(layer).__name__,
        "controller": (kind := controller_name(layer.controller)),
        "num_layers": int(layer.num_layers),
        "names": AXIS_NAMES if kind == "networks" else None,
        "weights": {name.removeprefix("controller."): x for name, x in ours.items()},
        "layer_weights": {name: x.tolist() for name, x in weights.items() if name not in ours},
    }
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(document) + "\n", encoding="utf-8")


def read_weights(path: str | os.PathLike[str] | None, controller: str | nn.Module | None = None) -> Stored:
    """Without a `path`, the shipped weights for that `controller`."""
    path = default_checkpoint(controller_name(controller or "networks")) if path is None else Path(path)
    expected = f"{path} is not a weights file; use the weights.json that `qmimo train` exports"
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(expected)
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{expected} (it is not valid JSON)") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(expected)
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')!r} and this release reads 1 to {VERSION}; "
            "upgrade torch_qmimo"
        )
    try:
        stored = _parsed(path, document)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} has missing or misshapen weights: {' '.join(str(error).split())}"
        ) from error
    if not all(tensor.isfinite().all() for tensor in stored.weights.values()):
        raise ValueError(f"{path} has weights that are NaN or infinite")
    if controller is None and stored.controller not in CONTROLLERS:
        raise ValueError(f"{path} is for the controller {stored.controller}; pass one as controller=")
    if controller is not None and stored.controller != (name := controller_name(controller)):
        raise ValueError(f"{path} is for the controller {stored.controller}, and not for {name}")
    return stored


def _parsed(path: Path, document: dict[str, Any]) -> Stored:
    def tensors(part: dict[str, Any]) -> dict[str, Tensor]:
        return {name: torch.tensor(x, dtype=torch.float64, device="cpu") for name, x in part.items()}

    weights, kind = tensors(document["weights"]), str(document.get("controller", "networks"))
    depth = int(document["num_layers"]) if document["version"] >= 4 else len(weights["output_bias"])
    if kind == "networks":
        weights = upgraded(weights, document.get("names"))
    weights = {f"controller.{name}": x for name, x in weights.items()}
    weights |= tensors(document.get("layer_weights", {}))
    return Stored(path, str(document.get("layer", "UnrolledQGPIEEM")), kind, depth, weights)


def load_weights(layer: Any, stored: Stored) -> None:
    """A weight that the file lacks keeps its value. One that the layer lacks is an error."""
    own, path = own_weights(layer), stored.path
    if layer.num_layers != stored.num_layers:
        raise ValueError(f"{path} has {stored.num_layers} layers, and not {layer.num_layers}")
    if unknown := [name for name in stored.weights if name not in own]:
        raise ValueError(
            f"{path} has the weight {unknown[0]!r}, which {type(layer).__name__} lacks; "
            f"it was saved by {stored.layer}"
        )
    for name, x in stored.weights.items():
        if x.shape != (shape := _as_real(own[name]).shape):
            raise ValueError(f"{path} has missing or misshapen weights: {name} is not {tuple(shape)}")
    if stored.layer not in (kind.__name__ for kind in type(layer).__mro__):
        warnings.warn(f"{path} was saved by {stored.layer}, whose steps may differ from these", stacklevel=3)
    for name, x in stored.weights.items():
        _as_real(own[name]).copy_(x)


def _as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x
