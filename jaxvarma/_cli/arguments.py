"""The flags of each command, and their help."""

import argparse
from typing import Any, NoReturn

from .._analysis.figures import CRITERIA
from .._core.likelihood import METHODS
from .._estimation.search.options import STDERR_KINDS
from .._version import __version__
from . import commands

_EXAMPLES = {
    "fit": """\
  jaxvarma fit rates.csv --order 1 1 --forecast 8 --save rates.json
  jaxvarma fit nag.csv --order 1 0 --fix 'phi1[w2,w1]=0' --json
  jaxvarma fit air.csv --log --order 0 1 1 --seasonal-order 0 1 1 12 --plot air.png
  jaxvarma fit sales.csv --order 1 0 --exog price --forecast 4 --future prices.csv
  jaxvarma fit stores.csv --id store --order 1 1 --output estimates.csv""",
    "select": "  jaxvarma select rates.csv --max-order 2 2 --criterion bic --save best.json",
    "forecast": "  jaxvarma forecast rates.json --steps 12 --output forecasts.csv",
}
_EXIT_CODES = "exit codes: 0 converged, 1 not converged, 2 bad input"


class UsageError(Exception):
    """The flags cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    """Return the parser. Each command sets `run` to its function."""
    top = _Parser(prog="jaxvarma", **_help("Exact VARMA models.", "\n".join(_EXAMPLES.values())))
    top.add_argument("--version", action="version", version=f"jaxvarma {__version__}")
    choices = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> Any:
        sub = choices.add_parser(name, help=purpose, **_help(purpose, _EXAMPLES[name]))
        sub.set_defaults(run=getattr(commands, name))
        return sub

    fit, select = command("fit", "Fit a model to a file."), command("select", "Choose the orders.")
    orders: Any = {"nargs": "+", "type": int, "metavar": "N", "required": True}
    fit.add_argument("--order", help="P Q, or P D Q with D differences", **orders)
    fit.add_argument("--id", metavar="COLUMN", help="fit each series of a long file")
    fit.add_argument("--start", metavar="SAVED", help="start from a saved fit")
    select.add_argument("--max-order", help="the largest P Q; or P D Q, with D fixed", **orders)
    select.add_argument("--criterion", choices=CRITERIA, default="aicc", help="default: aicc")
    for sub in (fit, select):
        sub.add_argument(
            "file", metavar="FILE", help="CSV, TSV, text or xlsx; - for standard input"
        )
        _model_flags(sub.add_argument_group("model").add_argument)
        _search_flags(sub.add_argument_group("search").add_argument)
        add = sub.add_argument_group("results").add_argument
        add("--forecast", dest="steps", type=int, metavar="H", help="forecast H rows")
        add("--save", metavar="F", help="save the fit as JSON")
        add("--save-data", action="store_true", help="put the data in that file too")
        _result_flags(add)
        add = sub.add_argument_group("reading FILE").add_argument
        add("--columns", nargs="+", metavar="NAME", help="the series (default: all numeric ones)")
        _reading_flags(add)

    forecast = command("forecast", "Forecast from a saved fit.")
    forecast.add_argument("saved", metavar="SAVED", help="a file that --save wrote")
    forecast.add_argument("--steps", type=int, metavar="H", required=True, help="rows ahead")
    forecast.add_argument("--id", metavar="COLUMN", help="the id column of a long --future file")
    _result_flags(forecast.add_argument)
    _reading_flags(forecast.add_argument_group("reading the --future file").add_argument)
    return top


def _help(description: str, examples: str) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": f"examples:\n{examples}\n\n{_EXIT_CODES}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # or a later flag could break a script that abbreviates
    }


def _model_flags(add: Any) -> None:
    add("--seasonal-order", "--seasonal", nargs=4, type=int, metavar=tuple("PDQS"), help="period S")
    add("--mean", action=argparse.BooleanOptionalAction, help="default: yes, unless differencing")
    add("--exog", nargs="+", default=[], metavar="NAME", help="columns to use as regressors")
    add("--log", action="store_true", help="model and forecast the logarithms of the series")
    add("--fix", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="hold an entry")
    add("--cov", choices=("full", "diagonal"), default="full", help="the form of sigma")
    add("--method", choices=METHODS, default="auto", help="the likelihood (default: exact)")
    add("--truncate", type=float, metavar="TOL", help="trade accuracy for time")
    kinds = [kind or "none" for kind in STDERR_KINDS]
    add("--stderr", choices=kinds, default="hessian", help="default: hessian")


def _search_flags(add: Any) -> None:
    add("--starts", type=int, metavar="N", help="starting points (default: from the data)")
    add("--tol", type=float, default=1e-4, help="accuracy of the estimates (default: 1e-4)")
    add("--max-evals", type=int, metavar="N", help="cap on evaluations of the likelihood")
    add("--monitor", action="store_true", help="print each iteration to standard error")


def _result_flags(add: Any) -> None:
    add("--future", metavar="F", help="a file with the regressors for the forecast rows")
    add("--level", type=float, default=0.95, help="coverage of the intervals (default: 0.95)")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--output", "-o", metavar="F", help="write the forecasts, or else the table, as CSV")
    add("--plot", metavar="F", help="draw the forecasts, or else the diagnostics")


def _reading_flags(add: Any) -> None:
    add("--time", metavar="COLUMN", help="the column of dates or row numbers, or none")
    add("--sheet", help="a workbook's sheet, by name or position from 1")
    add("--encoding", help="such as utf-8 or cp1252")
    add("--delimiter", help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    frequencies = ("yearly", "quarterly", "monthly")
    add("--frequency", choices=frequencies, help="the rows to read, if there are several kinds")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip-rows", type=int, metavar="N", help="lines to ignore at the top")
    add("--missing", nargs="+", default=(), metavar="TEXT", help="more marks of a missing value")
