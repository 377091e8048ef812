"""xlsx workbooks."""

import io
import sys
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._data.reading import read_series, workbook

openpyxl = pytest.importorskip("openpyxl")


def saved(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_a_sheet_with_margins():
    rows = [
        ["Report"],
        [],
        [None, "date", "a", "b"],
        [None, datetime(2020, 3, 1), 1.234, "2,5"],
        [None, datetime(2020, 2, 1), 987, "#N/A"],
        [None, datetime(2020, 1, 1), 2.345],
        [],
        ["Source: survey"],
    ]
    frame = read_series(saved(Cover=[["Read me"]], Data=rows))
    assert_array_equal(frame, [[2.345, np.nan], [987, np.nan], [1.234, 2.5]])
    assert list(frame.index.month) == [1, 2, 3]
    assert 'left out "Cover"' in " ".join(frame.attrs["notes"])


def test_stored_numbers_ignore_the_decimal_mark():
    frame = read_series(saved(S=[["x"], [1.234], [], ["1.234"]]), decimal=",")
    assert_array_equal(frame["x"], [1.234, np.nan, 1234])


@pytest.mark.parametrize("sheet", ["B", 2, "2"])
def test_choosing_a_sheet(sheet):
    assert_array_equal(read_series(saved(A=[["x"], [1]], B=[["x"], [7]]), sheet=sheet), [[7]])


def test_mistakes():
    with pytest.raises(ValueError, match=r'no sheet "B".*"A"'):
        read_series(saved(A=[["x"], [1]]), sheet="B")
    with pytest.raises(ValueError, match=r"Line 3.*no stored result"):
        read_series(saved(A=[["x"], [1], ["=A2+1"], [5]]))
    with pytest.raises(ValueError, match="damaged"):
        read_series(io.BytesIO(saved(A=[["x"], [1]]).getvalue()[:500]))


def test_limit_on_the_unpacked_size(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacked"):
        read_series(saved(A=[["x"], [1]]))


def test_without_openpyxl_the_message_says_what_to_install(monkeypatch):
    file = saved(A=[["x"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_series(file)
