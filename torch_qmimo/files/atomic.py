"""Writes a file so that a crash or a full disk leaves the earlier version whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# For a process that must end without unwinding.
UNFINISHED: set[Path] = set()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary sibling of `path`, with its suffix, that replaces it if the block succeeds.

    Missing folders are created. Through a symbolic link, the target is replaced and the link stays.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it exists and is not a regular file")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.stem[:40]}.partial-{secrets.token_hex(4)}{Path(path).suffix}")
    UNFINISHED.add(temporary)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        # A full disk names no file, and the temporary one means nothing to the user.
        if error.filename is None or Path(str(error.filename)) == temporary:
            raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
        raise
    finally:
        temporary.unlink(missing_ok=True)
        UNFINISHED.discard(temporary)
