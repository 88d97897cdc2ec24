"""A table of numbers as MATLAB, NumPy, pandas and spreadsheets write it, without its labels.

A label is left out only where the text shows that it is one. Numbers that may be labels are
refused, or read with a warning.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jthp.channel_files.cells import Row, Sort, number, rows_of, sort_of
from jthp.channel_files.parts import imaginary_twin
from jthp.channel_files.stored import Stored
from jthp.errors import InputError, printable

_INDEX_NAME = re.compile(
    r"(?i)(?:(user|ue|antenna|ant|rx|tx|draw|snapshot|subcarrier|time|slot|row|col|column)[ _.-]?)?"
    r"(?:id|idx|index|no\.?|nr\.?|number|#)?|unnamed: 0"
)
_AXES = {"ue": "user", "ant": "antenna", "tx": "antenna"} | {
    name: name for name in ("user", "antenna", "draw", "subcarrier")
}
_SUMMARY = re.compile(r"(?i)totals?|sum|mean|average|avg|median|min|max|std")
_WHOLE = re.compile(r"[-+]?\d+")


@dataclass
class _Table:
    path: Path
    rows: list[Row]
    header: list[str] | None
    columns: list[int]
    """The columns that are still taken to hold the channel."""
    labels: list[int] = field(default_factory=list)

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def refusal(self, row: Row, text: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}{text}")


def _has_number(row: Row) -> bool:
    return any(sort_of(cell) is Sort.NUMBER for cell in row.cells)


def _is_remark(row: Row, width: int) -> bool:
    """Whether a row is a title, header or footnote, and not a row of numbers with typing errors."""
    sorts = Counter(map(sort_of, row.cells))
    if len(row.cells) == width:
        alike = len(set(row.cells)) == 1 < width
        return not (sorts[Sort.NUMBER] or sorts[Sort.MISTAKE] or alike)
    is_complex = any((value := number(cell)) and value.imag for cell in row.cells)
    worded = sort_of(next(filter(None, row.cells))) is Sort.WORD
    return worded and not is_complex and sorts[Sort.NUMBER] <= len(row.cells) / 2


def _is_numbered_header(row: Row, below: list[Row]) -> bool:
    """Whether a row is pandas' header: whole numbers after a corner that is empty or an index."""
    corner, *names = row.cells
    counts = all(map(_WHOLE.fullmatch, names)) and len(set(names)) == len(names) > 0
    return bool(below and counts and _INDEX_NAME.fullmatch(corner)) and below[0].cells[0] != corner


def _framed(path: Path, rows: list[Row]) -> _Table:
    """Cut the rows of numbers out of the text around them. The row just above may be the header."""
    widths = Counter(len(row.cells) for row in filter(_has_number, rows))
    width = max(widths, key=lambda count: count * widths[count], default=0)
    first = next((k for k, row in enumerate(rows) if not _is_remark(row, width)), len(rows))
    if not widths or first == len(rows):
        raise InputError(f"{path} holds no rows of numbers; write cells like 0.25-1.5e-3i")
    last = next(k for k in range(len(rows), 0, -1) if not _is_remark(rows[k - 1], width))
    if sort_of(rows[last - 1].cells[0]) is Sort.WORD:  # so a row below may be one that was cut off
        last += sum(1 for _ in itertools.takewhile(_has_number, rows[last:]))
    first += _is_numbered_header(rows[first], rows[first + 1 : last])
    width = len(rows[first].cells)
    header = rows[first - 1].cells if first and len(rows[first - 1].cells) == width else None
    if len(rows) - (last - first) > max(4, (last - first) * width):
        raise InputError(f"{path} holds more lines of words than numbers; save the channel alone")
    table = _Table(path, rows[first:last], header, list(range(width)))
    for row in table.rows:
        if len(row.cells) != width:
            raise table.refusal(
                row,
                f": {len(row.cells)} cells, but line {rows[first].line} has {width}; make the "
                "rows equal, and remove anything that is not the channel",
            )
    return table


