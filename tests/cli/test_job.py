"""A nightly job at the command line."""

import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._cli import main
from jaxvarma._runtime.atomic import locked
from tests.api.test_nightly import ALL, DAYS, FUTURE, KEYS, NEXT, PAST, STORES, N


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, first, last in (("past", 0, N - 1), ("today", N, N)):
        rows = ALL.assign(sales=ALL.sales.where(ALL.day <= DAYS[last]))[ALL.day >= DAYS[first]]
        rows.to_csv(f"{name}.csv", index=False)
        rows[rows.store == "a"].drop(columns="store").to_csv(f"{name}_a.csv", index=False)

    def run(command, expected=0):
        code = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert code == expected, err
        run.err = err
        return out if code == 0 else err

    return run


def assert_same(text, forecast):
    found, expected = pd.read_csv(io.StringIO(text)), forecast.table([0.1, 0.9])
    assert list(found) == list(expected)
    assert list(found.time) == list(expected.time.astype(str))
    assert_allclose(found.loc[:, "mean":], expected.loc[:, "mean":], 1e-7)


def test_forecast_then_update_twice_then_revise(run):
    fits, q = jv.auto_many(PAST, exog="price", holidays="US", **KEYS), "--quantiles 0.1 0.9"
    first = f"forecast past.csv --id store --exog price --holidays US --steps 3 {q} --save s.json"
    assert_same(run(first), fits.forecast(3, FUTURE))
    nightly = f"update s.json today.csv --save s.json --forecast 3 {q}"
    out, saved = run(nightly), Path("s.json").read_text()
    assert_same(out, fits.update(NEXT).forecast(3, FUTURE))
    assert (run(nightly), Path("s.json").read_text()) == (out, saved)
    revised = NEXT[:1].assign(sales=NEXT.sales[:1] + 2)
    revised.to_csv("revised.csv", index=False)
    assert "CONVERGED" in run("update s.json revised.csv --save s.json")
    assert_allclose(jv.load("s.json").loglike, fits.update(NEXT).update(revised).loglike)
    result = json.loads(run(f"update s.json today.csv --forecast 3 {q} --json"))
    assert (result["id"], result["forecast"]["time"][0][0]) == (list("abc"), "2023-05-03")
    revised.assign(store="z").to_csv("new.csv", index=False)
    run("update s.json new.csv --save s.json")
    assert "New series: 'z'" in run.err and jv.load("s.json").ids == [*"abcz"]
    revised.assign(day=DAYS[N] + pd.Timedelta(hours=5)).to_csv("odd.csv", index=False)
    saved = Path("s.json").read_text()
    assert "series 'a'" in run("update s.json odd.csv --save s.json", 2)
    assert Path("s.json").read_text() == saved


FIRST = "forecast past.csv --id store --exog price --steps 1 --save s.json"


def test_two_updates_at_once_both_land(run):
    run(FIRST)
    jobs, command = [], [sys.executable, "-m", "jaxvarma", "update", "s.json", "--save", "s.json"]
    with locked("s.json"):
        for store in "ab":
            NEXT[NEXT.store == store].to_csv(f"{store}.csv", index=False)
            jobs.append(subprocess.Popen([*command, f"{store}.csv"], stdout=subprocess.DEVNULL))
        with pytest.warns(jv.FitWarning, match="2 series lag"):
            jv.load("s.json").update(NEXT[NEXT.store == "c"]).save("s.json", data=True)
    assert [job.wait() for job in jobs] == [0, 0]
    assert list(jv.load("s.json").nobs) == [N + 1] * 3


def test_update_counts_its_rows(run):
    run(FIRST)
    rows = ALL[ALL.day.isin(DAYS[N - 2 : N + 1])].reset_index(drop=True)
    rows.loc[0, "sales"] += 1
    rows.to_csv("rows.csv", index=False)
    run("update s.json rows.csv --save s.json")
    assert "Rows: 3 new, 5 repeated, 1 revised." in run.err
    found = json.loads(run("update s.json rows.csv --save s.json --json"))
    assert found["rows"] == {"new": 0, "repeated": 9, "revised": 0}
    for row, counts in ((N + 2, "3 new, 0 repeated"), (N + 1, "3 new, 0 repeated")):  # One is late.
        ALL[ALL.day == DAYS[row]].to_csv("rows.csv", index=False)
        run("update s.json rows.csv --save s.json")
        assert f"Rows: {counts}, 0 revised." in run.err


def test_a_night_without_rows_is_no_error_but_a_broken_file_is(run, monkeypatch):
    ahead, saved = run(FIRST), Path("s.json").read_text()
    nightly = "update s.json none.csv --save s.json --forecast 1 --future past.csv"
    for text in (
        "store,day,sales,price\n",
        "Export\n\nStore;Day;Sales;Price",
        "store day sales price",
    ):
        Path("none.csv").write_text(text)
        assert (run(nightly), Path("s.json").read_text()) == (ahead, saved)
        assert "Rows: 0 new, 0 repeated, 0 revised." in run.err
    monkeypatch.setattr(sys, "stdin", io.StringIO("store,day,sales,price\n"))
    assert run(nightly.replace("none.csv", "-")) == ahead
    for text in ("", "<html>Not found</html>", "shop,day\n", "store,day,sales,price\na,x,y,z\n"):
        Path("none.csv").write_text(text)
        run(nightly, 2)


