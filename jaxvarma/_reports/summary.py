"""The report on a fit, as text and as HTML."""

import html
import math
from collections.abc import Iterable
from itertools import compress

import numpy as np

from .._analysis.diagnostics import checks
from .._analysis.figures import CRITERIA, criterion, standard_errors
from .._analysis.tails import normal_quantile
from .._analysis.text import Summary, aligned, escaped, labelled
from .._estimation.record import Record
from .._estimation.status import degenerate_message
from .._model.shrinkage import GROUPS
from . import steps

_ERRORS = {
    "hessian": "from the exact Hessian",
    "fixed_sigma": "from the exact Hessian, with sigma held fixed",
    "opg": "from the outer product of the scores",
    "robust": "robust (sandwich)",
    "information": "from the information matrix",
    "leading": "from the Hessian, which is approximate among the least informative series",
    "gauss_newton": "approximate, from the one-step errors",
    None: "not computed",
}


def labels(record: Record) -> list[str]:
    """Return the names of the rows of the table of parameters."""
    return list(compress(record.model.names, ~record.model.hidden))


def columns(record: Record) -> dict[str, np.ndarray]:
    """Return the columns of the table of parameters."""
    shown = ~record.model.hidden
    estimate, stderr = record.estimates.x[0, shown], standard_errors(record)[0, shown]
    free = record.model.free[shown]
    usable = np.where(free, stderr, np.nan)
    z, reach = estimate / usable, normal_quantile(0.95) * usable
    z[record.model.form.mask("df")[shown]] = np.nan  # Zero is no value that it could have.
    return {
        "estimate": estimate.copy(),
        "stderr": stderr.copy(),
        "z": z,
        "p_value": np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z]),
        "lower": estimate - reach,
        "upper": estimate + reach,
        "fixed": ~free,
    }


def _facts(record: Record) -> list[tuple[str, str]]:
    model, e = record.model, record.estimates
    kind = "exact" if model.truncate is None else f"truncated at {model.truncate:g}"
    kind = "conditional" if model.method == "conditional" or record.family.is_conditional else kind
    search = (
        f"{e.iterations[0]} iterations, {e.evaluations[0]} evaluations; "
        f"{e.starts_at_best[0]} of {e.starts[0]} starts reached this value"
    )
    is_large = model.free.sum() > record.family.largest_hessian
    is_partial = is_large and record.stderr_kind == "hessian"
    criteria = (f"{name.upper()} {criterion(record, name)[0]:.2f}" for name in CRITERIA)
    return [
        ("Series", ", ".join(model.series)),
        *_aggregates(record),
        *steps.lines(record),
        ("Observations", f"{e.nobs[0]} rows, for {model.free.sum()} free parameters"),
        *_shrinkage(record),
        ("Log-likelihood", f"{e.loglike[0]:.2f} ({kind})"),
        ("Criteria", "   ".join(criteria)),
        ("Status", f"{record.status}. {e.message[0]}"),
        *([("Degenerate", degenerate_message(record.model))] if e.degenerate[0] else []),
        ("Search", search),
        ("Standard errors", _ERRORS["leading" if is_partial else record.stderr_kind]),
        *checks.headline(record),
    ]


def _choices(record: Record) -> list[tuple[str, str]]:
    """Return the facts of a fit by `auto`, whose parameters are too many to read."""
    e, names = record.estimates, record.model.series
    status = f"{record.status}. {e.message[0]}" if record.status else str(record.status)
    parts = "impute()" if record.structure.aggregation else "components()"
    figures = f"{e.nobs[0]} rows, log-likelihood {e.loglike[0]:.2f}; {status}"
    return [
        ("Series", ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)),
        *_aggregates(record),
        *record.decisions[:1],
        *steps.lines(record),
        *record.decisions[1:],
        ("Fit", figures),
        *([("Degenerate", degenerate_message(record.model))] if e.degenerate[0] else []),
        ("More", f"table(), {parts}, effects() and diagnose()"),
    ]


def _aggregates(record: Record) -> list[tuple[str, str]]:
    return [
        ("Aggregate", f"{name} is seen with the weights {', '.join(f'{w:.4g}' for w in weights)}")
        for name, weights in record.model.aggregate.items()
    ]


def _shrinkage(record: Record) -> list[tuple[str, str]]:
    e = record.estimates
    if not record.model.shrinkage:
        return []
    scales = ", ".join(
        f"{name} {scale:.3g}" for name, scale in zip(GROUPS, e.shrink[0], strict=True)
    )
    return [("Shrinkage", f"{scales}; {e.parameters[0]:.1f} effective parameters")]


def _cells(record: Record) -> list[list[str]]:
    def number(value: float, form: str) -> str:
        return "" if np.isnan(value) else format(value, form)

    table, rows = columns(record), [["parameter", "estimate", "stderr", "z", "p"]]
    for i, name in enumerate(labels(record)):
        error = "fixed" if table["fixed"][i] else number(table["stderr"][i], "#.4g") or "n/a"
        tests = [number(table["z"][i], ".2f"), number(table["p_value"][i], ".3f")]
        rows.append([name, number(table["estimate"][i], "#.6g"), error, *tests])
    return rows


def _html_rows(rows: Iterable[Iterable[str]], tag: str = "td", style: str = "") -> str:
    cell = f"<{tag}{style}>{{}}</{tag}>"
    safe = [map(escaped, row) for row in rows]
    return "".join(f"<tr>{''.join(map(cell.format, row))}</tr>" for row in safe)


def summarize(record: Record) -> Summary:
    """Return the whole report."""
    name, formulas = record.model.title, record.model.equations
    left = ' style="text-align:left"'
    if record.decisions:
        facts = _choices(record)
        report = Summary("\n".join([name, *labelled(facts)]))
        report._html = f"<div><h4>{name}</h4><table>{_html_rows(facts, style=left)}</table></div>"
        return report
    facts, cells = _facts(record), _cells(record)
    lines = [name, "", *("    " + formula for formula in formulas), "", *labelled(facts)]
    report = Summary("\n".join([*lines, "", *aligned(cells)]))
    report._html = (
        f"<div><h4>{name}</h4><pre>{html.escape(chr(10).join(formulas))}</pre>"
        f"<table>{_html_rows(facts, style=left)}</table>"
        f"<table>{_html_rows(cells[:1], 'th')}{_html_rows(cells[1:])}</table></div>"
    )
    return report
