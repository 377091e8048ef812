"""The report on a `Fit`, as text and as HTML."""

import abc
import html
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.forecasts import normal_quantile
from .._calls.estimated import CRITERIA
from .._model.model import Model

if TYPE_CHECKING:
    from .._calls.fit import Fit

WIDTH = 88  # of every report
_ERRORS = {
    "hessian": "from the exact Hessian",
    "fixed_sigma": "from the exact Hessian, with sigma held fixed",
    "opg": "from the outer product of the scores",
    "robust": "robust (sandwich)",
    None: "not computed",
}


class Summary(str):
    """Text that a terminal prints as it is, and a notebook shows as HTML."""

    _html = ""  # if it has a layout of its own

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html or f"<pre>{_escaped(self)}</pre>"


class Report(abc.ABC):
    """A result that shows itself as lines of text, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _lines(self) -> list[str]:
        """Return the text."""

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return Summary(repr(self))._repr_html_()


def title(model: Model) -> str:
    """Name the model, such as `VARIMA(0,1,1)(0,1,1)[12] of 2 series`."""
    s = model.structure
    orders = s.order if s.lost else s.order[::2]
    name = ("V" if s.m > 1 else "") + ("ARIMA" if s.lost else "ARMA")
    name += f"({','.join(map(str, orders))})"
    if s.period > 1:
        name += f"({','.join(map(str, s.seasonal_order[:3]))})[{s.period}]"
    return name + (f" of {s.m} series" if s.m > 1 else "")


def equations(model: Model) -> list[str]:
    """Write out the model, with the minus sign of `theta`."""
    s = model.structure

    def factor(key: str) -> str:
        lags = [f"{key}{j} B^{j * s.spacing(key)}" for j in range(1, s.shapes[key][0] + 1)]
        lags = [term.removesuffix("^1") for term in lags]
        shown = lags if len(lags) < 4 else [lags[0], "...", lags[-1]]
        return f"({' - '.join(['I', *shown])}) " if lags else ""

    level = "y(t) - beta x(t)" if s.regressors else "y(t)"
    if s.lost:
        differences = "".join(f"(1 - B^{lag})".replace("^1)", ")") for lag in s.lags)
        level = f"{differences} " + (f"({level})" if s.regressors else level)
    left, right = (factor(key) + factor("seasonal_" + key) for key in ("phi", "theta"))
    return [f"w(t) = {level}{' - mu' * s.mean}", f"{left}w(t) = {right}a(t),   a(t) ~ N(0, sigma)"]


def columns(fit: "Fit") -> dict[str, np.ndarray]:
    """Return the columns of the table of parameters."""
    estimate, stderr, free = fit._estimates.x[0], fit._errors[0], fit._model.free
    usable = np.where(free, stderr, np.nan)
    z, reach = estimate / usable, normal_quantile(0.95) * usable
    return {
        "estimate": estimate.copy(),
        "stderr": stderr.copy(),
        "z": z,
        "p_value": np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z]),
        "lower": estimate - reach,
        "upper": estimate + reach,
        "fixed": ~free,
    }


def _facts(fit: "Fit") -> list[tuple[str, str]]:
    model = fit._model
    kind = "conditional" if model.method == "conditional" else "exact"
    kind = kind if model.truncate is None or kind != "exact" else f"truncated at {model.truncate:g}"
    search = (
        f"{fit.iterations} iterations, {fit.evaluations} evaluations; "
        f"{fit.starts_at_best} of {fit.starts} starts reached this value"
    )
    return [
        ("Series", ", ".join(model.series)),
        ("Observations", f"{fit.nobs} rows, for {model.free.sum()} free parameters"),
        ("Log-likelihood", f"{fit.loglike:.2f} ({kind})"),
        ("Criteria", "   ".join(f"{c.upper()} {getattr(fit, c):.2f}" for c in CRITERIA)),
        ("Status", f"{fit.status}. {fit.message}"),
        ("Search", search),
        ("Standard errors", _ERRORS[fit._stderr_kind]),
        *fit._checks,
    ]


def _cells(fit: "Fit") -> list[list[str]]:
    def number(value: float, form: str) -> str:
        return "" if np.isnan(value) else format(value, form)

    table, rows = columns(fit), [["parameter", "estimate", "stderr", "z", "p"]]
    for i, name in enumerate(fit._model.names):
        error = "fixed" if table["fixed"][i] else number(table["stderr"][i], "#.4g") or "n/a"
        tests = [number(table["z"][i], ".2f"), number(table["p_value"][i], ".3f")]
        rows.append([name, number(table["estimate"][i], "#.6g"), error, *tests])
    return rows


def aligned(rows: list[list[str]]) -> list[str]:
    """Lay cells out in columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def labelled(facts: list[tuple[str, str]], width: int = WIDTH) -> list[str]:
    """Wrap each text beside its label."""
    return [
        line
        for label, text in facts
        for line in textwrap.wrap(
            text, width, initial_indent=label.ljust(17), subsequent_indent=" " * 17
        )
    ]


def _escaped(text: str) -> str:
    # A dollar sign stands alone in an element, or a notebook would typeset what lies between two.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_rows(rows: Any, tag: str = "td", style: str = "") -> str:
    cell = f"<{tag}{style}>{{}}</{tag}>"
    escaped = [map(_escaped, row) for row in rows]
    return "".join(f"<tr>{''.join(map(cell.format, row))}</tr>" for row in escaped)


def summarize(fit: "Fit") -> Summary:
    """Return the whole report."""
    name, formulas, facts, cells = (
        title(fit._model),
        equations(fit._model),
        _facts(fit),
        _cells(fit),
    )
    lines = [name, "", *("    " + formula for formula in formulas), "", *labelled(facts)]
    report = Summary("\n".join([*lines, "", *aligned(cells)]))
    left = ' style="text-align:left"'
    report._html = (
        f"<div><h4>{name}</h4><pre>{html.escape(chr(10).join(formulas))}</pre>"
        f"<table>{_html_rows(facts, style=left)}</table>"
        f"<table>{_html_rows(cells[:1], 'th')}{_html_rows(cells[1:])}</table></div>"
    )
    return report