def _indices(table: _Table, index: int) -> np.ndarray | None:
    """A column's numbers if all are whole, however they are written."""
    values = np.array([number(cell) for cell in table.column(index)], complex)
    is_whole = np.isfinite(values).all() and np.all(values == values.real.round())
    return values.real if is_whole else None


def _is_label(table: _Table, index: int) -> bool:
    cells = table.column(index)
    if all(sort_of(cell) in (Sort.WORD, Sort.EMPTY) for cell in cells):
        for row, cell in zip(table.rows, cells, strict=True):
            if _SUMMARY.fullmatch(cell):
                raise table.refusal(row, f': "{cell}" is no part of the channel; delete that row')
        return len(cells) > 1 or table.header is not None or not cells[0]
    named = table.header is not None and _INDEX_NAME.fullmatch(table.header[index])
    return bool(named) and _indices(table, index) is not None


def _values(table: _Table) -> np.ndarray:
    for end in (0, -1):
        while len(table.columns) > 1 and _is_label(table, table.columns[end]):
            table.labels.append(table.columns.pop(end))
    values = np.empty((len(table.rows), len(table.columns)), complex)
    for row, target in zip(table.rows, values, strict=True):
        numbers = [number(row.cells[index]) for index in table.columns]
        if None in numbers:
            index = table.columns[numbers.index(None)]
            raise table.refusal(
                row,
                f', cell {index + 1}: "{printable(row.cells[index], 40)}" is not a number; write '
                "it like 0.25-1.5e-3i (decimal commas need ; between cells)",
            )
        target[:] = numbers
    for index in table.columns:
        if table.header and _SUMMARY.fullmatch(name := table.header[index]):
            raise InputError(
                f'{table.path}: the column "{name}" is no part of the channel; delete it'
            )
    marks = {
        mark for row in table.rows for mark in ",." for k in table.columns if mark in row.cells[k]
    }
    if len(marks) > 1:
        raise InputError(f"{table.path} has both decimal points and commas in its numbers; use one")
    return values


def _doubts(table: _Table, values: np.ndarray) -> Iterator[str]:
    """Warn of rows and columns that may be labels, and refuse those that clearly are numbering.

    Real and imaginary parts in cells of their own are refused too.
    """
    cells = np.array([[row.cells[index] for index in table.columns] for row in table.rows], object)
    whole = np.frompyfunc(lambda cell: bool(_WHOLE.fullmatch(cell)), 1, 1)(cells).astype(bool)
    real = np.frompyfunc(lambda cell: not set(cell) & set("ijIJ"), 1, 1)(cells).astype(bool)
    alternate = real[:, ::2].all() and not real[:, 1::2].any() and not values[:, 1::2].real.any()
    if alternate and len(table.columns) % 2 == 0 and values.size > 2:
        raise InputError(
            f"{table.path}: real and imaginary parts stand in cells of their own; "
            "join them, like 0.25-1.5e-3i"
        )
    lines: dict[str, tuple] = {"the first row": np.s_[0, :], "the last row": np.s_[-1, :]}
    lines |= {f"column {index + 1}": np.s_[:, k] for k, index in enumerate(table.columns)}
    fractions = np.isfinite(values).all() and np.any(values != values.real.round())
    for name, line in lines.items():
        own = values[line].real
        distinct = set(values[line].real)
        if not real[line].all() or len(own) < 2 or distinct in ({0}, {1}):
            continue
        shown = f"{table.path}: {name} ({printable(', '.join(cells[line][:3]), 60)}, …)"
        counts = np.all(np.diff(own) == 1) and (len(own) > 2 or 0 in line)
        ids = len(own) > 2 and len(distinct) in (1, len(own)) and own.min() >= 0
        if fractions and whole[line].all() and (counts or ids):
            raise InputError(
                f"{shown} looks like numbering; delete it, or if it is part of the channel "
                f"write {cells[line][0]}.0"
            )
        if counts or values.imag.any() or (fractions and whole[line].all()):
            yield f"{shown} is read as part of the channel. If it holds labels, delete it."


