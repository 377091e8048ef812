"""Maximum likelihood for a factor model by limited-memory BFGS, and the estimates' covariance.

The Hessian comes from differences of the exact gradient, at one pass for each direction. A small
model has all its directions measured. A large one has those that matter jointly: the dynamics, the
joint directions, and the series that say most about the factors. The approximate information fills
in the rest, through a block BFGS update.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.sizes import MOST_FOR_A_FACTOR_HESSIAN
from ..._data.series import Series
from ..._model.forms.factors import FactorStructure, refuse_options
from ..._model.lag_algebra import radius
from ..._model.model import Model
from ..._optimize import status
from ..._optimize.curvature import sandwich
from ..._optimize.screening import screen
from ..._optimize.status import Estimates, Options, Progress, Status
from . import objective as starting
from .objective import LARGEST_RHO, LEAST_VARIANCE, FactorPoint, Information, Objective

_KEPT_STEPS = 60  # steps
_REFRESH = 8  # iterations between new approximations
_LONGEST_STEP = 1.0  # in any scaled coordinate but the regression's
_HALVINGS = 25
_ROUNDING = 1e-13  # of the log-likelihood, relative to its terms
_STEP = 1e-5  # standard errors
_FLAT = 1e-5  # an eigenvalue, with the approximate information at 1
_LEADING = 2  # series for each factor
_STARTS = 2
_EVALUATIONS = 3000
_ROUGH = 0.2  # standard errors: how far each start is taken before the best is chosen
_NEAR_THE_CIRCLE = 0.999


class FactorSearch:
    """A local optimisation from one start. It can be taken further with a tighter tolerance."""

    def __init__(self, objective: Objective, point: FactorPoint) -> None:
        self.objective, self.point, self.iterations = objective, point, 0
        self.pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_KEPT_STEPS)
        self.information = Information(objective, point)
        self.distance = np.inf  # squared, from the maximum, in standard errors

    def run(self, tol: float, budget: int, tell: Callable[["FactorSearch"], None]) -> None:
        """Go on to within `tol` standard errors, or until `budget` evaluations have been spent."""
        while True:
            step = self._step()
            self.distance = float(step @ self.point.gradient)
            if self.distance < tol**2 or self.objective.evaluations >= budget:
                return
            if (found := self._along(step, budget)) is None:
                if not self.pairs or self.distance < 1e-6:
                    return
                self.pairs.clear()
                continue
            moved, change = found.z - self.point.z, self.point.gradient - found.gradient
            if (curvature := moved @ change) > 0:
                self.pairs.append((moved, change, curvature))
            self.point, self.iterations = found, self.iterations + 1
            if self.iterations % _REFRESH == 0 or self.iterations < 4:
                self.information = Information(self.objective, found)
            tell(self)

    def _step(self) -> np.ndarray:
        rest, shares = self.point.gradient.copy(), []
        for moved, change, curvature in reversed(self.pairs):
            shares.append(moved @ rest / curvature)
            rest -= shares[-1] * change
        step = self.information.solve(rest)
        for (moved, change, curvature), share in zip(self.pairs, shares[::-1], strict=True):
            step += (share - change @ step / curvature) * moved
        return step

    def _along(self, step: np.ndarray, budget: int) -> FactorPoint | None:
        """Return a better point. Where rounding hides the gain, the gradient has to show it."""
        objective, point, slope = self.objective, self.point, self.distance
        longest = np.abs(step[~objective.s.mask("mu", "beta")]).max()
        length = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        noise = _ROUNDING * (abs(point.loglike) + 1e3 * objective.seen.sum())
        for _ in range(_HALVINGS):
            if objective.evaluations >= budget:
                break
            if (found := objective(point.z + length * step)) is None:
                length /= 2
                continue
            gain, later = found.loglike - point.loglike, float(found.gradient @ step)
            is_level = gain > -noise and abs(later) < 0.99 * slope
            if gain > 1e-4 * length * slope + noise or is_level or (later > 0 and gain > 0):
                return found
            length *= np.clip(slope / (slope - later) if later < 0 else 0.5, 0.1, 0.5)
        return None


def curvature(objective: Objective, point: FactorPoint) -> tuple[Any, Any, bool, float]:
    """Return the inverse of minus the Hessian in the search's coordinates, the entries that the
    data do not determine, whether it is indefinite, and its condition number.
    """
    s, information = objective.s, Information(objective, point)
    chosen, is_whole = np.arange(s.m), objective.free.sum() <= MOST_FOR_A_FACTOR_HESSIAN
    if not is_whole:
        leading = np.argsort(-information.leverage)[: _LEADING * s.k]
        chosen = np.unique([*range(s.k), *leading, *objective.layout.carried])
    basis = information.directions(chosen)
    joint = information.joint * ~basis.any(axis=0)
    _, sizes, others = np.linalg.svd(joint, full_matrices=False)
    is_new = sizes > 1e-8 * sizes.max()
    basis = np.vstack([basis, others[is_new] * sizes[is_new, None]])
    change = np.reshape([_hessian_times(objective, point, one) for one in basis], basis.shape)
    inner = basis @ change.T
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    is_flat = values < _FLAT
    reach = np.abs(basis.T @ vectors[:, is_flat]).max(axis=1, initial=0)
    root = vectors[:, ~is_flat] / np.sqrt(values[~is_flat])
    along, across = basis.T @ root, change.T @ root
    if is_whole:
        cov = along @ along.T
    else:
        passed = information.blocks_solve(across)
        half = along @ (np.eye(root.shape[1]) + across.T @ passed) / 2 - passed
        cov = information.blocks_solve(np.eye(s.size))
        cov += np.hstack([along, half]) @ np.hstack([half, along]).T
    condition = values.max(initial=1) / max(values.min(initial=1), 1e-300)
    is_void = reach > 1e-2 * np.linalg.norm(basis, axis=0)
    return cov, is_void & basis.any(axis=0), bool((values < -_FLAT).any()), condition


def _hessian_times(objective: Objective, point: FactorPoint, direction: np.ndarray) -> np.ndarray:
    """Return minus the Hessian times a direction. Past the model's edge, step the other way."""
    for step in (_STEP, -_STEP):
        if found := objective(point.z + step * direction):
            return (point.gradient - found.gradient) / step
    return 0 * direction


