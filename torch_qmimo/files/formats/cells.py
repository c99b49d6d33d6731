"""Turns the bytes of a text file into rows of cells, and a cell into a number."""

import codecs
import csv
import re
from itertools import pairwise
from typing import NamedTuple

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I | re.A)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED}) *(?=[+-]))?(?P<signs>[+-]? *-?)"
    rf"(?:(?P<before>{_UNSIGNED})?\*?[ij]|[ij]\*(?P<after>{_UNSIGNED}))",
    re.I | re.A,
)
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u3000": " "})
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a")
_LONGEST_NUMBER = 120
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def parse_number(cell: str) -> float | complex | None:
    """The number in a cell, complex only if it is written so. A comma is a decimal mark.

    >>> [parse_number(cell) for cell in ("1,5", "(1+2j)", "3 - i", "1e-3i", "E09")]
    [1.5, (1+2j), (3-1j), 0.001j, None]
    """
    if len(cell) > _LONGEST_NUMBER:
        return None
    if cell.startswith("(") and cell.endswith(")"):
        # Alone in brackets, a number may be an accountant's negative or a pair.
        cell = cell[1:-1].strip()
    elif _REAL.fullmatch(cell):
        return _real(cell)
    match = _COMPLEX.fullmatch(cell)
    if not match or not (match["signs"] or match["before"] or match["after"]):
        return None
    imaginary = _real(match["before"] or match["after"] or "1") * (-1) ** match["signs"].count("-")
    return complex(_real(match["real"] or "0"), imaginary)


def _real(text: str) -> float:
    return float(text.lower().replace(",", ".").replace("d", "e"))


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 3:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong one can only garble a label.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    text = text.translate(_SPELLING | _FULL_WIDTH | _INVISIBLE)
    if re.search(r"[\0-\x08\x0e-\x1f]", text):
        raise ValueError("it is damaged, or neither text nor .npy, .npz, .mat, HDF5 or .pt")
    return text


def split_rows(text: str) -> list[Row]:
    """Every line that is not blank, with the delimiter that makes the most of it numbers."""
    lines = [(n, line) for n, line in enumerate(re.split(r"\r*\n|\r", text), 1) if line.strip()]
    data = [line for _, line in lines if not _is_comment(line)]
    sample = data[:20] + data[20 :: len(data) // 20 + 1]
    delimiters = [mark for mark in "\t;,|" if any(mark in line for line in sample)] + [" "]
    delimiter = max(delimiters, key=lambda mark: sum(_digits_in_numbers(line, mark) for line in sample))
    rows = []
    for number, line in lines:
        comment = _is_comment(line)
        cells = _split(line.lstrip(" #%") if comment and line.lstrip()[1:2] != delimiter else line, delimiter)
        if comment and delimiter == " " and cells[0] in ("#", "%"):
            del cells[0]
        if delimiter == " " and not comment:
            _check_spacing(number, cells)
        if any(cells):
            rows.append(Row(number, cells, comment))
    return rows


def _is_comment(line: str) -> bool:
    # "#N/A" and "#DIV/0!" are a spreadsheet's errors, and "#12" is a label.
    return bool(re.match(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|\d))", line))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=[\d.]) ([+-]) (?=[\d.])", r"\1", " ".join(line.split()))
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _digits_in_numbers(line: str, delimiter: str) -> int:
    numbers = [cell for cell in _split(line[:2000], delimiter) if parse_number(cell) is not None]
    return sum(map(str.isalnum, "".join(numbers)))


def _check_spacing(line: int, cells: list[str]) -> None:
    for before, cell in pairwise(cells):
        if cell[-1:] in "ij" and re.fullmatch(rf"[+-]{_UNSIGNED}[ij]", cell) and _REAL.fullmatch(before):
            raise ValueError(
                f"line {line}: '{before} {cell}' may be one number or two; separate values with commas"
            )
