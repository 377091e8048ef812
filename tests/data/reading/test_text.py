"""Encodings, delimiters, numbers and the rows around the data."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._data.reading import source
from jaxvarma._data.reading.series import read_series, read_series_quietly

nan = np.nan
CLEAN = "größe,rate\n1234.5,0.25\n-2.25,\n1500,3.125\n"
VALUES = [[1234.5, 0.25], [-2.25, nan], [1500, 3.125]]


def read(content, **settings):
    data = content.encode() if isinstance(content, str) else content
    return read_series_quietly(io.BytesIO(data), **settings)


def notes(frame):
    return " ".join(frame.attrs["notes"])


SAVED = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "cp1252": CLEAN.encode("cp1252"),
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", ",\n"]},
    **{repr(mark): CLEAN.replace(",", mark) for mark in [";", "\t", "|", " , "]},
    "decimal commas": "größe;rate\n1.234,5;0,25\n-2,25;\n1.500;3,125\n",
    "quoted commas": 'größe,rate\n"1234,5","0,25"\n"-2,25",\n1500,"3,125"\n',
    "thousands": 'größe,rate\n"1,234.5",0.25\n(2.25),NA\n"1,500",3.125\n',
    "spaced thousands": "größe;rate\n1\u00a0234,5;0,25\n\u22122,25;.\n1 500;3,125\n",
    "units": "größe,rate\n$1234.5,0.25%\n-$2.25,#N/A\n$1500,3.125%\n",
    "aligned": "  größe   rate\n 1234.5   0.25\n  -2.25      .\n 1.5D+3  3.125\n",
    "runs of tabs": "größe\t\trate\n1234.5\t0.25\n-2.25\t\tNA\n1500\t\t3.125\n",
    "numpy": "# größe rate\n1234.5 0.25\n-2.25 nan\n1500 3.125\n",
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "titles": "Report, 2020\nBase year:,2015\n\n" + CLEAN,
    "notes": CLEAN + "\nSource: survey, 2020\n1) provisional figures only\n",
    "total": CLEAN + "Total,3.375\n",
    "units row": CLEAN.replace("rate\n", "rate\n(cm),%\n"),
    "pandas": ",größe,rate\n0,1234.5,0.25\n1,-2.25,\n2,1500,3.125\n",
    "R": '"größe" "rate"\n"1" 1234.5 0.25\n"2" -2.25 NA\n"3" 1500 3.125\n',
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_clean_result(name):
    frame = read(SAVED[name])
    assert list(frame.columns) == ["größe", "rate"]
    assert (frame.dtypes == "float64").all()
    assert_array_equal(frame, VALUES)


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("x\n1.5\n\n2.5\n\n\n", {}, [1.5, nan, 2.5]),
        ('x\n""\n87\n""\n', {}, [nan, 87, nan]),
        ("x\n\n4\n\n2\n\n7\n\n1\n", {}, [4, 2, 7, 1]),
        ("x\n1,5\n2\n-3,25\n", {}, [1.5, 2, -3.25]),
        ("1,5\n7,25\n", {"decimal": ","}, [1.5, 7.25]),
        ("x\n1,234.5\n987\n", {}, [1234.5, 987]),
        ("x\n1 234\n987\n2 345\n", {}, [1234, 987, 2345]),
        ("x\n1.234\n2.345\n", {}, [1.234, 2.345]),
        ("x\n1.234\n987\n", {"decimal": ","}, [1234, 987]),
        ("Report for 2020\nreal gdp\n1.5\n2.5\nSource: survey\n", {}, [1.5, 2.5]),
        ("x\n-999.0\n-\n3\n", {"missing": [-999, "-"]}, [nan, nan, 3]),
        ("NA\n1.5\n2.5\n", {}, [nan, 1.5, 2.5]),
        ("2020\n1.5\n2.5\n", {"header": True}, [1.5, 2.5]),
        ("7\n8\nx\n1.5\n", {"skip_rows": 2}, [1.5]),
    ],
)
def test_one_column(text, settings, expected):
    assert_array_equal(read(text, **settings), np.array(expected)[:, None])


@pytest.mark.parametrize(
    ("content", "settings", "parts"),
    [
        ("Title\n\na,b\n1,2\n3,oops\n5,6\n", {}, ["Line 5", '"oops"', "(--missing oops)"]),
        ("a,b\noops,2\n3,4\n5,6\n", {}, ["Line 2", '"oops"']),
        ("a,b\n1,2\n3,4\noops,6\n", {}, ["Line 4", '"oops"']),
        ("x\n1\n5\noops\n", {}, ["Line 4", '"oops"']),
        ("x\noops\n1\n5\n", {}, ["Line 2", "skip_rows=1 (--skip-rows 1)"]),
        ("real gdp\n#DIV/0!\n1\n5\n", {}, ["Line 2", "#DIV/0!"]),
        ("x\n1\nabout 3\n5\n2\n", {}, ["Line 3", '"about 3"']),
        ("x\n1\n1e999\n", {}, ["Line 3", "finite"]),
        ("x\n1\n12²\n4\n", {}, ["Line 3"]),
        ("a;b\n1.234;5\n2.345;6\n", {}, ["Line 2", 'decimal="," (--decimal ,)']),
        ('a,b\n"1,234",5\n"2,345",6\n', {}, ["1234 or 1.234"]),
        ("a;b\n1.5;5\n2,5;6\n", {}, ["Line 3", "line 2"]),
        ("a;b\n1,5;5\n", {"decimal": "."}, ["Line 2", "(--decimal ,)"]),
        ("a\n5%\n0.06\n", {}, ["Line 3", "%"]),
        ("a\n$5\n€6\n", {}, ["Line 3", "one unit"]),
        ("1,5\n7,25\n", {}, ["Line 1", "one number or two"]),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, ["Line 2", "4 cells"]),
        ("date,x\n2020-01-01,1,5\n2020-01-02,2,5\n", {}, ["Line 2", "3 cells"]),
        ("Total sales\n1 234\n12 345\n", {}, ["Line 2", "(--delimiter space)"]),
        ("a\tb\n87\t5\n1.234\t6\n", {}, ["Line 3", "1.234 or 1234"]),
        ("a b\n1 2\n3\n5 6\n", {}, ["Line 3", "NA"]),
        ("a,10\n1.5,2.5\n3.5,4.5\n", {}, ["Line 1", "header=False (--no-header)"]),
        ("0,1\n1.5,2.5\n3.5,4.5\n", {}, ["Line 1", "header=True (--header)"]),
        ('a,b,c\n1,2,"x\n3,4,y\n', {}, ["Line 2", "quotation mark"]),
        ("a,a\n1,2\n", {}, ['named "a"']),
        (CLEAN, {"columns": ["cost"]}, ['"cost"', '"größe", "rate"']),
        (CLEAN, {"columns": ["rate", "rate"]}, ["twice"]),
        (CLEAN, {"decimal": ";"}, ["decimal must be"]),
        (CLEAN, {"encoding": "rot13"}, ["encoding must be"]),
        (CLEAN, {"skip_rows": -1}, ["skip_rows must be"]),
        (CLEAN, {"sheet": 1}, ["not a workbook"]),
        ("цена\n1\n".encode("cp1251"), {}, ["Line 1", "(--encoding cp1251)"]),
        (b"\xd0\xcf\x11\xe0abc", {}, [".xls"]),
        ("", {}, ["empty"]),
        ("a,b\n", {}, ["no rows of numbers"]),
    ],
)
def test_mistakes_get_one_line_with_the_cause(content, settings, parts):
    with pytest.raises(ValueError) as caught:
        read(content, **settings)
    assert "\n" not in str(caught.value)
    for part in parts:
        assert part in str(caught.value)


def test_named_code_page():
    assert list(read("цена\n1\n".encode("cp1251"), encoding="cp1251").columns) == ["цена"]


def test_other_columns_settle_the_decimal_mark():
    assert_array_equal(read("a;b\n1.234;0,5\n2.345;1\n", columns="a"), [[1234], [2345]])


def test_no_header():
    frame = read("Title\n1.5,2\n2.5,7\n")
    assert list(frame.columns) == ["y1", "y2"]
    assert_array_equal(frame, [[1.5, 2], [2.5, 7]])


def test_row_of_empty_cells_is_a_gap_only_without_dates():
    assert_array_equal(read("a,b\n1,2\n,\n5,3\n,\n"), [[1, 2], [nan, nan], [5, 3]])
    assert_array_equal(read("year,b\n2001,2\n,\n2002,3\n"), [[2], [3]])


def test_notes_name_everything_left_out():
    said = notes(read("Title\na,b,c\n1,x,2\n\n5,y,3\nSource: survey\n"))
    for part in ['2 rows of "a", "c"', '"Title"', "line 4", '"Source: survey"', 'column "b"']:
        assert part in said


def test_warns_only_about_columns_not_deselected():
    text = "a,b,c\n1,x,2\n5,y,oops\n4,z,3\n"
    with pytest.warns(UserWarning, match='column "b"'):
        read_series(io.StringIO(text), missing="oops")
    frame = read_series(io.StringIO(text.replace("oops", "9")), columns=["C", "a"])
    assert_array_equal(frame, [[2, 1], [9, 5], [3, 4]])
    assert_array_equal(read_series(io.StringIO(text), columns="a"), [[1], [5], [4]])


def test_short_rows_are_announced():
    with pytest.warns(UserWarning, match="line 3"):
        frame = read_series(io.StringIO("a,b\n1,2\n5\n4,3\n"))
    assert_array_equal(frame, [[1, 2], [5, nan], [4, 3]])


def test_paths_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "data.csv"
    with pytest.raises(FileNotFoundError):
        read_series(path)
    with pytest.raises(ValueError, match="Cannot read"):
        read_series(tmp_path)
    path.write_text(CLEAN, encoding="utf-16")
    assert_array_equal(read_series(path), VALUES)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    assert_array_equal(read_series("-"), VALUES)


def test_size_limits(monkeypatch):
    monkeypatch.setattr(source, "MAX_LINES", 3)
    with pytest.raises(ValueError, match="limit of 3 lines"):
        read(CLEAN)
    monkeypatch.setattr(source, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="limit of 10 bytes"):
        read(CLEAN)


def test_numbers_keep_every_bit():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3)) * 10.0 ** rng.integers(-20, 20, size=(200, 3))
    text = "a,b,c\n" + "\n".join(",".join(map(repr, row)) for row in values.tolist())
    assert_array_equal(read(text), values)
    assert_array_equal(read(text.replace(",", ";").replace(".", ",")), values)


@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
@pytest.mark.parametrize("title", ["", "Report for 2020\n\n"])
@pytest.mark.parametrize(("low", "high"), [(0, 9), (100, 999), (-2000, 2000)])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_whole_numbers_are_not_joined_across_the_delimiter(mark, title, low, high, width):
    values = np.random.default_rng(1).integers(low, high, size=(12, width))
    lines = [mark.join("abc"[:width]), *(mark.join(map(str, row)) for row in values)]
    assert_array_equal(read(title + "\n".join(lines)), values)
