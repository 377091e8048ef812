"""The flags of each command, and their help."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from .._core.likelihood import METHODS
from .._families.delta import CRITERIA
from .._model.shocks import SHOCKS
from .._optimize.status import STDERR_KINDS
from .._version import __version__
from . import commands

_EXAMPLES = {
    "forecast": """\
  jaxvarma forecast rates.csv --steps 8 --plot rates.png
  jaxvarma forecast rates.json --steps 12 --output forecasts.csv
  jaxvarma forecast rates.json --steps 8 --given scenario.csv
  jaxvarma forecast sales.csv --id store --holidays US --steps 28 --save s.json
  jaxvarma forecast items.csv --id store --id item --totals all store --absent zero --steps 7""",
    "update": "  jaxvarma update s.json today.csv --save s.json --forecast 28 --quantiles 0.1 0.9",
    "backtest": """\
  jaxvarma backtest rates.csv --steps 4
  jaxvarma backtest rates.csv --order 2 0 --steps 4 --refit 8 --plot errors.png
  jaxvarma backtest sales.csv --id store --steps 7 --start 2024-06-01 --refit 28""",
    "fit": """\
  jaxvarma fit rates.csv --save rates.json
  jaxvarma fit rates.csv --order 1 1 --forecast 8 --save rates.json
  jaxvarma fit nag.csv --order 1 0 --fix 'phi1[w2,w1]=0' --json
  jaxvarma fit air.csv --log --order 0 1 1 --seasonal-order 0 1 1 12 --plot air.png
  jaxvarma fit sales.csv --order 1 0 --exog price --forecast 4 --future prices.csv
  jaxvarma fit levels.csv --order 2 1 --rank 1 --mean --shocks t
  jaxvarma fit months.csv --order 1 0 --aggregate gdp=1,1,1 --forecast 3 --aggregated
  jaxvarma fit stores.csv --id store --order 1 1 --output estimates.csv
  jaxvarma fit moods.csv --id person --order 1 0 --pool --covariates age --save moods.json""",
    "select": "  jaxvarma select rates.csv --max-order 2 2 --criterion bic --save best.json",
}
Adder = Callable[..., object]  # a parser's or a group's `add_argument`
_KEY: dict[str, Any] = {"action": "append", "metavar": "COLUMN"}
_EXIT_CODES = "exit codes: 0 converged, 1 not converged, 2 bad input"


class UsageError(Exception):
    """The flags cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, *given: Any, **named: Any) -> Any:
        """argparse gives up on an optional FILE at the first flag, though it may come later."""
        found, rest = super().parse_known_args(*given, **named)
        if getattr(found, "file", "") is None and rest and not rest[0].startswith("--"):
            found.file = rest.pop(0)
        return found, rest


def parser() -> argparse.ArgumentParser:
    """Return the parser. Each command sets `run` to its function."""
    top = _Parser(prog="jaxvarma", **_help("Exact VARMA models.", "\n".join(_EXAMPLES.values())))
    top.add_argument("--version", action="version", version=f"jaxvarma {__version__}")
    choices = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    for name, (purpose, add_flags) in _COMMANDS.items():
        command = choices.add_parser(name, help=purpose, **_help(purpose, _EXAMPLES[name]))
        command.set_defaults(run=getattr(commands, name))
        add_flags(command)
        _reading_flags(command.add_argument_group("reading files").add_argument)
    purpose = "Compile the programs that small models share, so that later fits need not."
    choices.add_parser("warm", help=purpose, description=purpose).set_defaults(run=commands.warm)
    return top


def _forecast_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help="data, to forecast by the automatic model; or a saved fit")
    add("--steps", type=int, metavar="H", required=True, help="rows ahead")
    add("--id", **_KEY, help="the id column of long files; repeat it for several keys")
    _result_flags(add)
    add = command.add_argument_group("for data").add_argument
    _data_flags(add)
    _choice_flags(add)
    _panel_flags(add)
    _saving_flags(add, "put the data in that file too, for revisions (default: yes)")


def _update_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED", help="a saved fit")
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="new, repeated or revised rows; - for standard input",
    )
    add("--id", **_KEY, help="the id column (default: the one that was fitted)")
    ids: dict[str, Any] = {"action": "extend", "metavar": "ID"}
    add("--drop", nargs="+", help="remove these series; join several keys by commas", **ids)
    add("--refit", nargs="*", help="fit these series again, or with no ID, all of them", **ids)
    add = command.add_argument_group("results").add_argument
    _keeping_flags(add, "keep the data in that file (default: if SAVED has them)")


