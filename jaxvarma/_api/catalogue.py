"""A panel that changes: members arrive, outgrow their models and leave, and its totals follow."""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._auto.checking import marked
from .._data.dates import check_unique, local_clock, row_numbers
from .._data.frequency import YEAR, step_of
from .._data.labels import Excerpt, Index, Labels, read_exog, read_rows
from .._data.matching import beside, common_times, on_rows, placed
from .._data.memo import remembering
from .._data.panel import Member, Panel, listed_ids, new_ids, panel_grid, usual_values, with_gaps
from .._data.totals import is_total, parts_of, summed
from .._families.catalogue import Catalogue
from .._families.regarima.single import FEW
from .._families.results import PanelResults, Results, refused
from .._forecast.borrowing import is_young, pool_of
from .._forecast.membership import enrolled, has_all_rows, known_rows, without_data
from .._forecast.panels import (
    Notes,
    carried_to,
    in_panel,
    index_of,
    lagging,
    latest_times,
    refusals_in,
    split_rows,
    update_members,
)
from .._forecast.updating import update
from .._optimize.status import Options, Status
from .._prep.holiday_dates import restored_holidays
from .members import fit_one_by_one, fitter_of, summed_up
from .population import joining, pooled, with_newcomers

Changed = tuple[PanelResults, list[str]]  # with what to warn of
_RELEARNING = 1.25  # The members' common traits are found anew when the panel has grown so much.
_MATURE = 36, 800  # A model of more rows than a year and a tenth, within these, is not outgrown.
_ERRORS = 64  # rows of residuals behind the dependence between members
_NEEDS_DATA = "the panel was saved without them: save it with save(path, data=True)"
_BORROWED = (
    "Borrowed",
    "while it is young, its forecasts also draw on the seasons, growth, spread and regressors' "
    "effects of the panel's older members",
)


@remembering()
def created(panel: Panel, catalogue: Catalogue, executor: Any, progress: bool | None) -> Changed:
    """Fit the members of a new panel, and its totals."""
    members, notes = _fitted(panel, catalogue, executor, progress, is_first=True)
    results = PanelResults(panel.ids, members, *panel[2:], catalogue=catalogue)
    results, more = _settled(results, set(), True, executor)
    return results, notes + more + lagging(results)


def _fitted(
    panel: Panel,
    catalogue: Catalogue,
    executor: Any = None,
    progress: bool | None = None,
    is_first: bool = False,
) -> tuple[list[Results], list[str]]:
    """Fit members as the catalogue says, and give each what it must keep for the panel."""
    fitter, in_python = fitter_of(catalogue, panel)
    found, notes = fit_one_by_one(panel, fitter, executor, progress, in_python, is_first)
    members, needs_usual = found.records(), catalogue.is_absent_zero or bool(catalogue.levels)
    for i in found.fitted:
        (y, exog, *_), is_narrow = panel.members[i], members[i].model.regressors != panel.regressors
        if is_narrow or needs_usual:
            members[i] = enrolled(
                members[i],
                regressors=panel.regressors,
                cells=np.hstack([y, exog]) if is_narrow else None,
                usual=usual_values(exog) if needs_usual else None,
                is_absent_zero=catalogue.is_absent_zero,
            )
    return members, notes


def _with_fits(
    panel: PanelResults, data: dict[Hashable, Member], catalogue: Catalogue, executor: Any = None
) -> Changed:
    """Return the panel with new fits of these `data` by id. One that fails leaves the old fit."""
    if not data:
        return panel, []
    own = Panel([*data], [*data.values()], panel.series, panel.regressors, panel.keys)
    if panel.population:
        found, notes = joining(panel.population, own, Options(**catalogue.options))
    else:
        found, notes = _fitted(own, catalogue, executor)
    members = dict(zip(panel.ids, panel.records(), strict=True))
    for key, new in zip(data, found, strict=True):
        old = members.get(key)
        if new.status == Status.BAD_DATA:
            new = old if old and old.status != Status.BAD_DATA else new
        elif old and old.membership and old.membership.errors is not None:
            new = enrolled(new, errors=old.membership.errors)
        members[key] = new
    return replace(panel, ids=[*members], members=[*members.values()], batch=None), notes


