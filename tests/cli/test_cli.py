import io
import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._cli import main
from jaxvarma._core.sizes import MOST_SERIES
from tests import oracle

NAG = oracle.shipped("nag")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dated = NAG.set_axis(pd.period_range("2000Q1", periods=48, freq="Q", name="quarter"))
    dated.to_csv("nag.csv")
    dated.to_csv("other.json")

    def run(command, expected=0):
        code = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert code == expected, err
        return out, err

    return run


def test_json_is_all_that_the_module_prints():
    flags = ["--order", "1", "0", "--fix", "phi1[w2,w1]=0", "--json"]
    command = [sys.executable, "-m", "jaxvarma", "fit", "-", *flags]
    done = subprocess.run(command, input=NAG.to_csv(index=False), capture_output=True, text=True)
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"], round(result["loglike"], 2)) == (
        0,
        "CONVERGED",
        -202.8,
    )
    assert round(result["stderr"]["mu"][1], 3) == 0.778
    assert "w1" in done.stderr


def test_fit_save_and_forecast(run, tmp_path):
    out, _ = run("fit nag.csv --order 1 0 --fix phi1[w2,w1]=0 --forecast 2 --save f.json -o a.csv")
    assert "-202.80" in out
    run("forecast f.json --steps 2 --output b.csv --plot b.png")
    table = pd.read_csv("b.csv")
    assert table.equals(pd.read_csv("a.csv"))
    assert list(table.time) == ["2012Q1", "2012Q1", "2012Q2", "2012Q2"]
    assert_allclose(table["mean"], [7.82, 10.31, 7.28, 9.25], atol=0.006)
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


def test_not_converging_exits_1_and_can_be_resumed(run):
    _, err = run("fit nag.csv --order 1 0 --max-evals 1 --save f.json --monitor", 1)
    assert "warning: MAX_EVALS" in err
    assert "iteration" in err
    assert "-199.64" in run("fit nag.csv --order 1 1 --start f.json --save f.json")[0]


def test_log_and_exog(run):
    pd.DataFrame({"w1": [1.0, 2.0]}).to_csv("future.csv", index=False)
    flags = "--order 1 0 --exog w1 --log --stderr none --forecast 2 --future future.csv --json"
    result = json.loads(run(f"fit nag.csv {flags}")[0])
    fit = jv.fit(np.log(NAG.w2), (1, 0), exog=NAG.w1, stderr=None)
    assert (result["series"], result["loglike"]) == (["log(w2)"], fit.loglike)
    assert_allclose(result["forecast"]["mean"], fit.forecast(2, [1, 2]).mean)


def test_select(run):
    result = json.loads(run("select nag.csv --max-order 1 1 --json")[0])
    assert result["order"] == [1, 0, 0]
    assert_allclose(result["aicc"], min(row["aicc"] for row in result["table"]))


def test_without_an_order_the_model_is_that_of_auto(run):
    expected = jv.auto(jv.read_series("nag.csv")).forecast(2)
    out, _ = run("forecast nag.csv --steps 2 --output a.csv")
    assert "Differences" in out and "2012Q2" in out
    assert "no seasons are clear" in run("fit nag.csv --save saved")[0]
    run("forecast saved --steps 2 --output b.csv")
    for name in ("a.csv", "b.csv"):
        assert_allclose(pd.read_csv(name).upper, expected.upper.to_numpy().ravel())
    pd.concat([NAG.assign(shop="a"), (0 * NAG).assign(shop="b")]).to_csv("long.csv", index=False)
    out, err = run("forecast long.csv --id shop --steps 2 --period 4")
    upper = pd.read_csv(io.StringIO(out)).upper
    assert_allclose(upper, [*expected.upper.to_numpy().ravel(), 0, 0, 0, 0])
    assert "1 NOT_IDENTIFIED" in err


def test_backtest(run, tmp_path):
    command = "backtest nag.csv --order 1 0 --steps 2 --start 40 --refit 4"
    rows = pd.DataFrame(json.loads(run(f"{command} --json --plot b.png")[0])["table"])
    test = jv.backtest(
        NAG, {"model": lambda y: jv.fit(y, (1, 0))}, steps=2, start=40, refit=4, period=4
    )
    assert_allclose(rows.rmse, test.table.rmse, 1e-5)
    assert "RMSE at 2" in run(command)[0]
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_forms_and_their_options(run):
    cases = {
        "fit nag.csv --echelon 1 0": jv.fit(NAG, jv.Echelon((1, 0))),
        "select nag.csv --max-index 1": jv.select_indices(NAG, 1).best,
        "fit nag.csv --order 1 0 --rank 1 --stderr none": jv.fit(
            NAG, jv.ErrorCorrection(1, 0, 1), stderr=None
        ),
        "fit nag.csv --order 4 1 --shrink --shocks t --stderr none": jv.fit(
            NAG, (4, 1), shrink="auto", shocks="t", stderr=None
        ),
    }
    for command, fit in cases.items():
        result = json.loads(run(f"{command} --json")[0])
        assert (result["loglike"], result["shrink"]) == (fit.loglike, fit.shrink)