def _backtest_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _order_flags(add)
    add("--steps", type=int, metavar="H", default=1, help="rows ahead (default: 1)")
    add("--id", **_KEY, help="score each series of a long file")
    purpose = "the first date to forecast; or the rows before it, or their share (default: 0.6)"
    add("--start", type=_number_or_text, default=0.6, help=purpose)
    add("--refit", type=int, metavar="N", default=1, help="fit at every N-th origin (default: 1)")
    add("--window", type=int, metavar="N", help="the most rows that a fit sees")
    _panel_flags(add)
    _fitting_flags(command)
    _output_flags(command.add_argument_group("results").add_argument)


def _fit_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _order_flags(add)
    add("--id", **_KEY, help="fit each series of a long file")
    _panel_flags(add)
    add("--start", dest="resumed", metavar="SAVED", help="start from a saved fit")
    _fitting_flags(command)
    _keeping_flags(command.add_argument_group("results").add_argument)


def _select_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--max-order", nargs="+", type=int, metavar="N", help="the largest P Q; or P D Q, D fixed")
    add("--max-index", type=int, metavar="K", help="the largest Kronecker index of an echelon form")
    command.add_argument("--criterion", choices=CRITERIA, help="default: aicc; for indices, bic")
    _fitting_flags(command)
    _keeping_flags(command.add_argument_group("results").add_argument)


_COMMANDS = {
    "forecast": ("Forecast from a file of data, or from a saved fit.", _forecast_flags),
    "update": ("Take new rows into a saved fit, and forecast from there.", _update_flags),
    "backtest": ("Score a model's forecasts out of sample.", _backtest_flags),
    "fit": ("Fit a model to a file.", _fit_flags),
    "select": ("Choose the orders.", _select_flags),
}


def _number_or_text(text: str) -> int | float | str:
    try:
        return int(float(text)) if float(text).is_integer() else float(text)
    except ValueError:
        return text


def _order_flags(add: Adder) -> None:
    numbers: dict[str, Any] = {"nargs": "+", "type": int, "metavar": "N"}
    add("--order", help="P Q, or P D Q with D differences (default: chosen for you)", **numbers)
    add("--rank", type=int, metavar="R", help="with --order P Q: error correction of this rank")
    add("--factors", type=int, metavar="K", help="a factor model; --order P Q is then the factors'")
    add("--echelon", help="the Kronecker indices of an echelon form", **numbers)


def _fitting_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help="CSV, TSV, text or xlsx; - for standard input")
    _data_flags(command.add_argument_group("data").add_argument)
    _model_flags(command.add_argument_group("model").add_argument)
    _search_flags(command.add_argument_group("search").add_argument)


def _data_flags(add: Adder) -> None:
    add("--columns", nargs="+", metavar="NAME", help="the series (default: all numeric ones)")
    add("--exog", nargs="+", default=[], metavar="NAME", help="columns to use as regressors")
    add("--log", action="store_true", help="model and forecast the logarithms of the series")
    add("--period", type=int, metavar="S", help="rows in a season, for the automatic model")


def _help(description: str, examples: str) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": f"examples:\n{examples}\n\n{_EXIT_CODES}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # or a later flag could break a script that abbreviates
    }


def _choice_flags(add: Adder) -> None:
    """What the automatic model chooses, unless it is given. With an order, each is off."""
    add("--holidays", metavar="CODE", help="a country or region, such as US or DE-BY")
    add("--calendar", choices=("auto", "none"), help="regressors that come from the dates")
    purpose = "log, sqrt, a Box-Cox power, auto or none; forecasts stay in the data's units"
    add("--transform", type=_number_or_text, metavar="KIND", help=purpose)
    add("--outliers", choices=("auto", "none"), help="find wild cells and level shifts")
    purpose = "limits for the forecasts, such as 0,100 or 0, or share=0,1 for one series"
    add("--bounds", action="append", metavar="[NAME=]LOW,HIGH", help=purpose)
    add("--shocks", choices=SHOCKS, help="their distribution (default with an order: normal)")
    add("--volatility", choices=("garch", "none"), help="a GARCH(1,1) for each series' variance")
    purpose = "a column is a weighted sum of its latest rows, such as gdp=1,1,1 or gdp=growth"
    add("--aggregate", action="extend", nargs="+", metavar="NAME=WEIGHTS", help=purpose)