def _settled(
    panel: PanelResults, renewed: set[Hashable], relearns: bool = False, executor: Any = None
) -> Changed:
    """Bring the totals and what young members borrow up to date. `renewed` totals get new fits."""
    if not (catalogue := panel.catalogue) or catalogue.model or not len(panel.fitted):
        return panel, []
    panel, notes = _with_totals(panel, renewed, executor) if panel.levels else (panel, [])
    members = panel.records()
    longest = max(members[i].length for i in panel.fitted)
    relearns |= longest >= _RELEARNING * catalogue.learned_from
    if relearns := relearns and panel.has_data:
        pool = pool_of(panel, panel.bottom) if catalogue.may_pool else None
        catalogue = catalogue._replace(pool=pool or catalogue.pool, learned_from=longest)
    times = _grid(panel) if panel.levels and relearns else None
    for i in panel.fitted:
        one = members[i] = in_panel(panel, members[i])
        if times is not None:
            one = enrolled(one, errors=_errors(one, times))
        elif panel.levels and not (one.membership and one.membership.errors is not None):
            one = enrolled(one, errors=np.zeros((_ERRORS, len(panel.series)), np.float16))
        was_young = bool(one.membership and one.membership.pool)
        is_open = was_young or relearns or not one.is_updated
        others = tuple(line for line in one.decisions if line != _BORROWED)
        if catalogue.pool and is_open and has_all_rows(one) and is_young(one, catalogue.pool):
            pool = tuple(prior.near(panel.ids[i]) for prior in catalogue.pool)
            one = replace(enrolled(one, pool=pool), decisions=(*others, _BORROWED))
        elif was_young:
            one = replace(enrolled(one, pool=None), decisions=others)
        members[i] = one
    return replace(panel, members=members, catalogue=catalogue), notes


def _grid(panel: PanelResults) -> Index:
    return panel_grid([panel.members[i].labels.index for i in panel.bottom], "totals")


def _errors(results: Results, times: Index) -> np.ndarray:
    """Return a member's standardised residuals at the panel's latest times, or else zeros.

    Each is added to the one before, since errors that last matter most to a forecast.
    """
    own = replace(results)  # so that the member does not hold on to its filter
    with np.errstate(all="ignore"):
        errors = np.nan_to_num((own.data.y[0] - own.predicted) / own.filter.spread).clip(-4, 4)
    rows = beside(times, results.labels.index)
    assert rows is not None
    errors = np.where(rows[:, None] < 0, 0, errors[rows])
    errors = np.pad(errors, ((_ERRORS, 0), (0, 0)))[-_ERRORS - 1 :]
    return (errors[1:] + errors[:-1]).astype(np.float16)


def _with_totals(panel: PanelResults, renewed: set[Hashable], executor: Any) -> Changed:
    """Sum the parts' rows. A total takes them in, or is fitted if it is new or has to be."""
    catalogue = panel.catalogue
    assert catalogue
    ids, parts = [panel.ids[i] for i in panel.bottom], [panel.member(i) for i in panel.bottom]
    totals = summed(ids, [*map(known_rows, parts)], panel.levels, _grid(panel))
    everyone, groups = zip(panel.ids, panel.records(), strict=True), parts_of(ids, panel.levels)
    members = {key: one for key, one in everyone if key in totals or not is_total(key)}
    todo, notes = {}, Notes()
    for key, rows in totals.items():
        old, can_fit = members.get(key), all(has_all_rows(parts[i]) for i in groups[key])
        if not old or old.status == Status.BAD_DATA or (can_fit and key in renewed):
            todo[key] = (
                rows if can_fit else rows._replace(refusal=f"It needs the data, and {_NEEDS_DATA}")
            )
            continue
        if key in renewed:
            text = (
                "Its parts have changed, so it is forecast as their sum. A new fit needs the data."
            )
            old = marked(old, Status.NOT_IDENTIFIED, text)
        index, first = rows.labels.index, 0
        assert index is not None
        if not can_fit and (seen := beside(index, old.labels.index)) is not None:
            first = int(np.flatnonzero(seen >= 0).max(initial=-1)) + 1
        y, exog = (Excerpt(a[first:], index[first:] if first else index) for a in rows[:2])
        try:
            members[key], found = update(old, y, exog if panel.regressors else None, Counter())
            notes += [(key, text) for text in found]
        except ValueError:  # A part has brought rows from before the total's first.
            todo |= {key: rows} if can_fit else {}
        if can_fit and _is_outgrown(members[key]):
            todo[key] = rows
    panel = replace(panel, ids=[*members], members=[*members.values()])
    options = catalogue.options | {"bounds": None}
    panel, more = _with_fits(panel, todo, catalogue._replace(options=options), executor)
    return panel, summed_up(notes) + _particular(more)


