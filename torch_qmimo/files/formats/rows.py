"""Finds a text file's delimiter, and cuts its lines into cells."""

import csv
import re
from itertools import pairwise
from typing import NamedTuple

from torch_qmimo.files.formats.cells import may_be_one_number, parse_number, ungrouped
from torch_qmimo.files.stated_units import units_in

# From the mark that is least likely to be inside a number or a label to the most likely.
_DELIMITERS = "\t;|, "
_SAMPLED_CHARACTERS = 2000
_PLAIN_NUMBERS = "use no thousands separator, or put semicolons between the cells"
_WORD_OR_TIME = re.compile(r"[^\W\d]|#|\d+:\d|\d+[-/]\d+[-/]\d")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def split_rows(text: str, one_column: bool = False) -> list[Row]:
    """Every line that is not blank. With `one_column`, lines like `1,5` may be one number each."""
    lines = [(n, line) for n, line in enumerate(re.split(r"\r*\n|\r", text), 1) if line.strip()]
    data = [line for _, line in lines if not is_comment(line)]
    sample = data[:20] + data[20 :: len(data) // 20 + 1]
    delimiter = _find_delimiter([line[:_SAMPLED_CHARACTERS] for line in sample])
    if one_column and _is_column_of_decimals([line.strip() for _, line in lines]):
        delimiter = ";"
    rows = []
    for number, line in lines:
        comment = is_comment(line)
        cells = _split(line.lstrip(" #%") if comment and line.lstrip()[1:2] != delimiter else line, delimiter)
        if comment and delimiter == " " and cells[0] in ("#", "%"):
            del cells[0]
        if delimiter == " " and not comment:
            _check_spacing(number, cells)
        if not comment and any(parse_number(cell) is not None for cell in cells):
            _check_uncut(number, line, delimiter)
        # That is how an empty cell is written in a table of one column.
        if any(cells) or line == '""':
            rows.append(Row(number, cells, comment))
    if one_column and delimiter == "," and '"' not in text:
        _check_surplus_commas(rows)
    if one_column and delimiter in ", " and '"' not in text:
        _check_thousands(rows, delimiter)
    return rows


def _find_delimiter(lines: list[str]) -> str:
    """The mark that makes the most of the lines numbers, unless it does so by cutting labels apart."""
    marks = [mark for mark in _DELIMITERS if mark == " " or any(mark in line for line in lines)]
    greediest = max(marks, key=lambda mark: sum(_digits_in_numbers(line, mark) for line in lines))
    for mark in marks[: marks.index(greediest)]:
        table = [line for line in lines if _numbers(line, mark) and _splits_cleanly(line, mark)]
        spoiled = [line for line in lines if _numbers(line, greediest) and not _splits_cleanly(line, mark)]
        if len(table) > len(spoiled):
            return _comma_or_space(lines, table) if (mark, greediest) == (",", " ") else mark
    return greediest


def _is_column_of_decimals(lines: list[str]) -> bool:
    """`1,5` above `2,5` is 1.5 and 2.5, unless a header names two columns."""
    numbers = [line for line in lines if parse_number(line) is not None]
    pairs = [line.split(",") for line in numbers if re.fullmatch(r"[+-]?\d+,\d+", line)]
    if not pairs or any(re.fullmatch(r"\d+,.*", line) for line in {*lines} - {*numbers}):
        return False
    above = lines[: lines.index(numbers[0])]
    if len(numbers) == 1 or (above and "," in above[-1]):
        return False
    headed = bool(above) and not is_comment(above[-1])
    if (
        not headed
        and len(pairs) == len(numbers)
        and all(int(b[0]) == int(a[0]) + 1 for a, b in pairwise(pairs))
    ):
        raise ValueError(
            f"{numbers[0]!r} may be one number, or an index and a value; add a header that names each column"
        )
    return True


def _check_surplus_commas(rows: list[Row]) -> None:
    """`1,2,5` below `user,rate` is 2.5 that was cut in two."""
    for header, row in pairwise(rows):
        named = len(header.cells) > 1 and all(x and parse_number(x) is None for x in header.cells)
        if (
            named
            and len(row.cells) == len(header.cells) + 1
            and len(rows[-1].cells) <= 3
            and row.cells[-1].partition(" ")[0].isdigit()
        ):
            raise ValueError(
                f"line {row.line} has more cells than the header; decimal commas need semicolons"
            )


def _comma_or_space(lines: list[str], table: list[str]) -> str:
    """`Ant 1,4` is the label `Ant 1` and 4, or the label `Ant` and 1.4."""
    numbers = [cell for line in table for cell in _numbers(line, " ")]
    decimals = [cell for cell in numbers if re.search(r"\d,\d", cell) and "." not in cell]
    if len(decimals) < sum("," in cell for line in table for cell in _split(line, " ")):
        return ","
    above = lines[: lines.index(table[0])]
    named = [mark for mark in ", " if above and len(_split(above[-1], mark)) == len(_split(table[0], mark))]
    if len(named) == 1:
        return named[0]
    first, *rest = table[0].split()
    if parse_number(first) is not None and units_in(" ".join(rest)):
        raise ValueError(
            f"the comma in {table[0].strip()[:40]!r} may mark decimals or thousands, or follow an index; "
            "use a decimal point and no thousands separator, and put any unit in a header"
        )
    # Labels tell rows apart, which a word that is the same on every row does not.
    first_words = {tuple(_labels(line, " ")) for line in table}
    whole_labels = {tuple(_labels(line, ",")) for line in table}
    if len(first_words) == 1 and (named or 1 < len(whole_labels) == len(table)):
        return ","
    raise ValueError(
        f"in the line {table[0].strip()[:40]!r}, the comma may end a label or mark decimals; "
        "add a header line, or separate the cells with semicolons"
    )


def is_comment(line: str) -> bool:
    # "#N/A" and "#DIV/0!" are a spreadsheet's errors, and "#12" is a label.
    return bool(re.match(r"\s*(%|#(?!N/?[A-Z]\b|[^\sa-z,;]+[!?]|#{2,}[,;\t]\S|\d))", line))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=[\d.]) ([+-]) (?=[\d.])", r"\1", " ".join(line.split()))
        line = re.sub(r"(?<=[^\W\d]) (?=[(\[][^\W\d][^\s+]*[)\]])", "", line)  # a name and its unit
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    # Unless something else bounds the cell, the spaces and commas in it may be the delimiters.
    bounded = delimiter not in ", " and sum(map(bool, cells)) > 1
    if bounded or '"' in line:
        return [ungrouped(cell) if bounded or f'"{cell}"' in line else cell for cell in cells]
    return cells