def score_products(
    objective: Objective, point: FactorPoint, inverse: np.ndarray, is_void: np.ndarray
) -> np.ndarray:
    """Return the sum of the outer products of the rows' scores, in the free coordinates.

    Entries that are `is_void` are set aside, so that the others keep their standard errors.
    """
    steps = 10 * _STEP * np.diag(np.sqrt(inverse.diagonal()).clip(1e-12, 1))[objective.free]
    changes = [objective.densities(point.z + h) - objective.densities(point.z - h) for h in steps]
    scores = np.reshape(changes, (-1, len(objective.y))) / (2 * steps.max(axis=1, keepdims=True))
    is_void = is_void[objective.free]
    return np.where(is_void | is_void[:, None], np.eye(len(scores)), scores @ scores.T)


@dataclass
class _Multistart:
    objective: Objective
    options: Options
    iterations: int = 0

    @property
    def budget(self) -> int:
        return self.options.max_evals or _EVALUATIONS * (self.options.starts or 1)

    @property
    def is_spent(self) -> bool:
        return self.objective.evaluations >= self.budget

    def runs(self, start: np.ndarray | None) -> list[FactorSearch]:
        """Take each start roughly to its maximum."""
        objective, found = self.objective, list[FactorSearch]()
        is_single = start is not None or not objective.free.any()
        for attempt in range(self.options.starts or (1 if is_single else _STARTS)):
            if found and self.is_spent:
                break
            x = starting.start(objective, attempt)
            if start is not None and attempt == 0:
                x = np.where(np.isnan(start), x, objective.scaled(start))
            plainer = np.where(objective.s.mask("phi"), 0, x)  # in case phi is partly fixed
            point = objective(objective.coordinates(x)) or objective(objective.coordinates(plainer))
            if point:
                found.append(FactorSearch(objective, point))
                found[-1].run(max(_ROUGH, self.options.tol), self.budget, self.tell)
        return found

    def tell(self, run: FactorSearch, condition: float | None = None) -> None:
        self.iterations += condition is None
        report, point = self.options.report, run.point
        if report and (condition is not None or self.iterations % self.options.interval == 0):
            counts = self.iterations, self.objective.evaluations
            report(Progress(*counts, point.loglike, np.abs(point.gradient).max(), condition))


def estimate_factors(
    model: Model, series: Series, options: Options, start: np.ndarray | None
) -> Estimates:
    """See `Family.estimate`."""
    assert isinstance(model.structure, FactorStructure)
    is_fixed_sigma = options.stderr == "fixed_sigma"
    refuse_options({"optimizer": options.optimizer, "stderr='fixed_sigma'": is_fixed_sigma})
    if start is not None:
        model.structure.check(start, "start")
    result = Estimates.blank(len(series.y), model, options.stderr is not None)
    result.message[:] = screen(model, series)
    for i in np.flatnonzero([reason is None for reason in result.message]):
        (y,), (exog,), _ = series.take(np.array([i]))
        with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked.
            result.put(np.array([i]), _of_one(model, y, exog, options, start))
    return result


