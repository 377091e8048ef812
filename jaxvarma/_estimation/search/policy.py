"""Which starts a search tries, how hard it works at each, and when it has seen enough."""

from typing import NamedTuple

import numpy as np

from ..._model.model import Model
from ..._model.penalty import idle_entries
from ..likelihood.problem import Problem
from .bfgs import Goal, Stop
from .ledger import SAME_VALUE, Ledger
from .options import Options

_SOME_STARTS, _MOST_STARTS = 6, 18  # in all, after the second and the third round
_CLOSE_RIVAL = 3.0  # a difference of log-likelihood
_LEAST_GAIN = 1e-5  # in a window of evaluations, for the last search to go on
_RACE_WINDOW = 15  # evaluations
_ROUGH = 1e-3  # a squared distance from the maximum, in standard errors
_FLAT = 0.2  # a whitened coefficient's standard error
_TREND_EVALUATIONS = 10_000  # roughly, for all the starts along a trend
_SECONDS_FOR_EXTRA_STARTS = 20.0  # by `Problem.seconds`


class Manner(NamedTuple):
    """How to climb from some starts."""

    only_uphill: bool = False  # Skip the strong barriers, which could push it off a good point.
    short_steps: bool = False  # at first
    patient: bool = False  # Go on while there is any gain, as along a long, curved valley.
    races: bool = False  # Give up once too slow to catch the best of the earlier rounds.


class Round(NamedTuple):
    """Some of the form's starting points."""

    numbers: range
    manner: Manner
    only_in_doubt: bool


def rounds(model: Model, options: Options, has_start: bool) -> list[Round]:
    """Return the rounds that follow the user's start, if there is one."""
    most = min(_MOST_STARTS, 3 * int(model.free[model.form.dynamics].sum()))
    totals = [2 if model.structure.ma_degree else 1, _SOME_STARTS, max(most, _SOME_STARTS)]
    is_count_given = options.starts is not None or has_start
    if is_count_given:
        own = (options.starts or 1) - has_start
        totals = [*(total for total in totals if total < own), own]
    planned = []
    for first, stop in zip([0, *totals], totals, strict=False):
        is_optional = first > 0 and not is_count_given
        manner = Manner(short_steps=first > 0, races=is_optional)
        planned.append(Round(range(first, stop), manner, is_optional))
    return [one for one in planned if one.numbers]


def in_doubt(ledger: Ledger, extra: int) -> np.ndarray:
    """Return which members show signs of trouble, and can afford `extra` more starts."""
    per_start = ledger.evaluations / np.maximum(ledger.starts, 1) * ledger.problem.seconds
    has_tried_some = ledger.ends.shape[1] >= _SOME_STARTS
    trouble = _has_rivals(ledger) if has_tried_some else _is_suspect(ledger)
    return trouble & (extra * per_start < _SECONDS_FOR_EXTRA_STARTS)


def seems_to_trend(ledger: Ledger, options: Options) -> np.ndarray:
    """Return which members have a free mean and an AR root so slow that it imitates a trend."""
    problem, s = ledger.problem, ledger.problem.structure
    is_affordable = _TREND_EVALUATIONS * problem.seconds < _SECONDS_FOR_EXTRA_STARTS
    has_mean = problem.model.form.is_plain and problem.model.varies("mu").any()
    if options.starts or problem.plan.shrunk or not (is_affordable and has_mean and s.order[0]):
        return np.zeros(len(problem.members), bool)
    return ledger.radii["phi"] > 1 - np.minimum(1 / problem.lengths, 0.01)


def _is_suspect(ledger: Ledger) -> np.ndarray:
    """The first signs: starts that disagree, no convergence, a boundary, a flat maximum."""
    s = ledger.problem.structure
    if s.aggregation:  # Several models of the rows can give nearly the same sums.
        return np.full(len(ledger.starts), bool(s.factors))
    suspect = ledger.starts_at_best < ledger.starts
    suspect |= (ledger.best.tally.stop != Stop.CONVERGED) | ledger.on_edge
    if s.ma_degree:
        suspect |= _is_flat(ledger)
    suspect &= bool(s.factors) or s.shocks.varies
    return suspect | idle_entries(ledger.problem.model.form, ledger.best.x).any(axis=1)


def _is_flat(ledger: Ledger) -> np.ndarray:
    problem, form, best = ledger.problem, ledger.problem.model.form, ledger.best
    sigma = problem.structure.block(problem.plain(best.x, best.members), "sigma")
    shocks = sigma.diagonal(axis1=1, axis2=2)[:, None]
    variances, flat = best.inverse.diagonal(axis1=1, axis2=2), np.zeros(len(best.x), bool)
    for key in form.lagged:
        whitened = form.block(variances, key) * shocks[:, :, None] / shocks[..., None]
        flat |= whitened.max(axis=(1, 2, 3)) > _FLAT**2
    return flat


def _has_rivals(ledger: Ledger) -> np.ndarray:
    """Whether another maximum is nearly as high, or half the starts missed the best."""
    behind = ledger.shortfalls
    is_close = (behind > SAME_VALUE) & (behind < _CLOSE_RIVAL)
    return is_close.any(axis=1) | (2 * ledger.starts_at_best <= ledger.starts)


def may_be_cut_short(ledger: Ledger) -> np.ndarray:
    """Return which members might do better at a point that their layout cannot evaluate."""
    problem, best = ledger.problem, ledger.best
    if not problem.plan.layout.is_partial:
        return np.zeros(len(best.x), bool)
    plain = problem.plain(best.x, best.members)
    return _is_suspect(ledger) | ~problem.plan.layout.is_well_inside(problem.structure, plain)


def final_goal(model: Model, options: Options) -> Goal:
    """Return when the last search may stop."""
    return Goal((0.3 * options.tol) ** 2, 40 + 2 * model.form.size, _LEAST_GAIN)


def start_goal(
    final: Goal, manner: Manner, is_first: np.ndarray, best: np.ndarray, reach: np.ndarray
) -> Goal:
    """Return when searches from new starts may stop, given the `best` deviances so far.

    Later starts mostly confirm the first, which takes no accuracy; a winner is polished.
    """
    return Goal(
        tolerance=np.maximum(final.tolerance, np.where(is_first | manner.patient, 0, _ROUGH)),
        window=_RACE_WINDOW if manner.races else final.window,
        least_gain=final.least_gain if manner.patient else SAME_VALUE,
        rival=best if manner.races else np.inf,
        reach=reach,
    )


def start_evaluations(problem: Problem, options: Options, manner: Manner) -> float:
    """Return how many evaluations are enough for one start."""
    if manner.patient:
        return polish_evaluations(problem) / 4
    return (200 + 10 * problem.model.form.size) * (1 if options.optimizer is None else 10)


def polish_evaluations(problem: Problem) -> float:
    """Return how many evaluations are enough for the last search."""
    return max(1000, min(20_000, 300 / problem.seconds))


def is_rough(ledger: Ledger, final: Goal) -> np.ndarray:
    """Return which members' best points have not met the `final` goal."""
    best = ledger.best
    return (best.tally.stop != Stop.CONVERGED) | (best.goal.tolerance > final.tolerance)


def needs_polish(ledger: Ledger, final: Goal) -> np.ndarray:
    """Return which members' best points deserve one more search."""
    is_unconfirmed = (ledger.starts_at_best < 2) | ledger.on_edge | ledger.problem.plan.walled
    if ledger.problem.plan.shrunk:  # Its one start was a polish already.
        is_unconfirmed &= ledger.starts > 1
    return is_rough(ledger, final) | is_unconfirmed
