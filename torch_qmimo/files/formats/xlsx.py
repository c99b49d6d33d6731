"""Excel's .xlsx. Each sheet is an array, read as its CSV would be but with all the digits that it stores."""

import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from openpyxl import load_workbook

from torch_qmimo.files.arrays import Contents
from torch_qmimo.files.formats.cells import parse_number, respell, ungrouped
from torch_qmimo.files.formats.rows import Row, is_comment
from torch_qmimo.files.formats.text import read_table
from torch_qmimo.files.limits import check_text_size
from torch_qmimo.files.stated_units import units_in


def read(path: Path, polar: str | None, setting: str | None) -> Contents:
    with ZipFile(path) as archive:
        check_text_size(sum(x.file_size for x in archive.infolist() if x.filename.endswith(".xml")))
        if b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
            raise ValueError("it is a Strict Open XML spreadsheet; save it as a plain Excel workbook or CSV")
    contents = Contents("Excel")
    with (
        path.open("rb") as file,
        # openpyxl warns of each style and extension that it leaves out.
        warnings.catch_warnings(action="ignore"),
        closing(load_workbook(file, read_only=True, data_only=True)) as computed,
        closing(load_workbook(file, read_only=True)) as typed,
    ):
        for sheet, formulas in zip(computed.worksheets, typed.worksheets, strict=True):
            shown_units: list[str] = []
            rows = list(_rows(sheet, formulas, shown_units if setting else None))
            _add_sheet(contents, sheet.title, rows, shown_units, polar, setting)
    return contents


def _add_sheet(
    contents: Contents, name: str, rows: list[Row], units: list[str], polar: str | None, setting: str | None
) -> None:
    width = max((len(row.cells) for row in rows), default=0)
    rows = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    try:
        table = read_table(rows, polar, setting)
        if 0 < len(units) < table.arrays["table"].size:
            raise ValueError(f"only some of its cells are formatted to show {units[0]!r}; format all alike")
    except ValueError as error:
        if any(parse_number(cell) is not None for row in rows for cell in row.cells):
            contents.unseen.append(name)
        contents.unreadable[name] = f"no usable table ({error})"
        return
    array = table.arrays["table"]
    contents.arrays[name] = replace(
        array, headings=(*array.headings, *set(units)), remarks=(*array.remarks, name)
    )
    contents.notes += [f"{name}: {note}" for note in table.notes]
    contents.warnings += [f"{name}: {warning}" for warning in table.warnings]
    contents.polar |= table.polar


def _rows(sheet: Any, formulas: Any, shown_units: list[str] | None) -> Iterator[Row]:
    """With `shown_units`, numbers are as they show, and it gets the units of formats such as `0 "mW"`."""
    # Some programs declare a size that would cut the sheet short.
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    for line, (cells, typed) in enumerate(zip(sheet.rows, formulas.values, strict=True), 1):
        for cell, formula in zip(cells, typed, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise ValueError(
                    f"the formula in {sheet.title}!{cell.coordinate} has no stored result; "
                    "open the file in a spreadsheet and save it"
                )
        texts = [_text(cell, shown_units) for cell in cells]
        if any(texts):
            comment = is_comment(texts[0])
            yield Row(line, [texts[0].lstrip("#% ") if comment else texts[0], *texts[1:]], comment)


def _text(cell: Any, shown_units: list[str] | None) -> str:
    text = "" if cell.value is None else ungrouped(respell(str(cell.value)).strip())
    if shown_units is not None and isinstance(parse_number(text), float):
        # A cell that shows 60% stores 0.6, unless the sign is only text in its format.
        if "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
            if isinstance(cell.value, str):
                raise ValueError(
                    f"{cell.coordinate} is formatted as a percentage, but holds the text {text!r}"
                )
            shown_units.append("%")
            return format(Decimal(text).scaleb(2), "f")
        if shown := " ".join(dict.fromkeys(filter(units_in, _shown_text(cell.number_format)))):
            shown_units.append(shown)
    return text


def _shown_text(number_format: str) -> list[str]:
    """It stands in quotation marks, or has a backslash before each letter."""
    found = re.findall(r'"(.+?)"|((?:\\.)+)', number_format)
    return [quoted or escaped[1::2] for quoted, escaped in found]