def test_a_long_file_gives_a_row_a_series_and_text_stays_text(run):
    parts = [NAG.assign(shop="=1+1"), NAG[:30].assign(shop="b")]
    pd.concat(parts).rename(columns={"w1": "@w1"}).to_csv("long.csv", index=False)
    table = pd.read_csv(io.StringIO(run("fit long.csv --id shop --order 1 0 --save f.json")[0]))
    assert list(table.id) == ["'=1+1", "b"]
    assert_allclose(table.loglike, [jv.fit(y, (1, 0)).loglike for y in (NAG, NAG[:30])])
    ahead = pd.read_csv(io.StringIO(run("forecast f.json --steps 1")[0]))
    assert list(ahead.series) == ["'@w1", "w2"] * 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("fit absent.csv --order 1 0", "absent.csv"),
        ("fit nag.csv --fix mu[w1]=0", "--fix needs --order"),
        ("fit nag.csv --rank 0", "--rank needs --order"),
        ("fit nag.csv --no-mean", "--mean needs --order"),
        ("fit nag.csv --order 1 0 --period 4", "--period is for"),
        ("fit nag.csv --order 1 0 --echelon 1 1", "--echelon does not go with --order"),
        ("backtest nag.csv --order 1 0 --start 99", "start must be"),
        ("backtest nag.csv --order 1 0 --fix a=0", "unknown name"),
        ("fit nag.csv --order 1", "order must be"),
        ("fit nag.csv --order -1 0", "order's p"),
        ("fit nag.csv --order 1 0 --columns w3", "w3"),
        ("fit nag.csv --order 1 0 --fix phi1", "NAME=VALUE"),
        ("fit nag.csv --order 1 0 --fix phi9[w1,w1]=0", "unknown name"),
        ("fit nag.csv --order 1 0 --log", "'w1' is -1.49 at 2000Q1"),
        ("fit nag.csv --order 1 0 --exog w1 --forecast 2", "--future FILE"),
        ("fit nag.csv --order 1 0 --output nag.csv", "would overwrite an input"),
        ("fit nag.csv --order 1 0 --start f.json --output f.json", "would overwrite an input"),
        ("fit nag.csv --order 1 0 --json --plot figure", "must end in a format"),
        ("fit nag.csv --order 1 0 --json --plot figure.doc", "must end in a format"),
        ("fit nag.csv --order 1 0 --save no/such.json", "folder that exists"),
        ("fit nag.csv --order 1 0 --forecast 0", "steps must be"),
        ("forecast other.json --steps 1", "not a saved fit"),
    ],
)
def test_a_mistake_gets_one_line(run, command, message):
    out, err = run(command, 2)
    assert out == ""
    assert err.splitlines()[-1].startswith("jaxvarma: error:")
    assert message in err.splitlines()[-1]


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")]
)
def test_running_out_of_memory_gets_one_line(run, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("jaxvarma._cli.models.auto", fail)
    assert "error: out of memory" in run("forecast nag.csv --steps 1", 2)[1].splitlines()[-1]


def test_closed_streams(run, monkeypatch):
    with monkeypatch.context() as closed:
        closed.setattr(sys, "stdout", None)
        assert "standard output is closed" in run("fit nag.csv --order 1 0", 2)[1]
        run("fit nag.csv --order 1 0 --forecast 2 --output a.csv")
        closed.setattr(sys, "stdin", None)
        assert "input is closed" in run("fit - --order 1 0 --output b.csv", 2)[1]
    assert len(pd.read_csv("a.csv")) == 4
    with monkeypatch.context() as closed:
        closed.setattr(sys, "stderr", None)
        assert json.loads(run("fit nag.csv --order 1 0 --json")[0])["converged"]


def test_a_closed_pipe_does_not_cost_the_output_file(run, monkeypatch):
    class Pipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    with monkeypatch.context() as closed:
        closed.setattr(sys, "stdout", Pipe())
        run("fit nag.csv --order 1 0 --forecast 2 --output a.csv", 141)
    assert len(pd.read_csv("a.csv")) == 4


def test_advice_names_flags_that_work(run):
    wide = (
        np.random.default_rng(0).normal(size=(2, MOST_SERIES + 1)).round(2).repeat(MOST_SERIES, 0)
    )
    pd.DataFrame(wide).add_prefix("s").to_csv("wide.csv", index=False)
    _, err = run("fit wide.csv --order 1 0", 2)
    assert "--columns" in err.splitlines()[-1]
    assert "fit_many" not in err
    out, err = run("fit nag.csv --order 1 1 --max-evals 2 --save a.json", 1)
    assert "as --start, or raise --max-evals" in " ".join(err.split())
    assert "max_evals" not in out
    run("fit nag.csv --order 1 0 --save a.json")
    assert "--save-data" in run("forecast a.json --steps 1 --estimation-error", 2)[1]
    run("fit nag.csv --order 1 0 --start a.json --save a.json --save-data")
    run("forecast a.json --steps 1 --estimation-error")


def test_later_files_may_skip_the_days_that_the_data_skip(run):
    days = pd.date_range(end="2024-03-05", periods=52, freq=pd.offsets.CDay(weekmask="1111110"))
    NAG.set_axis(days[:48].rename("date")).to_csv("shop.csv")
    NAG[:4][["w1"]].set_axis(days[48:].rename("date")).to_csv("later.csv")
    run("fit shop.csv --order 1 0 --forecast 4 --given later.csv --output a.csv")
    assert list(pd.read_csv("a.csv").time[::2]) == list(days[48:].astype(str))
