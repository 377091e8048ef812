"""A catalogue at the command line: keys, totals, and items that come and go."""

import json
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._cli import main

DAYS, FIRST = pd.date_range("2024-01-01", periods=145, name="day"), 80
KEYS = "--id shop --id item"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, expected=0):
        code = main(shlex.split(command))
        run.out, run.err = capsys.readouterr()
        assert code == expected, run.err
        return run.err

    return run


def catalogue():
    """Each item's sales from its first day to its last, with no row for a day without any."""
    rng, tables = np.random.default_rng(0), []
    lives = {("N", "tea"): (0, 145, 30), ("N", "007"): (0, 145, 1), ("S", "tea"): (0, 145, 12)}
    lives |= {
        ("S", "=x, $y$"): (0, 100, 8),
        ("N", "jam"): (85, 145, 9),
        ("W", "tea"): (120, 145, 20),
    }
    for (shop, item), (first, stop, size) in lives.items():
        promo = 1 * (rng.random(len(DAYS)) < 0.15)
        sales = rng.poisson(size * (1 + 0.6 * (DAYS.day_of_week > 4)) * (1 + promo))
        table = {"shop": shop, "item": item, "day": DAYS, "sales": sales, "promo": promo}
        tables.append(pd.DataFrame(table)[first:stop])
    table = pd.concat(tables, ignore_index=True)
    table.drop(columns="sales").to_csv("plan.csv", index=False)
    table = table[table.sales > 0]
    table[table.day < DAYS[FIRST]].to_csv("past.csv", index=False)
    return table


def test_sixty_nights(run):
    table, ahead = catalogue(), "--future plan.csv --quantiles 0.1 0.9 -o ahead.csv"
    model = "--exog promo --totals all shop --absent zero"
    run(f"forecast past.csv {KEYS} {model} --save s.json --steps 3 {ahead}")
    for night in range(FIRST, FIRST + 60):
        rows = table[table.day == DAYS[night]]
        if night % 9 == 0:  # A shop's rows come a day late.
            rows = rows[rows.shop != "S"]
        if night % 9 == 1:
            rows = table[table.day.isin(DAYS[night - 1 : night + 1])]
        if night % 13 == 0:
            revised = table.index[table.day == DAYS[night - 5]][:2]
            table.loc[revised, "sales"] += 2
            rows = pd.concat([rows, table.loc[revised]])
        rows.to_csv("rows.csv", index=False)
        more = {125: "--drop 'S,\"=x, $y$\"'", 130: "--refit N,tea"}.get(night, "")
        run(f"update s.json rows.csv --save s.json --forecast 3 {ahead} {more}")
        found = pd.read_csv("ahead.csv", dtype={"item": str}, parse_dates=["time"])
        parts, totals = (found[(found["item"] == "(all)") == flag] for flag in (False, True))
        assert set(found.time) == set(DAYS[night + 1 : night + 4])
        assert (found[["mean", "q0.1"]] >= 0).all(axis=None) and found["mean"].max() < 300
        for shop, own in totals.groupby("shop"):
            summed = parts if shop == "(all)" else parts[parts.shop == shop]
            assert_allclose(own["mean"], summed.groupby("time")["mean"].sum())
        if night == 124:
            assert parts[parts["item"] == "'=x, $y$"]["mean"].max() < 1.5
    kept, fits = table[(table.day <= DAYS[night]) & (table["item"] != "=x, $y$")], jv.load("s.json")
    assert {key for key in fits.ids if "(all)" not in key} == {
        *zip(kept.shop, kept["item"], strict=True)
    }
    assert_allclose(
        fits["(all)", "(all)"]._results.table.y.ravel(), kept.groupby("day").sales.sum()
    )
    assert set(fits.status) == {jv.Status.CONVERGED}


def test_plots_residuals_backtests_and_refusals(run):
    catalogue()
    data = f"past.csv {KEYS} --columns sales --absent zero"
    written = "--save s.json --plot a.png --residuals r.csv --json"
    run(f"forecast {data} --totals all Shop --steps 2 {written}")
    assert json.loads(run.out)["id"][:2] == [["N", "tea"], ["N", "007"]]
    assert list(pd.read_csv("r.csv")) == ["shop", "item", "time", "series", "fitted", "residual"]
    titles = [axes.get_title() for axes in plt.gcf().axes]
    assert titles == ["(all), (all): sales", "N, (all): sales", "S, (all): sales"]
    run("forecast s.json --steps 2 --plot b.png --show 'S,(all)'")
    last = plt.gcf().axes[-1].title
    assert (last.get_text(), last.get_parse_math()) == ("S, =x, $y$: sales", False)
    plt.close("all")
    run("update s.json --drop N,007 --save s.json")
    assert ("N", "007") not in jv.load("s.json").ids
    run(f"backtest {data} --totals all --start 78 --refit 2")
    assert "auto" in run.out
    for command, text in [
        ("update s.json --drop N,rum --save s.json", "--drop names ('N', 'rum')"),
        ("update s.json --save s.json", "needs a FILE"),
        ("update s.json past.csv --id shop --save s.json", "one --id for each"),
        ("forecast s.json --steps 1 --totals all", "--totals is for a file of data"),
        (
            "forecast past.csv --steps 1 --id shop --columns sales",
            "add the column that tells them apart",
        ),
        ("forecast past.csv --steps 1 --absent zero", "needs --id"),
        (f"fit {data} --order 1 0", "--absent does not go with --order"),
        (f"forecast {data} --steps 1 --totals town", "totals names 'town'"),
    ]:
        assert text in run(command, 2)
