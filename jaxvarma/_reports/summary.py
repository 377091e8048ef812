"""The report on a fit, as text and as HTML: its model, preprocessing, figures and parameters."""

import html
import math
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from .._analysis import diagnostics
from .._analysis.components import effects
from .._analysis.text import Summary, aligned, escaped, labelled, normal_quantile
from .._families.delta import CRITERIA, criterion, standard_errors
from .._families.results import Checks, Results
from .._forecast.refiltering import described
from .._model.shrinkage import GROUPS
from .._optimize.status import POOLED, degenerate_message
from .._prep.preprocessing import BoxCox, Preprocessing
from .._prep.support import Support

_MOST_NAMED = 3
_CLEAR = 3.0  # standard errors, for one of a part's terms
_LARGE = 6.0  # standard deviations, for a shock to be worth a word
_UNCLEAR = " (shrunk: not clear)"
_PARTS = {
    "day": "daily",
    "week": "weekly",
    "month": "monthly",
    "year": "yearly",
    "exog": "curves in exog",
}
_ERRORS = {
    "hessian": "from the exact Hessian",
    "fixed_sigma": "from the exact Hessian, with sigma held fixed",
    "opg": "from the outer product of the scores",
    "robust": "robust (sandwich)",
    "information": "from the information matrix",
    "leading": "from the Hessian, which is approximate among the least informative series",
    "pooled": "posterior standard deviations, given the population",
    "gauss_newton": "approximate, from the one-step errors",
    None: "not computed",
}


def listed(names: Sequence[str], chosen: Sequence[bool] | np.ndarray) -> str:
    """Name the `chosen` series in a few words."""
    some = list(compress(names, chosen))
    if len(some) == len(names) > 1:
        return "every series"
    more = f" and {len(some) - _MOST_NAMED} more" if len(some) > _MOST_NAMED else ""
    return ", ".join(some[:_MOST_NAMED]) + more


def by_kind(names: Sequence[str], kinds: Sequence[str]) -> str:
    """Say which series are of each kind. An empty kind is left out."""
    if len(names) == 1:
        return kinds[0]
    each = [k for k in dict.fromkeys(kinds) if k]
    return "; ".join(f"{k} for {listed(names, [own == k for own in kinds])}" for k in each)


def _preprocessing(results: Results) -> Checks:
    """Return the labels and texts that say what was done to the data."""
    if not (prep := results.prep):
        return []
    names = results.labels.names
    transforms = [str(t) * (t.power != 1) for t in prep.transforms]
    supports, schedule = [*map(_support, prep.supports, prep.transforms)], prep.design.schedule
    zeros = [
        described(life.spells, results.labels, schedule) if life else "" for life in prep.lives
    ]
    aside = prep.relations.described(names, results.model.regressors) if prep.relations else []
    found = [
        ("Set aside", "; ".join(aside[:_MOST_NAMED]) + "; and more" * (len(aside) > _MOST_NAMED)),
        ("Zero", by_kind(names, zeros)),
        ("Transform", by_kind(names, transforms)),
        ("Calendar", _calendar(results, prep)),
        ("Outliers", _outliers(results, prep) if prep.watch else ""),
        ("Forecasts", by_kind(names, supports)),
    ]
    return [(label, text) for label, text in found if text]


def _support(support: Support, transform: BoxCox) -> str:
    texts = [
        "whole numbers from 0" if support.is_count else "never below 0" * support.is_nonnegative,
        "never falling" * (support.total is not None),
        f"within {support.interval}" * (support[:2] != (None, None)),
        "capped far out, as they have no mean otherwise" * (transform.power < 0),
    ]
    return ", ".join(filter(None, texts))


def _calendar(results: Results, prep: Preprocessing) -> str:
    table, names = effects(results), results.labels.names
    if table.empty:
        return ""
    schedule = prep.design.schedule
    clear = table[table.estimate.abs() > _CLEAR * table.stderr]
    texts: dict[str, list[str]] = {}
    for part in sorted(set(table.part), key=lambda part: ([*_PARTS, part].index(part), part)):
        has_it = np.isin(names, clear.series[clear.part == part])
        who = "" if len(names) == 1 else f" in {listed(names, has_it)}"
        is_trading = part == "week" and schedule and schedule.trading_days
        word = "trading days" if is_trading else _PARTS.get(part, part)
        texts.setdefault(who if has_it.any() else _UNCLEAR, []).append(word)
    ordered = sorted(texts.items(), key=lambda item: item[0] == _UNCLEAR)
    return "; ".join(", ".join(parts) + who for who, parts in ordered)


def _outliers(results: Results, prep: Preprocessing) -> str:
    counts = [sum(one.kind == kind for one in prep.outliers) for kind in ("additive", "level")]
    if not any(counts):
        large = int(np.sum(np.abs(results.family.resampled_shocks(results)) > _LARGE))
        kept = f"none taken out; {large} very large shock{'s' * (large != 1)}, which may recur"
        return kept if large else "none found"
    text = f"{counts[0]} additive, {counts[1]} level shift{'s' * (counts[1] != 1)}; see .outliers"
    return text + "; the last row is one" * bool(prep.doubts.any())


def labels(results: Results) -> list[str]:
    """Return the names of the rows of the table of parameters."""
    return list(compress(results.model.names, ~results.model.hidden))


