"""xlsx workbooks."""

import io
import sys
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._data.reading import source
from jaxvarma._data.reading.series import read_series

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
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacked"):
        read_series(saved(A=[["x"], [1]]))


def test_without_openpyxl_the_message_says_what_to_install(monkeypatch):
    file = saved(A=[["x"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_series(file)


def written(rows, **options):
    """A workbook from XlsxWriter, which stores 0 as the result of each formula."""
    xlsxwriter = pytest.importorskip("xlsxwriter")
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd", **options}) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            sheet.write_row(i, 0, row)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("write", [written, lambda rows: saved(S=rows)])
@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ([["x"], [1], ["=A2+1"], [5]], 3),
        ([["x"], ["=1+1"], ["=2+2"]], 2),
        ([["x", "y"], [4, "=A2*2"], [2, "=A3*2"], [7, "=A4*2"]], 2),
        ([["date", "x"], [datetime(2020, 1, 1), 4], ["=A2+1", 2], ["=A3+1", 7]], 3),
        ([["date", "x"], ["2020Q1", 4], ["2020Q2", 2], ["2020Q3", 3], ["=A4", "=B4"]], 5),
    ],
)
def test_uncalculated_formulas_are_refused(write, rows, line):
    with pytest.raises(ValueError, match=rf"Line {line}.*no stored result"):
        read_series(write(rows))


def test_uncalculated_formulas_outside_the_series_do_no_harm():
    rows = [["x", "y"], [0, "=A2*2"], [3, "=A3*2"], [1, "=A4*2"]]
    assert_array_equal(read_series(written(rows), columns="x"), [[0], [3], [1]])
    rows = [["year", "x"], [2001, 0], [2002, 3], [2003, 1], ["Total", "=SUM(B2:B4)"]]
    assert_array_equal(read_series(written(rows)), [[0], [3], [1]])


def test_every_cell_of_an_uncalculated_array_is_refused():
    xlsxwriter = pytest.importorskip("xlsxwriter")
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "b"])
        sheet.write_array_formula("A2:B4", "{=D2:E4*2}")
    with pytest.raises(ValueError, match=r"Line 2.*no stored result"):
        read_series(io.BytesIO(file.getvalue()), columns="b")


def test_a_calculated_zero_is_a_value():
    file = io.BytesIO()
    with zipfile.ZipFile(written([["x"], [1], ["=A2-1"], [5]])) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(file, "w") as new:
        for name, part in parts.items():
            new.writestr(name, part.replace(b' fullCalcOnLoad="1"', b""))
    assert_array_equal(read_series(io.BytesIO(file.getvalue())), [[1], [0], [5]])


@pytest.mark.parametrize(("is_1904", "first"), [(False, 43831), (True, 42369)])
def test_day_numbers_count_from_the_workbooks_own_start(is_1904, first):
    rows = [["date", "x"], [first, 4], [first + 1, 2], [first + 2, 7]]
    frame = read_series(written(rows, date_1904=is_1904))
    assert list(frame.index) == list(pd.date_range("2020-01-01", periods=3))


@pytest.mark.parametrize("shown_as", ["yyyy-mm-dd hh:mm", "General"])
def test_hours_built_by_adding_are_even(shown_as):
    book, day = openpyxl.Workbook(), 43831.0
    book.active.append(["date", "x"])
    for row in range(2, 5002):
        book.active.cell(row, 1, day).number_format = shown_as
        book.active.cell(row, 2, row % 7)
        day += 1 / 24
    file = io.BytesIO()
    book.save(file)
    frame = read_series(io.BytesIO(file.getvalue()))
    assert list(frame.index) == list(pd.date_range("2020-01-01", periods=5000, freq="h"))
