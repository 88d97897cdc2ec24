"""Splits text into cells, and tells numbers such as `0.25-1.5e-3i` from words and from mistakes."""

import csv
import enum
import re
from typing import NamedTuple

_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " "})
_REAL = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_PAIR = re.compile(rf"\( *+({_REAL}) *+, *+({_REAL}) *+\)")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) ++([+-]) ++(?=[\d.])")
_STARTS_NUMERIC = re.compile(r"""[-+(\["'\s]*+\.?\d""")
_SPREADSHEET_ERROR = r"#(?:N/?[ABDV]\b|[¡¿]?[^\W\d][\w/.]*+[!?])|Err:\d+"
_GAP = re.compile(rf"{_SPREADSHEET_ERROR}|#{{2,}}|(?i:n/?a|null|none|missing|error)|[-?.]+")
_DATA_BEHIND_HASH = re.compile(rf"(?:{_SPREADSHEET_ERROR})(?:[,;|\s]|$)|#{{2,}}[,;|\t]+[-+(.\d#]")
_DELIMITERS = (";", "\t", "|", ",", None)
_SAMPLED_LINES = 100
_SAMPLED_CHARACTERS = 10_000


class Sort(enum.Enum):
    NUMBER = enum.auto()
    EMPTY = enum.auto()
    WORD = enum.auto()
    MISTAKE = enum.auto()
    """A number that is mistyped, or a mark for one that is missing. It is never a label."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def number(cell: str) -> complex | None:
    if "_" in cell or (" " in cell and re.search(r"[\d.,] +[\d.,]", cell)):
        return None
    text = cell.lower().replace(" ", "").replace(",", ".").replace("+-", "-").strip("()'")
    if text.endswith(("i", "j", "im")):
        text = text.removesuffix("m")[:-1].removesuffix("*") + "j"
    elif cell.startswith("("):  # a spreadsheet's way to write a negative number
        return None
    try:
        return complex(text) if text.strip("+-") != "j" else None
    except ValueError:
        return None


def sort_of(cell: str) -> Sort:
    if not cell:
        return Sort.EMPTY
    if number(cell) is not None:
        return Sort.NUMBER
    return Sort.MISTAKE if _STARTS_NUMERIC.match(cell) or _GAP.fullmatch(cell) else Sort.WORD


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip().rstrip(";")
    if delimiter and '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter that splits a line of numbers and leaves the fewest broken ones."""
    sample = [line[:_SAMPLED_CHARACTERS] for line in lines[-_SAMPLED_LINES:]]

    def merit(delimiter: str | None) -> tuple[bool, int]:
        rows = [[sort_of(cell) for cell in _split(line, delimiter)] for line in sample]
        splits = any(row.count(Sort.NUMBER) > 1 for row in rows)
        return splits, -sum(Sort.MISTAKE in row for row in rows)

    present = [mark for mark in _DELIMITERS if not mark or any(mark in line for line in sample)]
    if "," in present and any(re.match(r" *+[-+\d,]++ ++[-+\d,]++ *+$", line) for line in sample):
        present.remove(None)  # with spaces and commas, either could part the cells
    return max(present, key=merit)


def rows_of(text: str) -> list[Row]:
    """The cells of each line that has any, but for comments."""

    def is_comment(line: str) -> bool:
        return line.startswith(("#", "%")) and not _DATA_BEHIND_HASH.match(line)

    def joined(line: str) -> str:
        line = _PAIR.sub(lambda pair: f"({pair[1]}+{pair[2].lstrip('+')}j)", line)
        return _SPACED_SIGN.sub(r"\1", line)

    lines = {
        place: joined(line)
        for place, line in enumerate(text.translate(_PLAIN).split("\n"), 1)
        if line.strip(' \t,;|"') and not is_comment(line.lstrip())
    }
    delimiter = _delimiter(list(lines.values()))
    rows = (Row(place, _split(line, delimiter)) for place, line in lines.items())
    return [row for row in rows if row.cells]
