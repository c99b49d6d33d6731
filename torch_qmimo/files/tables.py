"""Writes CSV tables that are safe to open in a spreadsheet."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch_qmimo.files.atomic import atomic_path


def write_csv(
    path: str | os.PathLike[str], rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """Writes the rows atomically. Missing values and None become empty cells.

    The columns default to every key, in order of appearance; give them to stream the rows instead.
    Text that a spreadsheet would run as a formula gets a leading apostrophe, so pass numbers as numbers.
    """
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(key for row in rows for key in row))
    with (
        atomic_path(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)


def _inert(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