def _numbers(line: str, delimiter: str) -> list[str]:
    return [cell for cell in _split(line, delimiter) if parse_number(cell) is not None]


def _labels(line: str, delimiter: str) -> list[str]:
    return [cell for cell in _split(line, delimiter) if cell and parse_number(cell) is None]


def _digits_in_numbers(line: str, delimiter: str) -> int:
    return sum(map(str.isalnum, "".join(_numbers(line, delimiter))))


def _splits_cleanly(line: str, delimiter: str) -> bool:
    """Whether the line has several cells, and none of them is values that were left joined."""
    return len(_split(line, delimiter)) > 1 and all(_is_name(label) for label in _labels(line, delimiter))


def _is_name(label: str) -> bool:
    """Words, which may have whole numbers among them: `Ant 1`, `row 2 seat 14`."""
    words = re.split(r"[\s,]+", label)
    others = [word for word in words if not word.isdigit()]
    has_text = any(_WORD_OR_TIME.match(word) for word in others)
    return has_text and all(parse_number(word) is None for word in others)


def _check_uncut(number: int, line: str, delimiter: str) -> None:
    """`North;1 400` is no label, but a label and the start of a value."""
    marks = "".join(mark for mark in _DELIMITERS[: _DELIMITERS.index(delimiter)] if mark in line)
    for cell in _labels(line, delimiter) if marks else ():
        if re.search(rf"[{marks}] *[+-]?\d[^)\]]*$", cell) and f'"{cell}"' not in line:
            raise ValueError(
                f"line {number}: {cell[:40]!r} is neither a label nor a number; {_PLAIN_NUMBERS}"
            )


def _check_thousands(rows: list[Row], delimiter: str) -> None:
    """Below a header that has a name too few, `1 400` is not an index and a value."""
    for header, row in pairwise(rows):
        named = not header.is_comment and all(parse_number(cell) is None for cell in header.cells)
        if named and len(row.cells) > len(header.cells):
            for joined in map(delimiter.join, pairwise(row.cells)):
                if any(ungrouped(x) != x for x in (joined, *joined.split()[-1:])):
                    raise ValueError(
                        f"line {row.line}: {joined!r} may be one number or two; {_PLAIN_NUMBERS}"
                    )


def _check_spacing(line: int, cells: list[str]) -> None:
    for before, cell in pairwise(cells):
        if may_be_one_number(before, cell):
            raise ValueError(
                f"line {line}: '{before} {cell}' may be one number or two; separate values with commas"
            )
