"""Tables as publishers lay them out. The figures in `files` are made up."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._cli import inputs
from jaxvarma._cli.arguments import parser
from jaxvarma._data.reading.series import read_series, read_series_quietly

FILES = Path(__file__).parent / "files"
YEARS = pd.period_range("2001", periods=5, freq="Y")


def read(text, **settings):
    return read_series_quietly(io.StringIO(text), **settings)


def text_of(name):
    return (FILES / name).read_text()


def notes(frame):
    return " ".join(frame.attrs["notes"])


def test_first_of_month():
    frame = read_series(FILES / "first_of_month.csv")
    assert list(frame.index) == list(pd.date_range("2021-01-01", periods=26, freq="MS"))
    assert_array_equal(frame.iloc[[0, -1]], [[52, 47.4], [49.1, 51]])
    assert "evenly spaced" in notes(frame)


def test_codes_under_the_header():
    frame = read_series(FILES / "codes_under_header.csv")
    assert list(frame.index) == list(pd.date_range("2001-01-01", periods=24, freq="MS"))
    assert frame.iloc[0].to_dict() == {"OUTPUT": 91.7, "JOBLESS": 6.3}
    assert 'line 2 under the header: "Transform: 5 2"' in notes(frame)
    assert_array_equal(read(text_of("codes_under_header.csv"), time=False), frame)


@pytest.mark.parametrize(
    ("name", "times"),
    [("when", "2001 2002 2003"), ("when", "2001Q1 2001Q2"), ("date", "200101 200102 200103")],
)
def test_several_rows_of_codes(name, times):
    rows = "".join(f"{time},1.5,2.5\n" for time in times.split())
    frame = read(f"{name},a,b\nfactors,1,0\ntransform,5,2\n{rows}", time=name)
    assert_array_equal(frame, [[1.5, 2.5]] * len(times.split()))


def test_a_misspelt_first_date_is_not_a_row_of_codes():
    with pytest.raises(ValueError, match='Line 2: "Jnauary 2020"'):
        read("date,x\nJnauary 2020,4\nFebruary 2020,2\nMarch 2020,7\n")


@pytest.mark.parametrize(
    ("frequency", "unit", "rows", "first"),
    [
        (None, "M", 24, [4.7, 4.4]),
        ("monthly", "M", 24, [4.7, 4.4]),
        ("quarterly", "Q", 8, [4.1, 4.2]),
        ("yearly", "Y", 2, [4.1, 4.3]),
    ],
)
def test_stacked_frequencies(frequency, unit, rows, first):
    frame = read_series(FILES / "stacked_frequencies.csv", frequency=frequency)
    assert list(frame.index) == list(pd.period_range("2020-01", periods=rows, freq=unit))
    assert frame["Made-up rate"].tolist()[:2] == first
    assert "--frequency" in notes(frame)


def test_a_long_run_of_years_above_the_quarters():
    top = text_of("stacked_frequencies.csv").partition('"2020"')[0]
    years = "".join(f"{year},1.5\n" for year in range(1900, 2021))
    frame = read(top + years + "".join(f"2020 Q{n},{n}.5\n" for n in range(1, 5)))
    assert frame["Made-up rate"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_the_finest_frequency_is_that_of_the_series_asked_for():
    text = "when,a,b\n2020Q1,4,9\n2020-01,1,\n2020-02,5,\n2020-03,3,\n2020Q2,2,7\n"
    assert read(text, columns="a")["a"].tolist() == [1, 5, 3]
    assert read(text, columns="b")["b"].tolist() == [9, 7]


@pytest.mark.parametrize(
    ("times", "frequency", "message"),
    [
        ("2020-01 2020 2020-03", None, 'Line 3: "2020".*not written like.*--frequency monthly'),
        ("2019 2020Q1 2020Q2", "monthly", "No rows.*monthly.*--frequency quarterly"),
        ("2020-01 2020-02 2020-03", "yearly", "only picks rows"),
        ("2020-01 2020-02", "M", "frequency must be"),
    ],
)
def test_frequency_mistakes(times, frequency, message):
    with pytest.raises(ValueError, match=message):
        read("date,x\n" + "".join(f"{time},1.5\n" for time in times.split()), frequency=frequency)


def test_a_frequency_does_not_date_the_rows():
    with pytest.warns(UserWarning, match="unused"):
        read_series(io.StringIO("x\n4\n2\n"), frequency="monthly")


def test_the_frequency_flag():
    path = str(FILES / "stacked_frequencies.csv")
    arguments = parser().parse_args(
        ["select", path, "--max-order", "1", "1", "--frequency", "quarterly"]
    )
    assert len(inputs.read(arguments, path, None)) == 8


def test_years_across():
    frame = read_series(FILES / "years_across.csv")
    assert list(frame.columns) == ["Northland", "Southland", "Eastland"]
    assert list(frame.index) == list(YEARS)
    assert frame["Southland"].tolist() == [3.2, 1.3, 2.4, 0.9, 1.1]
    assert_array_equal(
        read_series(FILES / "years_across.csv", columns="Eastland"), frame.iloc[:, 2:]
    )


@pytest.mark.parametrize(
    "times",
    [
        "2001,2002,2003",
        "2000,2005,2010",
        "2001Q1,2001Q2,2001Q3",
        "2001-01-01,2001-01-02,2001-01-03",
        "2001 [YR2001],2002 [YR2002],2003 [YR2003]",
    ],
)
def test_rows_across_are_named_by_the_labels_that_tell_them_apart(times):
    rows = "North,N,gdp,4,2,7\nNorth,N,cpi,1,..,3\nSouth,S,gdp,5,9,6\n"
    frame = read(f"land,code,item,{times}\n{rows}")
    assert list(frame.columns) == ["North gdp", "North cpi", "South gdp"]
    assert_array_equal(frame.T, [[4, 2, 7], [1, np.nan, 3], [5, 9, 6]])


def test_a_sheet_across_whose_last_row_ends_early():
    book, file = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    book.active.append(["land", "code", 2003, 2002, 2001])
    book.active.append(["North", "N", 4, 2, 7])
    book.active.append(["Far South Isles", "S", 5, 9])
    book.save(file)
    assert_array_equal(read_series(io.BytesIO(file.getvalue())).T, [[7, 2, 4], [np.nan, 9, 5]])


def test_mistakes_across_name_the_files_line():
    text = text_of("years_across.csv")
    with pytest.raises(ValueError, match=r'Line 7: "oops".*"Southland"'):
        read(text.replace("2.4", "oops"))
    with pytest.raises(ValueError, match="each row is read as a series"):
        read(text, id="Country Code")


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("date,2001,2002,2003\n2020Q1,4,2,7\n2020Q2,1,5,3\n", {}),
        ("month,2001,2002,2003\nJan,4,2,7\nFeb,1,5,3\n", {}),
        ("land,2001,2002,2003\nNorth,4,2,7\nSouth,1,5,3\n", {"time": False}),
    ],
)
def test_years_may_name_series(text, settings):
    assert read(text, **settings).to_dict("list") == {
        "2001": [4, 1],
        "2002": [2, 5],
        "2003": [7, 3],
    }


def test_counts_that_look_like_years_are_not_a_header():
    assert len(read("shop,a,b,c\nx,2001,2002,2003\ny,1990,2040,2011\n")) == 2


def test_two_header_rows():
    frame = read_series(FILES / "two_header_rows.csv")
    assert list(frame.columns) == ["Close ABC", "Close XYZ", "Volume ABC", "Volume XYZ"]
    assert frame.iloc[0].tolist() == [102.5, 402.9, 70200, 50200]
    assert frame.index.name == "Date"
    assert list(frame.index) == list(pd.bdate_range("2024-01-02", "2024-01-18").drop("2024-01-15"))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (",a,,b,\ndate,x,y,x,y", "a x|a y|b x|b y"),
        ("date,a,,b,\n,x,y,x,y", "a x|a y|b x|b y"),
        ("k,a,a,b,b\nl,x,x,x,y\nm,p,q,p,p", "a x p|a x q|b x p|b y p"),
        ("Price,a,b,c,d\nTicker,x,x,x,x\nDate,,,,", "a|b|c|d"),
        ("Price,x,x,x,x\nTicker,a,b,c,d\nDate,,,,", "a|b|c|d"),
        ("date,a,b,c,d\nunit,kg,kg,m,m", "a|b|c|d"),
    ],
)
def test_names_come_from_the_rows_that_tell_columns_apart(header, names):
    frame = read(f"{header}\n2020Q1,4,2,7,1\n2020Q2,5,9,6,3\n")
    assert list(frame.columns) == names.split("|")
    assert_array_equal(frame, [[4, 2, 7, 1], [5, 9, 6, 3]])


def test_two_header_rows_without_dates():
    assert list(read("a,a,b\nx,y,x\n4,2,7\n5,9,6\n").columns) == ["a x", "a y", "b x"]


def test_start_in_brackets():
    frame = read_series(FILES / "start_in_brackets.dat")
    assert list(frame.index) == list(pd.period_range("1990Q1", periods=12, freq="Q"))
    assert frame.iloc[0].to_dict() == {"build": 110, "wages": 351, "spend": 315}
    assert read_series(FILES / "start_in_brackets.dat", time=False).index[0] == 0


@pytest.mark.parametrize(("start", "first"), [("1990 M11", "1990-11"), ("1990", "1990")])
@pytest.mark.parametrize("table", ["x\n4.5\nNaN\n2.5\n", "x y\n4.5 1\nNaN 7\n2.5 3\n"])
def test_other_starts(start, first, table):
    frame = read(f"/* sales */\n<{start}>\n{table}")
    assert list(frame.index) == list(pd.period_range(pd.Period(first), periods=3))
    assert_array_equal(frame["x"], [4.5, np.nan, 2.5])


def test_codes_under_a_header_whose_dates_come_last():
    assert_array_equal(read("a,b,when\n5,2,codes\n4,1,2020Q1\n7,3,2020Q2\n"), [[4, 1], [7, 3]])


def test_a_word_in_another_column_of_dates_keeps_its_row():
    frame = read("t,x,revised\n1,4,never\n2,2,2020Q1\n3,7,2020Q2\n", time="t", columns="x")
    assert frame["x"].tolist() == [4, 2, 7]


def test_two_header_rows_above_day_numbers():
    frame = read("Price,a,a,b\nTicker,x,y,x\nDate,,,\n43831,4,2,7\n43832,5,9,6\n")
    assert list(frame.columns) == ["a x", "a y", "b x"]
    assert list(frame.index) == list(pd.date_range("2020-01-01", periods=2))


@pytest.mark.parametrize("title", ["Quarterly sales report", "Sales of the two largest shops"])
@pytest.mark.parametrize("header", ["a b", "when a b"])
def test_a_title_is_no_part_of_the_names(title, header):
    frame = read(f"{title}\n{header}\n2020Q1 4.5 2.5\n2020Q2 5.5 9.5\n")
    assert list(frame.columns) == ["a", "b"]


def test_tabs_between_labels_that_hold_spaces():
    text = text_of("years_across.csv")
    assert_array_equal(read(text.replace(",", "\t").replace('"', "")), read(text))


def test_joined_names_keep_the_name_of_the_time():
    frame = read("date,a,a,b\n(days),x,y,x\n43831,4,2,7\n43832,5,9,6\n")
    assert list(frame.index) == list(pd.date_range("2020-01-01", periods=2))