def columns(results: Results) -> dict[str, np.ndarray]:
    """Return the columns of the table of parameters."""
    shown = ~results.model.hidden
    estimate, stderr = results.estimates.x[0, shown], standard_errors(results)[0, shown]
    free = results.model.free[shown]
    usable = np.where(free, stderr, np.nan)
    z, reach = estimate / usable, normal_quantile(0.95) * usable
    z[results.model.form.mask("df")[shown]] = np.nan  # Zero is no value that it could have.
    return {
        "estimate": estimate.copy(),
        "stderr": stderr.copy(),
        "z": z,
        "p_value": np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z]),
        "lower": estimate - reach,
        "upper": estimate + reach,
        "fixed": ~free,
    }


def _facts(results: Results) -> list[tuple[str, str]]:
    model, e = results.model, results.estimates
    kind = "exact" if model.truncate is None else f"truncated at {model.truncate:g}"
    kind = "conditional" if model.method == "conditional" or results.family.is_conditional else kind
    search = (
        f"{e.iterations[0]} iterations, {e.evaluations[0]} evaluations; "
        f"{e.starts_at_best[0]} of {e.starts[0]} starts reached this value"
    )
    is_large = model.free.sum() > results.family.largest_hessian
    errors = "leading" if is_large and results.stderr_kind == "hessian" else results.stderr_kind
    errors = errors and ("pooled" if e.message[0].startswith(POOLED) else errors)
    criteria = (f"{name.upper()} {criterion(results, name)[0]:.2f}" for name in CRITERIA)
    return [
        ("Series", ", ".join(model.series)),
        *_aggregates(results),
        *_preprocessing(results),
        ("Observations", f"{e.nobs[0]} rows, for {model.free.sum()} free parameters"),
        *_shrinkage(results),
        ("Log-likelihood", f"{e.loglike[0]:.2f} ({kind})"),
        ("Criteria", "   ".join(criteria)),
        ("Status", f"{results.status}. {e.message[0]}"),
        *([("Degenerate", degenerate_message(results.model))] if e.degenerate[0] else []),
        ("Search", search),
        ("Standard errors", _ERRORS[errors]),
        *diagnostics.headline(results),
    ]


def _choices(results: Results) -> list[tuple[str, str]]:
    """Return the facts of a fit by `auto`, whose parameters are too many to read."""
    e, names = results.estimates, results.model.series
    status = f"{results.status}. {e.message[0]}" if results.status else str(results.status)
    parts = "impute()" if results.structure.aggregation else "components()"
    figures = f"{e.nobs[0]} rows, log-likelihood {e.loglike[0]:.2f}; {status}"
    return [
        ("Series", ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)),
        *_aggregates(results),
        *results.decisions[:1],
        *_preprocessing(results),
        *results.decisions[1:],
        ("Fit", figures),
        *([("Degenerate", degenerate_message(results.model))] if e.degenerate[0] else []),
        ("More", f"table(), {parts}, effects() and diagnose()"),
    ]


def _aggregates(results: Results) -> list[tuple[str, str]]:
    return [
        ("Aggregate", f"{name} is seen with the weights {', '.join(f'{w:.4g}' for w in weights)}")
        for name, weights in results.model.aggregate.items()
    ]


def _shrinkage(results: Results) -> list[tuple[str, str]]:
    e = results.estimates
    if not results.model.shrinkage:
        return []
    scales = ", ".join(map("{} {:.3g}".format, GROUPS, e.shrink[0]))
    return [("Shrinkage", f"{scales}; {e.parameters[0]:.1f} effective parameters")]


def _cells(results: Results) -> list[list[str]]:
    def number(value: float, form: str) -> str:
        return "" if np.isnan(value) else format(value, form)

    table, rows = columns(results), [["parameter", "estimate", "stderr", "z", "p"]]
    for i, name in enumerate(labels(results)):
        error = "fixed" if table["fixed"][i] else number(table["stderr"][i], "#.4g") or "n/a"
        tests = [number(table["z"][i], ".2f"), number(table["p_value"][i], ".3f")]
        rows.append([name, number(table["estimate"][i], "#.6g"), error, *tests])
    return rows


def _html_rows(rows: Iterable[Iterable[str]], tag: str = "td", style: str = "") -> str:
    cell = f"<{tag}{style}>{{}}</{tag}>"
    safe = [map(escaped, row) for row in rows]
    return "".join(f"<tr>{''.join(map(cell.format, row))}</tr>" for row in safe)


def summarize(results: Results) -> Summary:
    """Return the whole report."""
    name, formulas = results.model.title, results.model.equations
    left = ' style="text-align:left"'
    if results.decisions:
        facts = _choices(results)
        report = Summary("\n".join([name, *labelled(facts)]))
        report._html = f"<div><h4>{name}</h4><table>{_html_rows(facts, style=left)}</table></div>"
        return report
    facts, cells = _facts(results), _cells(results)
    lines = [name, "", *("    " + formula for formula in formulas), "", *labelled(facts)]
    report = Summary("\n".join([*lines, "", *aligned(cells)]))
    report._html = (
        f"<div><h4>{name}</h4><pre>{html.escape(chr(10).join(formulas))}</pre>"
        f"<table>{_html_rows(facts, style=left)}</table>"
        f"<table>{_html_rows(cells[:1], 'th')}{_html_rows(cells[1:])}</table></div>"
    )
    return report
