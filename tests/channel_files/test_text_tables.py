"""Tables with labels, errors and parts: the right values, or a message with the cause."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jthp import InputError
from jthp.channel_files.formats import open_arrays
from tests.channel_files.test_channel_files import H, opened, read

M, AXES = H[0].round(4), ["user", "antenna"]
CELLS = [[f"{z.real}{z.imag:+}i" for z in row] for row in M]
HEADER = ["a0", "a1", "a2", "a3"]


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def beside(labels, right=False):
    return [
        [*row, label] if right else [label, *row] for label, row in zip(labels, CELLS, strict=True)
    ]


def long_table(order):
    rows = [
        (user, antenna, M[user, antenna].real, M[user, antenna].imag) for user, antenna in order
    ]
    return text([["user", "antenna", "re", "im"], *rows])


PLACES = list(np.ndindex(M.shape))
READ = {
    "pandas": pd.DataFrame(M).to_csv(),
    "pandas with labels": pd.DataFrame(M, ["u0", "u1", "u2"], HEADER).to_csv(),
    "ids under a name": text([["user", *HEADER], *beside([3, 17, 40])]),
    "ids on the right": text([[*HEADER, "UE id"], *beside([3, 17, 40], right=True)], "\t"),
    "labels without a header": text(beside(["ue0", "ue1", "ue2"]), " "),
    "labels below": text([*CELLS, HEADER, ["end of file"]], ";"),
    "a row put out of use": text([["#" + CELLS[0][0], *CELLS[0][1:]], *CELLS]),
    "pairs": text([[f"({z.real},{z.imag})" for z in row] for row in M], " "),
    "columns of parts": text([["re", "im"] * 4, *M.view(float)]),
    "halves of parts": text(
        [[f"{part}_{k}" for part in "IQ" for k in range(4)], *np.hstack([M.real, M.imag])]
    ),
    "one value per row, in any order": long_table(PLACES[::-1]),
    "Octave": "# Created by Octave\n# name: H\n# type: complex matrix\n# rows: 3\n# columns: 4\n"
    + text([[f" ({z.real},{z.imag})" for z in row] for row in M], "")
    + "\n\n# name: site\n# type: string\n# elements: 1\n# length: 3\nlab\n",
}
REFUSED = {
    'line 1, cell 1: "#N/A"': text([["#N/A", *CELLS[0][1:]], *CELLS[1:]]),
    'line 3, cell 1: "#DIV/0!"': text([*CELLS[:2], ["#DIV/0!"] * 4], ";"),
    'line 1, cell 1: "NA"': text([["NA"] * 4, *CELLS]),
    'line 2, cell 1: "####"': text([CELLS[0], ["####", *CELLS[1][1:]]]),
    "column 1 (3, 17, 40, …) looks like numbering": text(beside([3, 17, 40])),
    "column 5 (7, 7, 7, …) looks like numbering": text(beside([7, 7, 7], right=True)),
    "the last row (1, 2, 3, …) looks like numbering": text([*CELLS, [1, 2, 3, 4]]),
    '"Total" is no part of the channel': text(beside(["a", "b", "Total"])),
    "line 3: 2 cells": text([*beside(["a", "b", "c"])[:2], ["c", 0.3]]),
    "cells of their own": text([[f"{z.real} {z.imag:+}i" for z in row] for row in M], " "),
    "3 × 4 combinations once": long_table([*PLACES[:-1], PLACES[0]]),
}


@pytest.mark.parametrize("name", READ)
def test_labels_are_left_out_and_parts_are_joined(name, tmp_path):
    (tmp_path / "h.csv").write_text(READ[name])
    np.testing.assert_allclose(read(tmp_path / "h.csv", axes=AXES)[0], M)


@pytest.mark.parametrize("message", REFUSED)
def test_what_may_be_a_label_or_a_gap_is_refused(message, tmp_path):
    (tmp_path / "h.csv").write_text(REFUSED[message])
    with pytest.raises(InputError) as caught:
        opened(tmp_path / "h.csv", axes=AXES)
    assert message in str(caught.value)


def test_a_column_of_real_numbers_in_a_complex_table_is_pointed_out(tmp_path):
    (tmp_path / "h.csv").write_text(text(beside([12.5, 80.25, 33.0])))
    assert "column 1 (12.5, 80.25, 33.0, …)" in opened(tmp_path / "h.csv", axes=AXES).warnings[0]
    (tmp_path / "h.csv").write_text(text(beside([1, 1, 1])))  # relative to the first antenna
    assert not opened(tmp_path / "h.csv", axes=AXES).warnings


def test_parts_may_be_columns_or_files(tmp_path):
    (tmp_path / "long.csv").write_text(long_table(PLACES))
    columns = {"real": "re", "imag": "im", "shape": [3, 4], "axes": AXES}
    np.testing.assert_allclose(read(tmp_path / "long.csv", **columns)[0], M)
    for wrong in ({"shape": [4, 3]}, {"axes": AXES[::-1]}):
        with pytest.raises(InputError, match="own indices"):
            opened(tmp_path / "long.csv", **columns | wrong)
    (tmp_path / "h_re.csv").write_text(text(M.real))
    (tmp_path / "h_im.csv").write_text(text(M.imag))
    np.testing.assert_allclose(read(tmp_path, real="h_re.csv", imag="h_im.csv", axes=AXES)[0], M)
    np.testing.assert_allclose(read(tmp_path / "h_*.csv", axes=["part", *AXES])[0], M)


PIECES = [
    *"0123456789",
    *',;\t|\n\n\n "#%()+-.eij_',
    "#N/A",
    "user",
    "re",
    "im",
    "nan",
    "1e999",
    "٣",
]


@settings(max_examples=600, deadline=2000)
@given(
    st.sampled_from([*READ.values(), *REFUSED.values(), ""]),
    st.lists(
        st.tuples(
            st.integers(0, 400), st.integers(0, 9), st.sampled_from(PIECES), st.integers(0, 3)
        )
    ),
)
def test_any_text_gives_an_array_or_an_input_error(tmp_path_factory, start, edits):
    for place, removed, piece, power in edits:
        start = start[:place] + piece * 12**power + start[place + removed :]
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_text(start, "utf-8")
    with contextlib.suppress(InputError):
        try:
            sizes = [array.size for array in open_arrays(path, []).values()]
        except InputError as error:
            cause = error.__cause__  # a parser's own error is wrapped, and must be about the text
            assert cause is None or "name:" in start or "csv" in type(cause).__module__
            raise
        assert max(sizes) <= len(start)


def test_a_real_number_in_brackets_is_not_taken_as_positive(tmp_path):
    path = tmp_path / "h.csv"
    path.write_text("0.5,1.25\n(0.75),2.5\n")
    with pytest.raises(InputError, match=r'"\(0.75\)" is not a number'):
        read(path, axes=AXES)