def _of_one(
    model: Model, y: np.ndarray, exog: np.ndarray, options: Options, start: np.ndarray | None
) -> Estimates:
    """Fit one member, whose data have been screened. `start` is NaN where we may choose."""
    s, result = model.structure, Estimates.blank(1, model, options.stderr is not None)
    assert isinstance(s, FactorStructure)
    count, result.nobs[0] = int(model.free.sum()), (~np.isnan(y)).any(axis=1).sum()
    if options.stderr in ("opg", "robust") and count >= result.nobs[0]:
        result.message[0] = (
            f"stderr={options.stderr!r} needs more rows than the {count} free parameters of "
            "Factors: use stderr='hessian'"
        )
        return result
    # The search is better conditioned with the factors free to rotate, where nothing forbids it.
    pattern = np.where(s.above_diagonal, 0, np.nan)[(own := s.mask("loadings", "phi", "theta"))]
    may_rotate = np.array_equal(model.fixed[own], pattern, equal_nan=True)
    objective = Objective(s, model.fixed, y, exog)
    loose = Objective(s, np.where(own, np.nan, model.fixed), y, exog) if may_rotate else objective
    search = _Multistart(loose, options)
    if not (runs := search.runs(start)):
        result.message[0] = status.MESSAGES[Status.BAD_DATA]
        return result
    best = max(runs, key=lambda run: run.point.loglike)
    loglikes = np.array([run.point.loglike for run in runs])
    best.run(options.tol, search.budget, search.tell)
    point, result.evaluations[0] = best.point, loose.evaluations
    if may_rotate:
        rotated = np.where(own, starting.normalised(loose, loose.natural(point.z)[0]), point.z)
        point = objective(rotated) or point
    x, dx_dz = objective.natural(point.z)
    result.x[0] = np.where(model.free, objective.origin + x * objective.units, model.fixed)
    result.reduced[0], result.loglike[0] = result.x[0], point.loglike
    result.gradient[0] = point.gradient / np.where(dx_dz == 0, 1, dx_dz) / objective.units
    result.iterations[0], result.starts[0] = search.iterations, len(runs)
    result.starts_at_best[0] = (loglikes > loglikes.max() - 2 * _ROUGH).sum()
    distance = 0 if best.distance < options.tol**2 else best.distance
    result.status[0] = status.decide(distance > 0 and search.is_spent, distance)
    result.message[0] = status.MESSAGES.get(result.status[0]) or status.stalled_message(False)
    if result.status[0] == Status.CONVERGED:
        search.tell(best, _conclude(result, model, objective, point, options.stderr))
    return result


def _conclude(
    result: Estimates, model: Model, objective: Objective, point: FactorPoint, kind: str | None
) -> float:
    """Set the status and the covariance at a maximum. Returns the Hessian's condition number."""
    s, free, (x, dx_dz) = objective.s, objective.free, objective.natural(point.z)
    edges = {"variance": x < 2 * LEAST_VARIANCE, "rho": np.abs(x) > LARGEST_RHO - 1e-5}
    on_edge = s.join({key: s.block(is_near, key) for key, is_near in edges.items()}) > 0
    for key in ("phi", "theta"):
        on_edge |= s.mask(key) & (radius(s.block(x, key)) > _NEAR_THE_CIRCLE)
    on_edge &= free
    is_void, condition = on_edge | (s.mask("df") & ((x > 490) | (x < 2.501))), np.nan
    names, is_flat, is_indefinite = np.array(model.names, object), np.zeros(s.size, bool), False
    if kind is not None:
        cov, is_flat, is_indefinite, condition = curvature(objective, point)
        aside = (is_void | is_flat) & (kind == "opg")
        inverse = cov if free.all() else cov[np.ix_(free, free)]
        (inverse,) = sandwich(
            kind, inverse[None], lambda: score_products(objective, point, cov, aside)[None]
        )
        units = np.where(is_void | is_flat, np.nan, dx_dz * objective.units)[free]
        result.cov[0] = inverse * units * units[:, None]
    flat = names[is_flat & ~is_void]
    result.status[0] = status.decide(False, 0, on_edge.any(), len(flat) > 0)
    if result.status[0] == Status.BOUNDARY:
        result.message[0] = _boundary(model, names, on_edge)
    elif result.status[0] == Status.NOT_IDENTIFIED:
        result.message[0] = status.unidentified_message(flat, is_indefinite) + (
            " Try fewer factors or lags; or put first some series that load clearly on the "
            "factors, and on different ones."
        )
    return condition


def _boundary(model: Model, names: np.ndarray, on_edge: np.ndarray) -> str:
    causes = {
        "variance": "A series with no noise of its own is an exact combination of the factors; "
        "this happens when series nearly repeat one another, or the factors are too many.",
        "rho": "A series may not be stationary: take its differences or growth rates.",
        "phi": "The factors may not be stationary: take differences or growth rates.",
        "theta": "The data may be over-differenced, or the orders too high.",
    }
    advice = [text for key, text in causes.items() if model.structure.block(on_edge, key).any()]
    return (
        f"The maximum is at the edge of the model in {status.first_few(names[on_edge])}, whose "
        f"standard errors are NaN. {' '.join(advice)}"
    )
