"""polars and Arrow tables give what the same pandas table gives."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxvarma as jv
from jaxvarma._data.labels import Labels, read_exog, read_rows, read_y
from jaxvarma._data.panel import read_panel
from tests import oracle

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
MONTHS = pd.date_range("2020-01-01", periods=48, freq="MS", name="month")
NAG = oracle.shipped("nag").set_axis(MONTHS)
COLUMNS = {"w1": list(NAG.w1), "month": list(MONTHS.date), "w2": list(NAG.w2)}


@pytest.fixture(params=[pl.DataFrame, pa.table, pa.record_batch], ids=["polars", "arrow", "batch"])
def make(request):
    return request.param


def test_a_fit_takes_its_dates_and_later_rows_by_name(make):
    table = make(COLUMNS)
    fit, expected = jv.fit(table[:46], (1, 0)), jv.fit(NAG[:46], (1, 0))
    assert (fit.loglike, fit.names) == (expected.loglike, expected.names)
    ahead = expected.update(NAG[46:]).forecast(2).mean
    for names in (["w2", "month", "w1"], ["w2", "w1"]):
        found = fit.update(table[46:].select(names)).forecast(2).mean
        assert_array_equal(found, ahead)
        assert (list(found.index), found.index.name) == (list(ahead.index), "month")
    with pytest.warns(jv.FitWarning, match="The rows skip"):
        fit.update(table[47:])
    with pytest.warns(jv.FitWarning, match="not in increasing order"):
        jv.fit(make({name: cells[::-1] for name, cells in COLUMNS.items()}), (1, 0))


def test_regressors_go_by_name_and_by_date_where_both_sides_have_one(make):
    table = make(COLUMNS)
    undated = table.select(["w2", "w1"])
    assert read_exog(table, 48, MONTHS)[1].names == ("w1", "w2")
    assert_array_equal(read_exog(undated, 48, MONTHS)[0], NAG[["w2", "w1"]])
    assert_array_equal(read_exog(table, 48, read_y(undated)[1].index)[0], NAG)
    assert_array_equal(read_rows(undated, Labels(("w1", "w2")), "exog")[0], NAG)
    with pytest.raises(ValueError, match="index of exog differs"):
        read_exog(table[1:], 47, MONTHS[:47])


def test_every_kind_of_number_with_nulls_as_gaps(make):
    cells = {"a": [1, 0], "b": [True, False], "c": [decimal.Decimal(1), decimal.Decimal(0)]}
    values, _ = read_y(make({name: [*pair, None] for name, pair in cells.items()}))
    assert_array_equal(values.T, [[1, 0, np.nan]] * 3)


def test_times_keep_their_zone_and_dates_may_be_text(make):
    hours = pd.date_range("2020-03-28 23:00", periods=4, freq="h", tz="Europe/Berlin")
    index = read_y(make({"t": list(hours.to_pydatetime()), "a": [1, 2, 3, 4]}))[1].index
    assert list(map(str, index)) == list(map(str, hours))
    labels = read_y(make({"t": ["2020-01", "2020-02"], "a": [1, 2]}))[1]
    assert (labels.names, list(labels.index)) == (("a",), ["2020-01", "2020-02"])


DAY = datetime.date(2020, 1, 1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"s": [DAY, DAY], "t": [DAY, DAY]}, r"date columns \['s', 't'\]"),
        ({"t": [DAY, None]}, "'t' of y has no date in row 1"),
        ({"t": ["north", "south"]}, "'t' of y has the text 'north' in row 0"),
        ({"t": [datetime.timedelta(1)] * 2}, "'t' of y holds timedelta"),
    ],
)
def test_bad_tables_are_named(make, columns, message):
    with pytest.raises(ValueError, match=message):
        read_y(make({"a": [1.0, 2.0]} | columns))


def test_columns_lazy_tables_and_repeated_names():
    assert read_y(pl.Series("sales", [1, 2]))[1].names == ("sales",)
    assert_array_equal(read_rows(pl.Series([1, 2]), Labels(("a", "b")), "rows")[0], [[1, 2]])
    with pytest.raises(ValueError, match="collect"):
        read_y(pl.LazyFrame(COLUMNS))
    with pytest.raises(ValueError, match="two columns"):
        read_y(pa.table([[1, 2], [3, 4]], names=["a", "a"]))


@pytest.mark.parametrize("time", ["month", None])
def test_a_long_table(make, time):
    order = slice(None, None, -1 if time else 1)
    long = make(
        {name: cells[order] * 2 for name, cells in COLUMNS.items()} | {"shop": [7] * 48 + [3] * 48}
    )
    panel = read_panel(long, "w2", "shop", time)
    assert (panel.ids, panel.series, panel.regressors) == ([7, 3], ("w1",), ("w2",))
    for member in panel.members:
        assert_array_equal(np.hstack([member.y, member.exog]), NAG)
        assert list(member.labels.index) == list(MONTHS)
    with pytest.raises(ValueError, match="needs id="):
        read_panel(long, None, None, None)


def test_members_of_any_library_are_aligned_and_refused_alone(make):
    table, twice = make(COLUMNS), make(COLUMNS | {"again": COLUMNS["month"]})
    ys = [NAG, table.select(["w2", "w1", "month"]), twice]
    for exog in (table.select(["w1"]), [table.select(["month", "w1"])] * 3):
        members = read_panel(ys, exog, None, None).members
        assert_array_equal(members[1].y, NAG)
        assert_array_equal(members[1].exog, NAG[["w1"]])
        assert "date columns" in members[2].refusal


IMPORTS = """
import datetime, sys
import numpy as np
import jaxvarma as jv
y = np.random.default_rng(0).normal(size=(48, 2))
jv.fit(y, (1, 0)).update(y[0]).forecast(1)
assert not {"pandas", "narwhals", "polars", "pyarrow"} & set(sys.modules)
sys.modules["pyarrow"] = None
import polars as pl
first = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
days = [first + datetime.timedelta(i) for i in range(48)]
table = pl.DataFrame({"day": days, "a": y[:, 0], "b": y[:, 1], "shop": "x"})
fits = jv.fit_many(table, (1, 0), id="shop")
print(fits["x"].forecast(1).mean.index[0])
"""


def test_arrays_import_no_table_library_and_polars_needs_no_pyarrow():
    done = subprocess.run([sys.executable, "-c", IMPORTS], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("2020-02-18 00:00:00+00:00\n", "")


@pytest.mark.parametrize(
    ("table", "first"),
    [
        (pl.DataFrame({"a": pl.Series([5, 2, 1], dtype=pl.Int128)}), 5),
        (pl.DataFrame({"a": pl.Series([2**100, None, 1], dtype=pl.Int128)}), 2.0**100),
        (pl.DataFrame({"a": pl.Series([2**100, 2, 1], dtype=pl.Int128)}), 2.0**100),
        (pa.table({"a": [2**60 + 1, None, 1]}), 2.0**60),
        (pa.table({"a": pa.array([2**64 - 1, None, 1], pa.uint64())}), 2.0**64),
        (pa.table({"a": [decimal.Decimal(2**100), None, 1]}), 2.0**100),
        (pd.DataFrame({"a": pd.array([2**60 + 1, None, 1], "int64[pyarrow]")}), 2.0**60),
        (pd.DataFrame({"a": pd.array([2**60 + 1, None, 1], "Int64")}), 2.0**60),
        (pl.Series("a", [2**100, None, 1], dtype=pl.Int128), 2.0**100),
        (pa.array([2**60 + 1, None, 1]), 2.0**60),
        (pa.chunked_array([[2**60 + 1, None, 1]]), 2.0**60),
    ],
)
def test_integers_of_any_size_become_the_nearest_floats(table, first):
    values = read_y(table)[0][:, 0]
    assert values[0] == first
    assert values[1] == 2 or np.isnan(values[1])
    assert values[2] == 1


@pytest.mark.parametrize("ending", ["", ".00", ".50"])
def test_decimal_ids_keep_every_digit(make, ending):
    ids = [decimal.Decimal(f"{123456789012345678 + k}{ending}") for k in (0, 1)]
    long = make({"id": [ids[0]] * 3 + [ids[1]] * 3, "x": [1.0, 2, 3, 4, 5, 6]})
    panel = read_panel(long, None, "id", None)
    assert panel.ids == ids
    assert [member.y[:, 0].tolist() for member in panel.members] == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("convert", [pa.table, lambda frame: pl.from_arrow(pa.table(frame))])
def test_a_stored_pandas_index_is_no_series(convert):
    long = pd.concat([NAG.reset_index().assign(shop=shop) for shop in "ab"]).iloc[1:]
    assert "__index_level_0__" in pa.table(long).column_names
    for time in ("month", None):
        panel = read_panel(convert(long), None, "shop", time)
        assert panel.series == ("w1", "w2")
        assert list(panel.members[1].labels.index) == list(MONTHS)
    for index in (MONTHS.rename(None), pd.Index(list(range(1950, 2046, 2)))):
        labels = read_y(convert(NAG.set_axis(index)))[1]
        assert (labels.names, labels.index.name) == (("w1", "w2"), None)
        assert list(labels.index) == list(index)


def test_a_stored_index_with_a_name_or_in_a_pandas_column():
    years = pd.Index(list(range(1950, 1998)), name="year")
    labels = read_y(pa.table(NAG.set_axis(years)))[1]
    assert (labels.names, labels.index.name, [*labels.index]) == (("w1", "w2"), "year", [*years])
    assert read_y(NAG.assign(__index_level_0__=range(48)))[1].names == ("w1", "w2")


def test_an_instrument_may_be_dated_by_text():
    def response(fit, instrument):
        return fit.impulse_response(2, identify={"instrument": instrument, "series": "w1"}).mean

    fit = jv.fit(NAG, (1, 0))
    z = (fit.residuals()["w1"] + 0.1 * np.random.default_rng(0).normal(size=48))[5:]
    expected = response(fit, z)
    for form in ("%Y-%m-%d", "%d/%m/%Y", "%b %Y", "%Y%m"):
        assert_array_equal(response(fit, z.set_axis(z.index.strftime(form))), expected)
    with pytest.raises(ValueError, match="'May', are text that is not all dates"):
        response(fit, z[-8:].set_axis(z.index[-8:].strftime("%b")))
    in_text = jv.fit(NAG.set_axis(MONTHS.strftime("%Y-%m")), (1, 0))
    assert_array_equal(response(in_text, z), expected)
    with pytest.raises(ValueError, match="no date in common"):
        response(in_text, z.set_axis(range(100, 143)))


@pytest.mark.parametrize("times", [MONTHS, MONTHS.to_period(), pd.Index(range(1, 49))])
@pytest.mark.parametrize("exog", [None, {"a": np.ones(48)}])
def test_categorical_times_are_sorted_by_value(times, exog):
    long = NAG.assign(shop="a", t=pd.Categorical(times, categories=times[::-1]))
    (member,) = read_panel(long.reset_index(drop=True), exog, "shop", "t").members
    assert list(member.labels.index) == list(times)
    assert_array_equal(member.y, NAG)