def test_refused_rows_of_one_series_exit_with_1_and_the_others_are_saved(run):
    run(FIRST)
    NEXT.assign(day=NEXT.day.where(NEXT.store != "b", DAYS[0] - DAYS.freq)).to_csv(
        "rows.csv", index=False
    )
    assert "Series 'b': Its rows are left out" in run("update s.json rows.csv --save s.json", 1)
    assert list(jv.load("s.json").nobs) == [N + 1, N, N + 1]


def test_doubtful_series_are_named(run):
    short = [NEXT[:1].assign(store=name) for name in ("new", "newer")]
    pd.concat([PAST, *short]).drop(columns="price").to_csv("rows.csv", index=False)
    for command in ("fit rows.csv --id store --save s.json", "forecast s.json --steps 1"):
        run(command)
        assert "are NOT_IDENTIFIED: 'new', 'newer'. The first: Too short" in run.err
        assert ".status" not in run.err


def test_a_later_file_may_spell_names_and_accents_otherwise(run):
    composed, decomposed = "S\u00e3o", "Sa\u0303o"
    past = Path("past.csv").read_text().replace("\na,", f"\n{decomposed},", 1)
    Path("past.csv").write_text(past.replace("\na,", f"\n{composed},"), "utf-8")
    run("fit past.csv --id store --exog PRICE --save s.json")
    header, rest = Path("today.csv").read_text().split("\n", 1)
    Path("today.csv").write_text(
        f"{header.title()}\n{rest.replace('a,', f'{decomposed},')}", "utf-8"
    )
    run("update s.json today.csv --save s.json --forecast 1")
    fits = jv.load("s.json")
    assert (fits.ids, list(fits.nobs)) == ([composed, "b", "c"], [N + 1] * 3)
    rows = NEXT.rename(columns={"price": "PRICE"}).assign(store=[composed, decomposed, "c"])
    with pytest.raises(ValueError, match="spells one id in two ways"):
        fits.update(rows)
    with pytest.warns(UserWarning, match='"c" and "C" are read as two series'):
        jv.read_series(io.StringIO("id,day,y\nc,2024-01-01,1\nC,2024-01-02,2\n"), id="id")


def test_one_series_with_an_order_and_steps(run):
    flags = "--method multistep --transform log --calendar auto --holidays US --outliers auto"
    run(f"fit past_a.csv --exog price --order 1 0 {flags} --save a.json")
    run("update a.json today_a.csv --forecast 3 --quantiles 0.1 0.9 -o ahead.csv")
    a, calendar = STORES["a"], jv.Calendar(holidays="US", trading_days=True)
    steps = {"transform": "log", "calendar": calendar, "outliers": "auto"}
    fit = jv.fit(a.sales[:N], (1, 0), exog=a.price, method="multistep", **steps)
    ahead = fit.update(a.sales[: N + 1], a.price).forecast(3, a.price)
    assert_same(Path("ahead.csv").read_text(), ahead)


@pytest.mark.parametrize("columns", [["store", "sales"], ["store", "t", "sales"]])
def test_numbered_rows_and_logs(run, columns):
    rows = ALL.assign(t=[*range(len(DAYS))] * 3)
    rows[rows.t < N][columns].to_csv("past.csv", index=False)
    rows[rows.t == N][columns].to_csv("today.csv", index=False)
    run("forecast past.csv --id store --log --steps 1 --save s.json")
    for _ in range(columns.count("t") + 1):
        out = run("update s.json today.csv --save s.json --forecast 1")
    table = pd.read_csv(io.StringIO(out))
    assert list(table.time) == [N + 1] * 3
    assert table["mean"].between(4, 5).all()


def test_backtest_of_a_long_file_from_a_date(run):
    command = "backtest past.csv --id store --exog price --start 2023-04-29 --refit 9 --json"
    result = json.loads(run(command))
    test = jv.backtest(PAST, {"auto": jv.auto}, start="2023-04-29", refit=9, exog="price", **KEYS)
    assert_allclose(pd.DataFrame(result["table"]).crps, test.table.crps)
    assert_allclose(pd.DataFrame(result["overall"]).crps, test.overall.crps)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("update s.json today.csv", "nothing to do"),
        ("forecast past_a.csv --steps 1 --quantiles 10 90", "between 0 and 1"),
        ("forecast past_a.csv --steps 1 --holidays XX", "--holidays XX is not"),
        ("forecast past_a.csv --steps 99 --exog price", "exog has no row for 2023-05-12"),
        ("select past_a.csv --max-order 1 1 --transform log", "does not go with select"),
    ],
)
def test_mistakes(run, command, message):
    assert message in run(command, 2)


@pytest.mark.parametrize("flags", ["", "--json", "--order 1 1 --max-evals 3", "--order 1 1 --json"])
def test_advice_names_flags_and_nothing_of_python(run, flags, capsys):
    short = pd.DataFrame({"store": "new", "day": DAYS[:3], "sales": [1, 2, 4]})
    pd.concat([ALL[ALL.store == "a"][:60], short])[list(short)].to_csv("short.csv", index=False)
    main(shlex.split(f"fit short.csv --id store {flags}"))
    main(shlex.split("fit past_a.csv --columns sales"))
    printed = "".join(capsys.readouterr())
    assert "status and message" in printed
    assert not re.findall(r" \.[a-z]+|\w\(\)|\bstart=|max_evals", printed)
