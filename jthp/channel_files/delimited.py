"""Tables of numbers such as `0.25-1.5e-3i`, as MATLAB, NumPy and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from jthp import limits
from jthp.channel_files.stored import Stored
from jthp.errors import InputError, printable
from jthp.text_files import read_text

_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " "})
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.])")
_STARTS_NUMERIC = re.compile(r"""[-+("'\s,;]*\.?\d""")
_Row = tuple[int, list[str]]


def _number(cell: str) -> complex | None:
    text = cell.lower().replace(" ", "").replace(",", ".").replace("+-", "-").strip("()'")
    if re.search(r"_|\d +\d", cell) or not re.search(r"\d|nan|inf", text):
        return None
    try:
        return complex(re.sub(r"\*?(i|im|j)$", "j", text))
    except ValueError:
        return None


def _rows(text: str) -> list[_Row]:
    """The cells of each line that has any. Lines that start like a number show the delimiter."""
    lines = [
        (number, _SPACED_SIGN.sub(r"\1", line))
        for number, line in enumerate(text.translate(_PLAIN).split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip().startswith(("#", "%"))
    ]
    numeric = "\n".join(
        line.strip().rstrip(";") for _, line in lines if _STARTS_NUMERIC.match(line)
    )
    delimiter = next((mark for mark in ";\t|," if mark in numeric), None)
    rows = []
    for number, line in lines:
        line = line.rstrip().rstrip(";")
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _is_title(cells: list[str], width: int) -> bool:
    """Words above the table. A row of numbers with one typing error is not that."""
    numbers = sum(_number(cell) is not None for cell in cells)
    if len(cells) == width:
        return numbers == 0 and not any(_STARTS_NUMERIC.match(cell) for cell in cells)
    return numbers <= len(cells) / 2 and _number(cells[0]) is None


def _is_numbering(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(first + k) for k in range(len(cells))] for first in (0, 1)
    )


def open_text(path: Path) -> dict[str, Stored]:
    text = read_text(path, limits.TEXT_BYTES, lenient=True)
    if "\0" in text:
        raise InputError(f"{path} is not a .npy, .npz, .mat, HDF5 or text file; save it as one")
    rows = _rows(text)
    width = len(rows[-1][1]) if rows else 0
    rows = rows[
        next((k for k, row in enumerate(rows) if not _is_title(row[1], width)), len(rows)) :
    ]
    if not rows:
        raise InputError(f"{path} holds no rows of numbers; write cells like 0.25-1.5e-3i")
    table = np.empty((len(rows), len(rows[0][1])), complex)
    for values, (line, cells) in zip(table, rows, strict=True):
        if len(cells) != len(values):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but line {rows[0][0]} has "
                f"{len(values)}; make the rows equal, and remove anything that is not the channel"
            )
        for column, cell in enumerate(cells):
            if (number := _number(cell)) is None:
                raise InputError(
                    f'{path}, line {line}, cell {column + 1}: "{printable(cell, 40)}" is not a '
                    "number; write it like 0.25-1.5e-3i (decimal commas need ; between cells)"
                )
            values[column] = number
    _refuse_ambiguity(path, rows, table)
    return {"": Stored.of(table if table.imag.any() else table.real)}


def _refuse_ambiguity(path: Path, rows: list[_Row], table: np.ndarray) -> None:
    cells = [cell for _, row in rows for cell in row]
    if any("," in cell for cell in cells) and any("." in cell for cell in cells):
        raise InputError(f"{path} has both decimal points and commas in its numbers; use one")
    if np.any(table != table.real.round()):
        for what, edge in (("row", rows[0][1]), ("column", [row[0] for _, row in rows])):
            if _is_numbering(edge):
                raise InputError(
                    f"{path}: the first {what} ({', '.join(edge[:3])}, …) looks like numbering; "
                    f"delete it, or if it is part of the channel write {edge[0]}.0"
                )