def _particular(notes: list[str]) -> list[str]:
    """Leave out the tally of statuses, which for a few members would read as that of the panel."""
    return [text for text in notes if not text.startswith("Of ")]


def _is_outgrown(results: Results) -> bool:
    """Whether the rows since a member's launch have doubled, and were few when it was fitted."""
    if not (prep := results.prep) or not results.is_updated:
        return False
    launch = min(life.launch if life else 0 for life in prep.lives)
    then, now = max(prep.design.rows - launch, 0), results.length - launch
    if now < 2 * max(then, 2) or all(life and life.is_shut for life in prep.lives):
        return False
    step = step_of(local_clock(results.labels.index))
    return then < np.clip(1.1 * YEAR / step if step else 0, *_MATURE)


def _catalogue_of(panel: PanelResults) -> tuple[Catalogue, list[str]]:
    """Return how the members were fitted; for a panel that does not say, as far as they show it."""
    if panel.catalogue:
        return panel.catalogue, []
    note = "The panel does not hold the options that it was fitted with, so new fits have {}."
    for one in map(panel.member, panel.fitted):
        if one.decisions:
            schedule = one.prep and one.prep.design.schedule
            options = {"holidays": schedule and restored_holidays(schedule.holidays)}
            return Catalogue(options), [note.format("the defaults of auto, with its holidays")]
        if not one.prep:
            found = Catalogue({"stderr": one.stderr_kind}, one.model)
            return found, [note.format("its model, and each is estimated alone")]
    raise ValueError("the panel was saved by an earlier release, without its options: fit it again")


@remembering()
def updated(panel: PanelResults, rows: Any, exog: Any, counts: Counter[str]) -> Changed:
    """See `Fits.update`. Adds to `counts` as `update` does, and the members that are "refused"."""
    has_data, (times, _), new = (
        panel.has_data,
        latest_times(panel),
        new_ids(rows, panel.ids, panel.keys),
    )
    if new:  # They enter as members without a model, and any such member is fitted to its rows.
        nothing = Member(np.zeros(0), np.zeros(0), Labels(panel.series), panel.regressors)
        members = [*panel.records(), *[refused(nothing, "it has no rows")] * len(new)]
        panel = replace(panel, ids=panel.ids + new, members=members, batch=None)
        panel = with_newcomers(panel, rows, new)
    refusals = refusals_in(panel, tables := split_rows(panel, rows, exog))
    given = {key: own for key, own in zip(panel.ids, tables, strict=True) if own[0] is not None}
    panel, by_id = update_members(panel, tables, counts, refusals)
    lacking = (
        k
        for k, one in zip(panel.ids, panel.records(), strict=True)
        if one.status == Status.BAD_DATA
    )
    arrivals = {key: given[key] for key in lacking if key in given and key not in refusals}
    panel, notes, joined = _admitted(panel, arrivals, refusals) if arrivals else (panel, [], {})
    if refusals and not (counts["taken"] or joined):  # The fault is then likely in the table.
        raise ValueError("series {!r}: {}".format(*next(iter(refusals.items()))))
    counts.update(refused=len(refusals), new=sum(joined.values()))
    by_id += [(key, f"Its rows are left out: {text}.") for key, text in refusals.items()]
    if failed := set(new) - set(joined):
        kept = [i for i, key in enumerate(panel.ids) if key not in failed]
        panel = replace(taken(panel, kept), catalogue=panel.catalogue)
    if panel.catalogue and panel.catalogue.is_absent_zero:
        notes += _idle_times(times, [own[0] for key, own in given.items() if key not in refusals])
        panel = _with_zeros(panel, refusals, by_id)
    panel = _grown(panel, has_data, by_id)
    # A part that comes with a past changes that of its totals.
    renewed = {*parts_of([key for key, count in joined.items() if count >= FEW], panel.levels)}
    lacks_pool = bool(joined and panel.catalogue and not panel.catalogue.pool and has_data)
    if not has_data:
        panel = replace(panel, members=[*map(_as_recorded, panel.records())])
    panel, more = _settled(panel, renewed, lacks_pool)
    if not has_data:
        panel = replace(panel, members=[*map(without_data, panel.records())])
    return panel, summed_up(by_id) + notes + more + lagging(panel)


