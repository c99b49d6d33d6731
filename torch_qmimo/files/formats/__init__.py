"""Recognises a file by its first bytes and lists its arrays. Each format has a module here."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from zipfile import ZipFile

from torch_qmimo.files.arrays import Contents

SUPPORTED = ".npy, .npz, .mat, HDF5, .pt, .xlsx, CSV or text"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_TORCH = b"\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"
_OCTAVE = re.compile(rb"[#%] name: [^\r\n]*[\r\n]+[#%] type: ")
_BINARY_SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth"}
_REFUSED = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the data; run `git lfs pull`",
    b"<!doctype html": "it is a web page, not the data; download the raw file",
    b"<html": "it is a web page, not the data; download the raw file",
    b"octave-1-": "it is in Octave's binary format; save it with `save -v7` or `save -text`",
    b"\x1f\x8b": "it is compressed with gzip, as by Octave's `save -zip`; unpack it, or use `save -v7`",
    b"\xd0\xcf\x11\xe0": "it is an old or password-protected spreadsheet; save it as plain .xlsx or CSV",
}


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns whatever a damaged file makes a parser raise into one line that names the file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, MemoryError):
            cause = "it does not fit in the free memory, or it is damaged"
        elif type(error) is not ValueError:
            cause = f"it is damaged or truncated ({cause[:200]})"
        raise ValueError(f"{path}: {cause}") from error


def read_contents(
    path: str | os.PathLike[str], polar: str | None = None, setting: str | None = None
) -> Contents:
    """Lists the file. The caller closes `resources` when it has read what it needs.

    `setting` names what a table is expected to list, such as `dac_bits`, if it is not channels.
    """
    path = Path(path)
    name = _recognise(path)
    # Imported on demand: h5py, SciPy, openpyxl and torch are slow to load.
    reader = import_module(f"{__name__}.{name}")
    return reader.read(path, polar, setting) if name in ("text", "xlsx") else reader.read(path)


def _recognise(path: Path) -> str:
    if not stat.S_ISREG(path.stat().st_mode):
        raise ValueError("it is a folder, pipe or device, not a regular file")
    with path.open("rb") as file:
        head = file.read(4096)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK") and head[2:4] in (b"\x03\x04", b"\x05\x06"):
        return _recognise_archive(path)
    if _has_hdf5_signature(path):
        return "hdf5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat5"
    # Without its zero bytes, UTF-16 reads as ASCII.
    if _OCTAVE.search(head.replace(b"\0", b"")):
        return "octave"
    if head[0] == 0x80 and _OLD_TORCH in head[:32]:
        return "pt"
    if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05") or suffix in (".pkl", ".pickle"):
        raise ValueError("it is a pickle, which could run code when loaded; save the array with numpy.save")
    for start, reason in _REFUSED.items():
        if head.lstrip().lower().startswith(start):
            raise ValueError(reason)
    if suffix == ".mat" and 0 in head[:4]:  # v4 has no signature
        return "mat5"
    if suffix == ".mat" and re.fullmatch(rb"[-+.,\deENaAInf\s]+", head):  # as `save -ascii` writes it
        return "text"
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"it is damaged or truncated: it does not begin as a {suffix} file does")
    return "text"


def _has_hdf5_signature(path: Path) -> bool:
    """It comes after a user block of 0, 512, 1024, 2048, ... bytes."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _recognise_archive(path: Path) -> str:
    with ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        return "pt"
    if not names or any(name.endswith(".npy") for name in names):
        return "npz"
    if "xl/workbook.xml" in names:
        return "xlsx"
    raise ValueError(f"it is a zip archive or another kind of spreadsheet; save or unpack it as {SUPPORTED}")
