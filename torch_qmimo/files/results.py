"""Writes a solver's results chunk by chunk, as .npz, .mat or a CSV summary, and reads them back."""

import csv
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain, count
from math import prod
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple
from zipfile import ZipFile

import numpy as np

from torch_qmimo.files.atomic import atomic_path
from torch_qmimo.files.formats import blaming, read_contents
from torch_qmimo.files.limits import check_unpacked
from torch_qmimo.files.tables import write_csv

FORMAT_VERSION = 4

Chunk = Mapping[str, np.ndarray]
# For each field: its shape after the batch axes, and its dtype.
Fields = Mapping[str, tuple[Sequence[int], str]]

# What every result holds, with the number of axes after the batch axes in version 1, and the type.
_FIELDS: dict[str, tuple[int, type]] = {
    "w": (2, complex),
    "active": (1, bool),
    "rates": (1, float),
    "energy_efficiency": (0, float),
    "sum_rate": (0, float),
    "users_served": (0, int),
    "antennas_on": (0, int),
    "power": (0, float),
    "iterations": (0, int),
    "converged": (0, bool),
    "feasible": (0, bool),
    "skipped": (0, bool),
}
_SUMMARY = [name for name, (rank, _) in _FIELDS.items() if rank == 0]
_MAT_VARIABLE_BYTES = 2**31 - 2**10


class _Spool(NamedTuple):
    """An archive takes one array at a time, so the others wait on disk beside it."""

    file: IO[bytes]
    shape: tuple[int, ...]
    dtype: str


def check_destination(path: Path, precoder_bytes: int) -> None:
    """Refuses, before any work is done, a result that could not be written."""
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat", ".csv"):
        raise ValueError(f"cannot write {path}: the name must end in .npz, .mat or .csv")
    size = f"the precoders take {precoder_bytes / 2**30:,.1f} GiB"
    if suffix == ".mat" and precoder_bytes > _MAT_VARIABLE_BYTES:
        raise ValueError(f"cannot write {path}: {size} and a .mat variable holds 2; write .npz")
    free = shutil.disk_usage(next(folder for folder in path.resolve().parents if folder.exists())).free
    if suffix != ".csv" and precoder_bytes > free:
        raise ValueError(f"cannot write {path}: {size} and the disk has {free / 2**30:,.1f} free")


def write_result(
    path: Path, chunks: Iterable[Chunk], batch_shape: Sequence[int], settings: Mapping[str, Any]
) -> None:
    """Writes consecutive chunks of samples atomically.

    A chunk has the fields of `_FIELDS` and any other numeric arrays with a first axis of samples. A setting
    is anything that JSON holds, a path or an array; one that is None is left out.
    """
    remaining = iter(chunks)
    first = next(remaining)
    chunks = chain([first], remaining)
    names = list(dict.fromkeys([*_FIELDS, *first]))
    if taken := settings.keys() & {*names, "sample", "format_version", "batch_shape", "layout"}:
        raise ValueError(f"a setting cannot be called {min(taken)!r}, which is an entry of the result")
    fields = {name: (first[name].shape[1:], first[name].dtype.name) for name in names}
    settings = {name: _plain(value) for name, value in settings.items() if value is not None}
    as_text = {name: json.dumps(value) for name, value in settings.items() if not _fits_any_format(value)}
    layout = {"fields": fields, "json": list(as_text)}
    settings = {"format_version": FORMAT_VERSION, "batch_shape": list(batch_shape), **settings, **as_text}
    if path.suffix.lower() == ".mat":
        layout["integers"] = counts = [name for name, value in settings.items() if _is_count(value)]
        settings |= {name: np.asarray(settings[name], float) for name in counts}
    settings["layout"] = json.dumps(layout)
    if path.suffix.lower() == ".csv":
        tabled = _csv_columns(fields)
        columns = ["sample", *chain(*tabled.values()), *settings]
        write_csv(path, _rows(chunks, list(tabled), columns, settings), columns)
        return
    with atomic_path(path) as temporary, ExitStack() as stack:
        spools = {
            name: _Spool(
                stack.enter_context(TemporaryFile(dir=temporary.parent)), (*batch_shape, *shape), dtype
            )
            for name, (shape, dtype) in fields.items()
        }
        write = _write_mat if path.suffix.lower() == ".mat" else _write_npz
        write(temporary, chunks, spools, settings)


