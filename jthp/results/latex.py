"""A metric's printed table as a LaTeX `tabular`, which needs no package."""

import re
import sys
from collections.abc import Mapping
from typing import IO

import xarray as xr

from jthp.results.layout import ebn0_bits, stored_scenario, unfair_schemes
from jthp.results.plots.labels import Labels
from jthp.results.table import table
from jthp.scenario import plot as settings

_LETTERS = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # at the start of a row, these two would belong to the `\\` before
    "*": "{*}",
    "°": r"$^\circ$",
    "×": r"$\times$",
    "²": "$^2$",
    "ₑ": "$_e$",
    "ᵣ": "$_r$",
    "‖": r"$\|$",
    "−": "$-$",
}
_LETTERS["µ"] = r"$\mu$"  # the micro sign
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_LETTERS |= {chr(ord("α") + k): f"$\\{name}$" for k, name in enumerate(_GREEK.split())}
_LETTERS |= {"π": r"$\pi$", "ρ": r"$\rho$", "σ": r"$\sigma$", "τ": r"$\tau$", "φ": r"$\phi$"}
_MARKS = {
    "?": (r"\dagger", "The value rests on few draws, and needs more trials."),
    "!": (r"\ddagger", "Rounding may have spoilt the value."),
    "*": (r"\ast", "No fair comparison."),
}


def _text(text: str) -> str:
    return "".join(_LETTERS.get(letter, letter) for letter in text)


def _label(label: str) -> str:
    r"""A figure's label, in which `$…$` is mathematics and `\$` a dollar sign."""
    parts = re.split(r"((?<!\\)\$.+?\$)", label)
    return "".join(p if k % 2 else _text(p.replace(r"\$", "$")) for k, p in enumerate(parts))


def _cell(cell: str) -> str:
    number = cell.rstrip("".join(_MARKS))
    marks = "".join(_MARKS[mark][0] for mark in cell[len(number) :])
    marks = marks and f"$^{{{marks}}}$"
    if not re.search(r"\d", number):
        return ("--" if number == "-" else number.replace("-", " ")) + marks
    number = re.sub(r"×(\S+)", r"\\;(\\times \1)", number)
    number = re.sub(r"e([+-]\d+)", lambda found: rf"\times10^{{{int(found[1])}}}", number)
    for plain, typeset in {",": "{,}", "±": r"\pm ", "%": r"\,\%"}.items():
        number = number.replace(plain, typeset)
    return f"${number}${marks}"


def write_table(
    file: IO[bytes], results: xr.Dataset, name: str, names: Mapping[str, str] | None
) -> None:
    """One column per scheme. Comments above it give the title, and explain its marks."""
    title, columns, axes = table(results, name, sys.maxsize)
    options = settings.checked(stored_scenario(results).get("plot", {}), {"names": names or {}}, ())
    labels = Labels(options.names, ebn0_bits(results))
    typeset = [
        [labels.title(axis), *(labels.value(axis, value, alone=True) for value in column[1:])]
        for axis, column in zip(axes, columns, strict=False)
    ]
    typeset = [[re.sub(r"^-(?=\d)", "$-$", _label(text)) for text in column] for column in typeset]
    values = columns[len(axes) :]
    typeset += [[_label(labels.value("scheme", c[0])), *map(_cell, c[1:])] for c in values]
    heading, *rows = (" & ".join(row) + r" \\" for row in zip(*typeset, strict=True))
    cells = "".join(cell for column in values for cell in column[1:])
    comments = [title, *(": ".join(meaning) for mark, meaning in _MARKS.items() if mark in cells)]
    comments += [f"{label}: {why}" for label, why in unfair_schemes(results, [name]).items()]
    lines = [
        *(f"% {' '.join(comment.split())}" for comment in comments),
        rf"\begin{{tabular}}{{{'r' * len(typeset)}}}",
        r"\hline",
        heading,
        r"\hline",
        *rows,
        r"\hline",
        r"\end{tabular}",
    ]
    file.write("".join(f"{line}\n" for line in lines).encode())
