"""`fit_many`: chunks of series, on threads, devices or an executor."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._core.sizes import CHUNK_NUMBERS
from .._data.memo import remembering
from .._data.panel import MOST_MEMBERS, Panel, chunks, read_panel
from .._data.tables import misdated
from .._estimation.assortment import PanelResults
from .._estimation.estimates import Estimates
from .._estimation.record import Estimated
from .._estimation.status import degenerate_message, tally
from .._families.base import estimate_in_bulk
from .._model.specification import Order
from .._runtime.executors import completed
from .._runtime.hardware import cores, has_accelerator
from .._runtime.progress import progress_bar
from .alerts import warn, warn_of
from .fits import Fits
from .fitting import fit, split_options, start_vector
from .one_by_one import attempt, fit_one_by_one

_STEPS = ("transform", "calendar", "outliers", "bounds")


def fit_many(
    ys: Any,
    order: Order,
    *,
    id: Hashable = None,
    time: Hashable = None,
    exog: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    vectorize: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit the same form of model to each of many series. Member `i` is `fit(ys[i])`.

    Args:
        ys: A `(B, n, m)` or `(B, n)` array, a list or dict of series of any lengths, or a long
            DataFrame with `id` (the column that names the series) and `time` (that sorts rows).
        order: As in `fit`, like the other `options`.
        exog: A list, dict or `(B, n, k)` array with an entry for each series; one table for all
            of them; or for a long DataFrame, the names of its columns.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`. By default,
            threads on every core.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        vectorize: Whether to `vmap` over all local devices; by default, unless they are CPUs.

    A member that `fit` would refuse gets `Status.BAD_DATA` and its reason. One `FitWarning` sums
    up any status but `CONVERGED`.

    Returns:
        A `Fits`, with a member for each series.

    Example:
        `jv.fit_many(dict(table), (1, 1)).table()`
    """
    if options.get("monitor"):
        raise ValueError("monitor follows a single fit; fit_many has progress=True")
    steps = {name: options.pop(name) for name in _STEPS if name in options}
    make_model, settings, start = split_options(options)
    panel, is_multistep = read_panel(ys, exog, id, time), options.get("method") == "multistep"
    if is_multistep or any(value is not None for value in steps.values()):
        if vectorize:
            raise ValueError(
                "vectorize does not go with transform, calendar, outliers or method='multistep', "
                "with which the members are fitted one by one"
            )
        fitter = partial(attempt, partial(fit, order=order, **options, **steps))
        results, notes = fit_one_by_one(panel, fitter, executor, progress, is_multistep)
        warn_of(notes)
        return Fits(results)
    longest = max((member.y for member in panel.members), key=len)
    model = make_model(panel.series, panel.regressors, order, y=longest)
    if vectorize is None:
        vectorize = has_accelerator()
    work = partial(estimate_in_bulk, model, options=settings, start=start_vector(model, start))
    work = partial(work, vectorize=vectorize)

    estimates = Estimates.blank(len(panel.ids), model, settings.stderr is not None)
    estimates.message[:] = [member.refusal for member in panel.members]
    readable = np.flatnonzero([not member.refusal for member in panel.members])
    workers = 1 if vectorize else cores()
    # Several chunks to a worker, so that a slow member keeps only its own few waiting.
    shares = 1 if vectorize else 8 * workers if executor is None else 64
    most = min(MOST_MEMBERS, -(-len(readable) // shares), CHUNK_NUMBERS // len(model.fixed) ** 2)
    redone: list[BaseException] = []
    with progress_bar(len(readable), "series", progress) as bar:
        batches = chunks(panel.members, readable, most)
        for part, result in completed(work, batches, executor, workers, redone):
            estimates.put(part, result)
            bar.update(len(part))
    batch = Estimated(model, estimates, settings.stderr)
    _warn_about(panel, batch, redone)
    return Fits(PanelResults(*panel, batch))


def _warn_about(panel: Panel, batch: Estimated, redone: list[BaseException]) -> None:
    notes = []
    if batch.estimates.status.any():
        counts = tally(batch.estimates.status)
        notes.append(f"Of {len(panel.ids)} series: {counts}. See .status and .message.")
    if count := batch.estimates.degenerate.sum():
        notes.append(f"{count} are degenerate (see .degenerate). {degenerate_message(batch.model)}")
    with remembering():
        uneven = [i for i, m in enumerate(panel.members) if m.labels.times.irregularity()]
    if uneven:
        first = panel.members[uneven[0]].labels.times.irregularity()
        notes.append(f"{len(uneven)} have uneven dates, first {panel.ids[uneven[0]]!r}: {first}")
    one = max(panel.members, key=lambda member: len(member.y))
    sums = batch.structure.aggregation.columns
    notes += misdated(one.y, one.labels.index, batch.model.series, sums)
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")
    warn(notes)