def _plain(value: Any) -> Any:
    """As it would come back from JSON."""
    return json.loads(
        json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else os.fspath(x))
    )


def _fits_any_format(value: Any) -> bool:
    """Whether it is text, a number or a list of numbers, which MATLAB gives back as they were."""
    if isinstance(value, list):
        return bool(value) and all(map(_is_number, value))
    return value != "" if isinstance(value, str) else _is_number(value)


def _is_count(value: Any) -> bool:
    """MATLAB rounds whatever an integer takes part in, so a .mat file has counts as doubles."""
    values = np.asarray(value)
    return values.dtype.kind in "iu" and np.abs(values).max(initial=0) <= 2**53


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)


def _csv_columns(fields: Fields) -> dict[str, list[str]]:
    """Each field's columns in a summary: first the figures, then those for each user or point."""
    shapes = {name: shape for name, (shape, _) in fields.items() if name != "active"}
    figures = {name: [name] for name, shape in shapes.items() if not shape}
    return figures | {
        name: [f"{name.removesuffix('s')}_{i}" for i in range(shape[0])]
        for name, shape in shapes.items()
        if len(shape) == 1
    }


def _append(chunks: Iterable[Chunk], spools: Mapping[str, _Spool]) -> None:
    for chunk in chunks:
        for name, spool in spools.items():
            spool.file.write(chunk[name].astype(spool.dtype, copy=False).tobytes())


def _write_npz(
    path: Path, chunks: Iterable[Chunk], spools: dict[str, _Spool], settings: dict[str, Any]
) -> None:
    with ZipFile(path, "w") as archive:
        for name, spool in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": np.dtype(spool.dtype).str, "fortran_order": False, "shape": spool.shape}
                np.lib.format.write_array_header_1_0(member, header)
                if name == "w":
                    _append(chunks, spools | {"w": spool._replace(file=member)})
                else:
                    spool.file.seek(0)
                    shutil.copyfileobj(spool.file, member)
        for name, value in settings.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value, allow_pickle=False)


def _write_mat(
    path: Path, chunks: Iterable[Chunk], spools: dict[str, _Spool], settings: dict[str, Any]
) -> None:
    from scipy.io import savemat

    _append(chunks, spools)
    variables = {}
    for name, (waiting, shape, dtype) in spools.items():
        waiting.flush()
        variables[name] = np.asarray(np.memmap(waiting, dtype, "r", shape=prod(shape)).reshape(shape))
    variables |= {name: values.astype(float) for name, values in variables.items() if _is_count(values)}
    with path.open("wb") as file:
        savemat(file, variables | settings, oned_as="column")