def _by_index(table: _Table, values: np.ndarray) -> Stored:
    """One value per row, arranged by the columns of indices if those fill a grid."""
    columns = {k: _indices(table, k) for k in sorted(table.labels)}
    found = {k: np.unique(v, return_inverse=True) for k, v in columns.items() if v is not None}
    if len(found) > 1:  # a running number beside the true indices is no axis
        found = {k: each for k, each in found.items() if len(each[0]) < len(values)}
    shape = tuple(len(distinct) for distinct, _ in found.values())
    if len(shape) < 2 or table.header is None:
        return Stored.of(values)
    places = np.stack([place for _, place in found.values()])
    if np.prod(shape, dtype=float) != len(values) or len(np.unique(places, axis=1).T) < len(values):
        raise InputError(
            f"{table.path}: the columns {', '.join(table.header[k] for k in found)} do not give "
            f"each of their {' × '.join(map(str, shape))} combinations once; add or remove rows"
        )
    grid = np.empty(shape, values.dtype)
    grid[tuple(places)] = values
    stems = (_INDEX_NAME.fullmatch(table.header[k]) for k in found)
    return replace(
        Stored.of(grid), axes=tuple(_AXES.get(((s and s[1]) or "").lower()) for s in stems)
    )


def _named_forms(table: _Table, values: np.ndarray) -> tuple[Stored | None, dict[str, Stored]]:
    """The table as complex values if its header names their parts, and each column by its name."""
    if table.header is None:
        return None, {}
    names = [table.header[index] for index in table.columns]
    if len(names) == 1:
        return _by_index(table, values[:, 0]) if table.labels[1:] else None, {}
    paired = None
    half = len(names) // 2
    for re_, im in (
        (np.s_[::2], np.s_[1::2]),
        (np.s_[:half], np.s_[half:]),
        (np.s_[1::2], np.s_[::2]),
    ):
        twins = zip(names[re_], names[im], strict=False)
        if len(names) % 2 == 0 and all(imaginary_twin(a, [b]) for a, b in twins):
            with np.errstate(invalid="ignore"):  # an infinite part is refused later
                joined = values[:, re_] + 1j * values[:, im]
            paired = _by_index(table, joined[:, 0]) if half == 1 else Stored.of(joined)
            break
    parts = [k for k, name in enumerate(names) if imaginary_twin(name, names)]
    parts += [names.index(imaginary_twin(names[k], names) or "") for k in parts]
    if len(parts) != 2:
        return paired, {}
    return paired, {
        names[k]: replace(_by_index(table, values[:, k]), listed=not paired) for k in parts
    }


def _commented_header(text: str, table: _Table) -> list[str] | None:
    """The comment just above the numbers, if it names the columns of an index table."""
    above = text.split("\n", table.rows[0].line - 1)[:-1]
    if not above or not above[-1].startswith(("#", "%")):
        return None
    line = above[-1].lstrip("#% ").strip()
    names = [
        name.strip(' "')
        for name in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else " +", line)
    ]
    indices = sum(bool(name and _INDEX_NAME.fullmatch(name)) for name in names)
    return names if 1 < indices < len(names) == len(table.columns) else None


def open_table(path: Path, text: str) -> dict[str, Stored]:
    table = _framed(path, rows_of(text))
    table.header = table.header or _commented_header(text, table)
    values = _values(table)
    warnings = tuple(_doubts(table, values))
    values = values if values.imag.any() else values.real
    left_out = ", ".join(str(index + 1) for index in sorted(table.labels))
    left_out = " and ".join(left_out.rsplit(", ", 1))
    notes = (f"The labels in column {left_out} of {path.name} were left out.",) * bool(left_out)
    suffix = table.rows[0].cells[table.columns[-1]].endswith("i")
    paired, columns = _named_forms(table, values)
    whole = replace(Stored.of(values), notes=notes, warnings=warnings[:3], from_matlab=suffix)
    return {"": replace(whole, assembled=paired), **columns}