def _as_recorded(results: Results) -> Results:
    """Let a member that was just fitted keep its rows as a young one does, and not as data."""
    if results.series is None or results.status == Status.BAD_DATA:
        return replace(results, series=None)
    return enrolled(without_data(results), cells=np.hstack(known_rows(results)[:2]))


def _admitted(
    panel: PanelResults, arrivals: dict[Hashable, tuple[Any, Any]], refusals: dict[Hashable, str]
) -> tuple[PanelResults, list[str], dict[Hashable, int]]:
    """Fit the members that have rows and no model. Also returns how many rows with a value each
    brought, if it got one. Any other joins the `refusals`.
    """
    times, _ = latest_times(panel)
    like = panel.members[panel.fitted[0] if len(panel.fitted) else 0].labels
    like = like if times is None else replace(like, index=times)
    data = {key: _read(panel, like, *own) for key, own in arrivals.items()}
    try:
        catalogue, notes = _catalogue_of(panel)
    except ValueError as error:
        catalogue, notes = Catalogue({}), []
        data = {key: member._replace(refusal=str(error)) for key, member in data.items()}
    if times is not None:  # A few rows cannot show their frequency, so they take the panel's.
        y, exog = (np.zeros((len(times), len(names))) for names in (panel.series, panel.regressors))
        eldest = Member(y, exog, like)
        own = Panel(
            [None, *data], [eldest, *data.values()], panel.series, panel.regressors, panel.keys
        )
        own = with_gaps(own, catalogue.is_absent_zero, bool(catalogue.levels))[0]
        data = dict(zip(data, own.members[1:], strict=True))
    panel, more = _with_fits(panel, data, catalogue)
    joined = {}
    for key, one in zip(panel.ids, panel.records(), strict=True):
        if key in data and one.status == Status.BAD_DATA:
            refusals[key] = one.estimates.message[0].rstrip(".")
        elif key in data:
            joined[key] = int((~np.isnan(data[key].y)).any(axis=1).sum())
    notes += [f"New series: {listed_ids([*joined])}."] * bool(joined)
    return panel, notes + [text for text in _particular(more) if "has no model" not in text], joined


def _read(panel: PanelResults, like: Labels, table: Any, exog: Any) -> Member:
    """Return a new member's rows, under the panel's names."""
    try:
        y, index = read_rows(table, like, "rows")
        if (index := on_rows(index, like.index)) is not None:
            check_unique(index, "rows")
        if local_clock(like.index) is not None and local_clock(index) is None:
            raise ValueError("the rows of a new series need their dates")
        if panel.regressors and exog is None:
            raise ValueError(f"the rows lack the regressors {', '.join(panel.regressors)}")
        if panel.regressors:
            x, of_exog = read_rows(exog, Labels(panel.regressors), "exog")
            exog = Labels((), None, on_rows(of_exog, like.index)).frame(x)
        x = read_exog(exog, len(y), index)[0]
    except ValueError as error:
        return Member(np.zeros(0), np.zeros(0), like, panel.regressors, str(error))
    index = None if like.index is None else row_numbers(len(y)) if index is None else index
    return Member(y, x, replace(like, index=index), panel.regressors)


def _idle_times(times: "Index | None", tables: list[Any]) -> list[str]:
    """Name the times that no member has a row for, since a lost file or a slip may be the cause."""
    given = [*map(index_of, tables)]
    with contextlib.suppress(ValueError):  # Such rows have been refused.
        place = placed(times, common_times(given)) if given else None
        if place and len(place.skipped):
            first = Labels((), None, place.labels).row_name(place.skipped[0])
            return [
                f"No series has a row for {len(place.skipped)} of the new times, from {first}, so "
                "all count as zero then. If rows are missing, send them later."
            ]
    return []