def _rows(
    chunks: Iterable[Chunk], names: Sequence[str], columns: Sequence[str], settings: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    samples = count()
    # As JSON, so that text, numbers and lists come back as what they were. Only the first row has them.
    once = {name: _Json(value) for name, value in settings.items()}
    for chunk in chunks:
        fields = [chunk[name].astype(int) if chunk[name].dtype == bool else chunk[name] for name in names]
        for values in zip(*chain(*(field.reshape(len(field), -1).T for field in fields)), strict=True):
            yield dict(zip(columns, (next(samples), *values), strict=False)) | once
            once = {}


class _Json:
    """Safe in a spreadsheet as it is, since text starts with a quotation mark."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __str__(self) -> str:
        return json.dumps(self.value)


def load_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Reads what `qmimo solve` wrote: the fields of `Solution` as NumPy arrays, and the settings.

    `w` is `[..., N, K]`, or `[..., S, N, K]` if `wideband` is true, and `rates` is `[..., K]`. With
    `streams`, `w` has that many columns for each user. With a `code`, the rates are those that it carries.
    With `access_points`, `active_points` and the watts `radiated_by_point` are `[..., L]`.
    With a `sleep_period`, rates and watts are means over time, and `w` gives the `sending_rates` for a share
    `duty` of it. `--prove` adds the `lower_bound` on the watts.
    A CSV summary has neither `w` nor `active`.

    Examples:
        >>> import subprocess, sys, tempfile
        >>> import numpy as np
        >>> import torch_qmimo as qm
        >>> solve = "solve h.npy --axes bkn --dac-bits 4 --adc-bits 8 --method qrzf --out result.mat"
        >>> command = [sys.executable, "-m", "torch_qmimo", *solve.split()]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/h.npy", qm.Scenario().sample(5)[0].numpy())
        ...     _ = subprocess.run(command, cwd=folder, check=True, capture_output=True)
        ...     result = qm.load_result(f"{folder}/result.mat")
        >>> result["method"], result["w"].shape
        ('qrzf', (5, 32, 8))
    """
    suffix = Path(path).suffix.lower()
    with blaming(path):
        stored = _read_csv(Path(path)) if suffix == ".csv" else _read_arrays(Path(path))
        version = _check_version(stored)
        batch_shape = tuple(int(length) for length in np.ravel(stored.pop("batch_shape")))
        if version == 1:
            result = {name: _restore_v1(name, value, batch_shape) for name, value in stored.items()}
        else:
            result = _restore(stored, batch_shape)
    return result | {"batch_shape": batch_shape}


def _check_version(stored: Mapping[str, Any]) -> int:
    version = np.ravel(stored.get("format_version", []))
    if version.size != 1 or "batch_shape" not in stored:
        raise ValueError("it is not a result of `qmimo solve`")
    if version[0] > FORMAT_VERSION:
        raise ValueError(
            f"its format version {version[0]:g} is newer than {FORMAT_VERSION}; upgrade torch-qmimo"
        )
    return int(version[0])


def _restore(stored: dict[str, Any], batch_shape: tuple[int, ...]) -> dict[str, Any]:
    """Undoes MATLAB's minimum of two axes and the flat samples of a CSV."""
    layout, result = json.loads(_setting(stored.pop("layout"))), {}
    for name, value in stored.items():
        if name in layout["fields"]:
            shape, dtype = layout["fields"][name]
            result[name] = value.reshape((*batch_shape, *shape)).astype(dtype, copy=False)
        elif name in layout.get("integers", ()):
            result[name] = _setting(value.astype(int))
        else:
            result[name] = json.loads(_setting(value)) if name in layout["json"] else _setting(value)
    return result


def _restore_v1(name: str, value: Any, batch_shape: tuple[int, ...]) -> Any:
    """Version 1 has no `layout`: its fields are fixed, and narrowband."""
    if name not in _FIELDS:
        return _setting(value)
    rank, kind = _FIELDS[name]
    value = value.reshape(batch_shape + ((), (-1,), value.shape[-2:])[rank])
    return value.astype(kind) if kind in (bool, int) else value


def _setting(value: Any) -> Any:
    value = np.asarray(value)
    return value.item() if value.size == 1 else value.ravel()


def _read_arrays(path: Path) -> dict[str, Any]:
    contents = read_contents(path)
    contents.resources.close()
    if "format_version" not in contents.arrays:
        return {}
    if contents.format == "MATLAB v5":
        from torch_qmimo.files.formats.mat5 import load_variables

        return load_variables(path)
    if contents.format != "NumPy .npz":
        return {}
    with np.load(path, allow_pickle=False) as archive:
        check_unpacked(sum(member.file_size for member in archive.zip.infolist()), "the result")
        return dict(archive)


def _read_csv(path: Path) -> dict[str, Any]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        lines = csv.reader(file)
        columns = next(lines, [])
        if "format_version" not in columns:
            return {}
        width = columns.index("format_version")
        first = next(lines)
        table = np.fromiter((tuple(line[:width]) for line in chain([first], lines)), np.dtype((float, width)))
    settings = {name: json.loads(text) for name, text in zip(columns[width:], first[width:], strict=True)}
    if not np.array_equal(table[:, 0], np.arange(prod(settings["batch_shape"]))):
        raise ValueError("rows are missing or out of order")
    if _check_version(settings) == 1:
        tabled = {name: [name] for name in _SUMMARY if name in columns}
        tabled["rates"] = [column for column in columns[:width] if column.startswith("rate_")]
    else:
        tabled = _csv_columns(json.loads(settings["layout"])["fields"])
    place = {column: i for i, column in enumerate(columns[:width])}
    return settings | {name: table[:, [place[column] for column in own]] for name, own in tabled.items()}
