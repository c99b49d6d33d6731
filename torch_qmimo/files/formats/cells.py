"""Turns a cell into a number, however it is spelled."""

import re
import unicodedata
from pathlib import Path

from torch_qmimo.files.decoding import read_text, with_plain_spaces

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I | re.A)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED}) *(?=[+-]))?(?P<signs>[+-]? *-?)"
    rf"(?:(?P<before>{_UNSIGNED})?\*?[ij]|[ij]\*(?P<after>{_UNSIGNED}))",
    re.I | re.A,
)
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\x1a": ""})
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_LONGEST_NUMBER = 120
# A point or a comma groups thousands for certain only where the other one marks the decimals.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:([ '’])\d{3})+(?:[.,]\d+)?|(?:(\.)\d{3})+,\d+|(?:(,)\d{3})+\.\d+)", re.A
)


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


def ungrouped(cell: str) -> str:
    """A number without its thousands separators. Any other cell stays as it is.

    >>> [ungrouped(cell) for cell in ("1 400,5", "1.400,5", "1'400", "1,400")]
    ['1400,5', '1400,5', '1400', '1,400']
    """
    match = _GROUPED.fullmatch(cell)
    return cell.replace(match[1] or match[2] or match[3], "") if match else cell


def may_be_one_number(first: str, second: str) -> bool:
    """Whether two cells are a real part and a signed imaginary part."""
    return bool(
        second[-1:] in "ij" and re.fullmatch(rf"[+-]{_UNSIGNED}[ij]", second) and _REAL.fullmatch(first)
    )


def _real(text: str) -> float:
    return float(text.lower().replace(",", ".").replace("d", "e"))


def respell(text: str) -> str:
    """With plain minus signs, spaces and digits, one spelling of each accent, and no invisible characters."""
    return with_plain_spaces(unicodedata.normalize("NFC", text)).translate(_SPELLING | _FULL_WIDTH)


def read_respelled(path: Path) -> str:
    # Digits are the same in every code page, so a wrong one can only garble a label.
    text = respell(read_text(path, warn=False))
    if re.search(r"[\0-\x08\x0e-\x1f]", text):
        raise ValueError("it is damaged, or neither text nor .npy, .npz, .mat, HDF5, .pt or .xlsx")
    return text
