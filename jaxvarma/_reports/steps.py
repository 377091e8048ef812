"""A summary's lines on the transform, the calendar and the outliers that a fit has."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from .._analysis.components import effects
from .._analysis.forecasts.watching import described
from .._data.steps.steps import Steps
from .._data.steps.support import Support
from .._data.steps.transform import BoxCox
from .._estimation.record import Checks, Record

_MOST_NAMED = 3
_CLEAR = 3.0  # standard errors, for one of a part's terms
_LARGE = 6.0  # standard deviations, for a shock to be worth a word
_UNCLEAR = " (shrunk: not clear)"
_PARTS = {"day": "daily", "week": "weekly", "year": "yearly", "exog": "curves in exog"}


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


def lines(record: Record) -> Checks:
    """Return the labels and texts."""
    if not (steps := record.steps):
        return []
    names = record.labels.names
    transforms = [str(t) * (t.power != 1) for t in steps.transforms]
    supports, schedule = [*map(_support, steps.supports, steps.transforms)], steps.design.schedule
    zeros = [
        described(life.spells, record.labels, schedule) if life else "" for life in steps.lives
    ]
    aside = steps.relations.described(names, record.model.regressors) if steps.relations else []
    found = [
        ("Set aside", "; ".join(aside[:_MOST_NAMED]) + "; and more" * (len(aside) > _MOST_NAMED)),
        ("Zero", by_kind(names, zeros)),
        ("Transform", by_kind(names, transforms)),
        ("Calendar", _calendar(record, steps)),
        ("Outliers", _outliers(record, steps) if steps.watch else ""),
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


def _calendar(record: Record, steps: Steps) -> str:
    table, names = effects(record), record.labels.names
    if table.empty:
        return ""
    schedule = steps.design.schedule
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


def _outliers(record: Record, steps: Steps) -> str:
    counts = [sum(one.kind == kind for one in steps.outliers) for kind in ("additive", "level")]
    if not any(counts):
        large = int(np.sum(np.abs(record.family.resampled_shocks(record)) > _LARGE))
        kept = f"none taken out; {large} very large shock{'s' * (large != 1)}, which may recur"
        return kept if large else "none found"
    text = f"{counts[0]} additive, {counts[1]} level shift{'s' * (counts[1] != 1)}; see .outliers"
    return text + "; the last row is one" * bool(steps.doubts.any())