def _with_zeros(panel: PanelResults, refusals: dict[Hashable, str], notes: Notes) -> PanelResults:
    """Carry every member to the panel's last time. One whose rows were refused waits for them."""
    (times, lags), members = latest_times(panel), panel.records()
    for i in (i for i in panel.bottom if i in lags and panel.ids[i] not in refusals):
        assert times is not None
        try:
            members[i], found = carried_to(members[i], times)
        except ValueError as error:
            found = [f"Its absent rows cannot count as zero: {error}."]
        notes += [(panel.ids[i], text) for text in found]
    return replace(panel, members=members)


def _grown(panel: PanelResults, has_data: bool, notes: Notes) -> PanelResults:
    """Fit again the members that have outgrown what `auto` made of their first rows."""
    if not panel.catalogue or panel.catalogue.model:
        return panel
    members, data = panel.records(), {}
    for i in (i for i in panel.bottom if _is_outgrown(members[i])):
        text = "It has outgrown its first model, and "
        if has_all_rows(members[i]):
            data[panel.ids[i]] = known_rows(members[i])
            text += "was fitted again. Once it is no longer young, a new fit needs the data, and "
        else:
            text += "should be fitted again. That needs the data, and "
        notes += [(panel.ids[i], f"{text}{_NEEDS_DATA}.")] * (not has_data)
    return _with_fits(panel, data, panel.catalogue)[0]


@remembering()
def refitted(panel: PanelResults, positions: Sequence[int] | None) -> Changed:
    """See `Fits.refit`."""
    if not panel.has_data:
        raise ValueError(f"refit needs the data, and {_NEEDS_DATA}")
    catalogue, notes = _catalogue_of(panel)
    chosen = np.intersect1d(panel.fitted, panel.fitted if positions is None else positions)
    parts = np.intersect1d(chosen, panel.bottom)
    data = {panel.ids[i]: known_rows(in_panel(panel, panel.member(i))) for i in parts}
    if (old := panel.population) and positions is None:
        own = Panel([*data], [*data.values()], panel.series, panel.regressors, panel.keys)
        found, notes = pooled(
            own, old.model, old.pool, old.covariates, Options(**catalogue.options)
        )
        members = dict(zip(panel.ids + own.ids, panel.records() + found.records(), strict=True))
        return replace(found, ids=[*members], members=[*members.values()], batch=None), notes
    renewed = {panel.ids[i] for i in np.setdiff1d(chosen, parts)}
    panel, more = _with_fits(panel, data, catalogue)
    panel, rest = _settled(panel, renewed, positions is None)
    return panel, notes + more + rest


def taken(panel: PanelResults, positions: Sequence[int]) -> PanelResults:
    """Return some members. Unless they are all, any totals among them become ordinary members."""
    if not len(positions) or len(set(positions)) < len(positions):
        raise ValueError("a panel needs at least one series, and can hold each only once")
    members: list[Any] = [panel.members[i] for i in positions]
    batch, catalogue = panel.batch, panel.catalogue
    if catalogue and len(positions) < len(panel.ids):
        catalogue = catalogue._replace(levels=())
    batch = batch and replace(batch, estimates=batch.estimates.take(list(positions)))
    ids = [panel.ids[i] for i in positions]
    return replace(panel, ids=ids, members=members, batch=batch, catalogue=catalogue)


@remembering()
def dropped(panel: PanelResults, positions: Iterable[int]) -> Changed:
    """See `Fits.drop`."""
    gone = set(positions)
    if totals := [panel.ids[i] for i in gone if panel.levels and is_total(panel.ids[i])]:
        raise ValueError(f"drop does not go with the total {totals[0]!r}: drop its parts")
    rest = taken(panel, [i for i in range(len(panel.ids)) if i not in gone])
    if not panel.levels:
        return rest, []
    if not len((rest := replace(rest, catalogue=panel.catalogue)).bottom):
        raise ValueError("drop would leave the totals with no parts")
    parts = [panel.ids[i] for i in gone.intersection(panel.bottom)]
    rest, notes = _settled(rest, {*parts_of(parts, panel.levels)})
    if not panel.has_data:
        rest = replace(rest, members=[*map(without_data, rest.records())])
    return rest, notes