def _panel_flags(add: Adder) -> None:
    purpose = "the keys that each level of totals keeps, joined by commas; all for the grand total"
    add("--totals", action="extend", nargs="+", metavar="KEYS", help=purpose)
    add("--absent", choices=("gap", "zero"), help="what a date without a row means (default: gap)")
    purpose = (
        "with --order, draw the series from one population: partial, full, or by block as in "
        "phi=full,mu=none; without, let young series borrow from older ones (the default)"
    )
    add("--pool", nargs="?", const=True, metavar="KIND", help=purpose)
    add("--no-pool", dest="pool", action="store_const", const=False, help="fit each series alone")
    purpose = "with --order and --pool, columns that shift the population's mean"
    add("--covariates", action="extend", nargs="+", metavar="COLUMN", help=purpose)


def _model_flags(add: Adder) -> None:
    season = {"nargs": 4, "type": int, "metavar": tuple("PDQS"), "action": "append"}
    season["help"] = "period S; repeat the flag for several seasons"
    add("--seasonal-order", "--seasonal", **season)
    add("--mean", action=argparse.BooleanOptionalAction, help="default: yes, unless differencing")
    add("--shrink", action="store_true", help="shrink the lag coefficients, as the data suggest")
    add("--noise", action="store_true", default=None, help="estimate errors of measurement")
    _choice_flags(add)
    purpose = "--no-stationary fits a VAR in levels by least squares"
    add("--stationary", action=argparse.BooleanOptionalAction, help=purpose)
    add("--fix", action="extend", nargs="+", metavar="NAME=VALUE", help="hold an entry")
    add("--cov", choices=("full", "diagonal"), help="the form of sigma")
    add("--method", choices=(*METHODS, "multistep"), help="the likelihood (default: exact)")
    add("--truncate", type=float, metavar="TOL", help="trade accuracy for time")
    kinds = [kind or "none" for kind in STDERR_KINDS]
    add("--stderr", choices=kinds, help="default: hessian")


def _search_flags(add: Adder) -> None:
    add("--starts", type=int, metavar="N", help="starting points (default: from the data)")
    add("--tol", type=float, help="accuracy of the estimates (default: 1e-4)")
    add("--max-evals", type=int, metavar="N", help="cap on evaluations of the likelihood")
    purpose = "print each iteration to standard error"
    add("--monitor", action="store_true", default=None, help=purpose)


def _keeping_flags(add: Adder, of_data: str = "put the data in that file too") -> None:
    add("--forecast", dest="steps", type=int, metavar="H", help="forecast H rows")
    _saving_flags(add, of_data)
    _result_flags(add)


def _saving_flags(add: Adder, of_data: str) -> None:
    add("--save", metavar="F", help="save the fit as JSON")
    add("--save-data", action=argparse.BooleanOptionalAction, help=of_data)


def _result_flags(add: Adder) -> None:
    add("--quantiles", nargs="+", type=float, metavar="Q", help="give these, in place of intervals")
    add("--future", metavar="F", help="a file with the regressors for the forecast rows")
    add("--given", metavar="F", help="a file with later cells to hold, empty where they are free")
    add("--estimation-error", action="store_true", help="count it in the forecasts' intervals")
    add("--aggregated", action="store_true", help="forecast the sums, not the underlying series")
    add("--residuals", metavar="F", help="with --id, write the fitted values and residuals as CSV")
    add("--show", metavar="ID", help="the series or total that --plot draws (default: the top one)")
    _output_flags(add)


def _output_flags(add: Adder) -> None:
    add("--level", type=float, default=0.95, help="coverage of the intervals (default: 0.95)")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--output", "-o", metavar="F", help="write the forecasts, or else the table, as CSV")
    add("--plot", metavar="F", help="draw the forecasts, or else the diagnostics")


def _reading_flags(add: Adder) -> None:
    purpose = "the column of dates or row numbers, or none; repeat it for a time in several columns"
    add("--time", action="append", metavar="COLUMN", help=purpose)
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
