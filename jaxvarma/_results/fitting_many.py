"""`fit_many`: chunks of series, on threads, devices or an executor."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import Any

import jax
import numpy as np

from .._estimation.estimate import Estimates, estimate
from .._estimation.runtime.jobs import cores, stop_when
from .._estimation.series import Series
from .._estimation.status import FitWarning
from . import dates
from .fits import Fits
from .fitting import split_options, start_vector
from .panel import MOST_MEMBERS, chunks, read_panel
from .progress import progress_bar

_CHUNK_NUMBERS = 2**21  # in a chunk's Hessians
_REMOTE_CHUNKS = 512  # in flight on an executor


def fit_many(
    ys: Any,
    order: Sequence[int],
    *,
    id: Any = None,
    time: Any = None,
    exog: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    vectorize: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit the same form of model to each of many series. Member `i` equals `fit(ys[i])`.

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
    """
    if options.get("monitor"):
        raise ValueError("monitor follows a single fit; fit_many has progress=True")
    make_model, settings, start = split_options(options)
    panel = read_panel(ys, exog, id, time)
    model = make_model(panel.series, panel.regressors, order)
    if vectorize is None:
        vectorize = jax.default_backend() != "cpu"
    work = partial(estimate, model, options=settings, start=start_vector(model, start))
    work = partial(work, vectorize=vectorize)

    estimates = Estimates.blank(len(panel.ids), model, settings.stderr is not None)
    estimates.message[:] = [member.refusal for member in panel.members]
    readable = np.flatnonzero([not member.refusal for member in panel.members])
    workers = 1 if vectorize else cores()
    # Several chunks to a worker, so that a slow member keeps only its own few waiting.
    shares = 1 if vectorize else 8 * workers if executor is None else 64
    most = min(MOST_MEMBERS, -(-len(readable) // shares), _CHUNK_NUMBERS // len(model.fixed) ** 2)
    redone: list[BaseException] = []
    with progress_bar(len(readable), "series", progress) as bar:
        batches = chunks(panel.members, readable, most)
        for part, result in _completed(work, batches, executor, workers, redone):
            estimates.put(part, result)
            bar.update(len(part))
    fits = Fits(model, estimates, settings.stderr, panel.ids, panel.members)
    _warn_about(fits, redone)
    return fits


def _completed(
    work: Callable[[Series], Estimates],
    batches: Iterator[tuple[np.ndarray, Series]],
    executor: Any,
    workers: int,
    redone: list[BaseException],
) -> Iterator[tuple[np.ndarray, Estimates]]:
    """Yield results as they come. A chunk that the executor loses is done here, and noted."""
    finished = threading.Event()
    threads = futures.ThreadPoolExecutor(workers, initializer=stop_when, initargs=(finished,))
    pool = threads if executor is None else _as_executor(executor)
    window = 2 * workers if executor is None else _REMOTE_CHUNKS
    pending: dict[futures.Future, tuple[np.ndarray, Series]] = {}

    def collect() -> Iterator[tuple[np.ndarray, Estimates]]:
        for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
            part, series = pending.pop(future)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            if error and executor is not None:
                redone.append(error)
                yield part, work(series)
            else:
                yield part, future.result()

    try:
        for part, series in batches:
            try:
                pending[pool.submit(work, series)] = part, series
            except Exception as error:  # A closed or broken executor raises its own kind.
                redone.append(error)
                yield part, work(series)
            if len(pending) >= window:
                yield from collect()
        while pending:
            yield from collect()
    finally:
        for future in pending:
            future.cancel()
        finished.set()
        threads.shutdown(wait=False)


def _as_executor(executor: Any) -> futures.Executor:
    if hasattr(executor, "get_executor"):  # A Dask client, which reruns a dead worker's tasks.
        return executor.get_executor(pure=False)
    if inspect.isclass(executor) or not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"not {executor!r}"
        )
    return executor


def _warn_about(fits: Fits, redone: list[BaseException]) -> None:
    notes = []
    if fits._estimates.status.any():
        notes.append(f"Of {len(fits)} series: {fits._counts()}. See .status and .message.")
    uneven = [i for i, m in enumerate(fits._members) if dates.irregularity(m.labels.index)]
    if uneven:
        first = dates.irregularity(fits._members[uneven[0]].labels.index)
        notes.append(f"{len(uneven)} have uneven dates, first {fits._ids[uneven[0]]!r}: {first}")
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")
    if notes:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=3)
