"""Refuses an output before the work rather than after it. Importing this does not load torch."""

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryFile

PICTURE_FORMATS = ("png", "pdf", "svg")


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Each output must be writable, and none may be an input. Nothing is left behind."""
    inputs = [path for path in inputs if path.exists()]
    for output in outputs:
        target = output.resolve()
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir():
            raise ValueError(f"cannot write {output}: {folder} is a file, and must be a folder")
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {output}: it exists and is not a regular file")
        if target.exists() and any(map(target.samefile, inputs)):
            raise ValueError(f"{output} is an input and is never overwritten; choose another --out")
        try:
            # Permission bits say nothing of a read-only mount or a quota.
            TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(f"cannot write {output}: {error.strerror} in {folder}") from None
