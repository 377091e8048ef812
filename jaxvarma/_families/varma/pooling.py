"""The VARMA models of a panel's members, estimated together as draws from one population."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import kalman
from ..._core.linalg import matmul, sandwich
from ..._core.sizes import FEW_ROWS_TO_FILTER, MOST_ROWS_FOR_STARTS
from ..._core.terms import estimated_diffuse, gram_of, integrate_diffuse
from ..._data.panel import Member, Panel, listed_ids
from ..._data.series import Series, difference, with_rows
from ..._kalman.blocks import at_estimates
from ..._kalman.filter import deviations
from ..._model.lag_algebra import invert, radius
from ..._model.model import Model
from ..._model.population import Covariates, NormalScale, PopulationEstimates
from ..._model.specification import mirrored, pulled_inside, radii
from ..._model.starts import RegressionStarts, StartData, least_squares
from ..._model.structure import AR_KEYS, LAG_KEYS
from ..._optimize import curvature, random_effects
from ..._optimize.curvature import inspect, without
from ..._optimize.layouts import LEVELS, Data, Plan, filter_inputs
from ..._optimize.problem import suits_lanes
from ..._optimize.random_effects import BATCH, Quadratics, RandomEffects, Solution, posteriors
from ..._optimize.screening import screen
from ..._optimize.status import POOLED, Estimates, Options, Status, first_few
from ..._runtime.compiler import OptimizationLevel
from .noise import BY_DATA, BY_ORDERS, imitators, is_vague

_TASK_NUMBERS = 2**17  # points times rows, in a task for one worker
_FEWEST_FOR_LANES = 500  # members; fewer do not repay the longer compilation
_FLAT = 1e-11  # the share of a series' sum of squares that only rounding leaves unexplained
_LAG_REACH, _LOG_REACH = 0.25, 1.5
_WIDE, _WIDE_LOCATION = 3.0, 1e3  # standard deviations of the entries that are not pooled
_MA_EDGE = 1.1  # The filter takes any MA root, and a maximum may be on the circle.
_NEAR_THE_CIRCLE = 0.995
_NO_NOISE = 1e-6  # as a share of the variance; such an estimate has no standard error
_OUTLYING, _FEWEST_TO_JUDGE = 10, 10  # robust standard deviations; members
_UNSETTLED = (
    "The estimates had not settled when the search ended, so the population may not suit these "
    "data. Try lower orders, differencing, or pool='full' for the weakly determined blocks."
)


class Work(NamedTuple):
    """Where the likelihoods are computed."""

    map: Callable[[Callable, Iterator], Iterator]  # from keyed tasks to keyed results, in any order
    vectorize: bool


class _Group(NamedTuple):
    """Members of like lengths, as the kernel takes them."""

    positions: np.ndarray
    arrays: tuple[np.ndarray, ...]


def _by_length(members: Sequence[Member]) -> Iterator[tuple[np.ndarray, Series]]:
    """Yield members within a factor of four of one another, or all short, with their positions."""
    lengths = np.array([len(member.y) for member in members]).clip(24)
    ranks = np.log2(lengths.max() / lengths) // 2
    for rank in np.unique(ranks):
        own = np.flatnonzero(ranks == rank)
        chosen = [members[i] for i in own.tolist()]
        yield own, Series.of([one.y for one in chosen], [one.exog for one in chosen])


def _group(model: Model, positions: np.ndarray, series: Series) -> _Group:
    s, series = model.structure, series._replace(exog=np.nan_to_num(series.exog))
    x = np.tile(np.where(s.mask("integration"), model.fixed, 0), (len(positions), 1))
    found, design = deviations(s, x, series), s.design(series.led_by(s.lead).exog, -s.lead)
    grain = max(16, 1 << found.w.shape[1].bit_length() >> 3)  # so that like panels share a program
    rows = s.lost + grain * -(-max(found.w.shape[1] - s.lost, 1) // grain)
    return _Group(positions, tuple(with_rows(a, rows) for a in (found.w, design, found.observed)))


def _inputs(plan: Plan, x: Array, w: Array, design: Array, seen: Array) -> tuple:
    unused: dict[str, Any] = dict.fromkeys(Data._fields, jnp.zeros(0))
    return filter_inputs(plan, x, Data(**unused | {"w": w, "design": design, "extra": seen}))


def _loglike(plan: Plan, arrays: tuple[Array, ...], x: Array) -> Array:
    system, state, w, seen = _inputs(plan, x, *arrays)
    return integrate_diffuse(kalman.exact_terms(system, state, w, seen, jnp.int32(len(w)))).loglike


def value_kernel(plan: Plan, points: Array, *arrays: Array) -> tuple[Array]:
    """Return a member's log-likelihood at each of the `points`, which are in the user's units."""
    return (jax.lax.map(partial(_loglike, plan, arrays), points),)


def probe_kernel(plan: Plan, points: Array, *arrays: Array) -> tuple[Array, ...]:
    """See `RandomEffects.probe`. The information comes from the changes in each row's one-step
    error and its covariance (Harvey, 1989).
    """

    def one_step(x: Array) -> tuple[Array, Array, Array]:
        inputs = _inputs(plan, x, *arrays)
        rows = kalman.run_filter(*inputs)[1]
        errors = inputs[2] - rows.predicted
        if errors.shape[1] > 1:
            diffuse = estimated_diffuse(gram_of(rows.standardized))
            errors -= (errors[:, 1:] * diffuse).sum(1, keepdims=True)
        return errors[:, 0, :, None], rows.cov, rows.whitener

    (errors, cov, whitener), k = jax.lax.map(one_step, points), len(points) // 2
    means = matmul(whitener[0], errors[1 : k + 1] - errors[k + 1 :]) / 2
    spreads = sandwich(whitener[0], cov[1 : k + 1] - cov[k + 1 :]) / 8**0.5
    changes = jnp.hstack([means.reshape(k, -1), spreads.reshape(k, -1)])
    found = jax.lax.map(jax.value_and_grad(partial(_loglike, plan, arrays)), points)
    return *found, (changes[:, None] * changes[None]).sum(axis=2)


@np.errstate(all="ignore")
def _run(
    kernel: Callable, scale: NormalScale, vectorize: bool, count: int, task: tuple
) -> list[np.ndarray]:
    """Run a kernel at some members' points on the normal scale, and put gradients on that too.

    `count` is the size of the whole panel.
    """
    (z, *arrays), model = task, scale.model
    x, members = scale.natural(z), np.arange(len(z))
    run = at_estimates(kernel, model.structure, arrays[0].shape[2], FEW_ROWS_TO_FILTER + 1)
    run = replace(run, setting=Plan(model.form, LEVELS), member_arrays=arrays, vectorize=vectorize)
    if (
        count >= _FEWEST_FOR_LANES
        and not vectorize
        and suits_lanes(model, LEVELS, arrays[0].shape[2])
    ):
        run = replace(run, opt_level=OptimizationLevel.LANES)
    if kernel is value_kernel:
        (values,) = run(members.repeat(z.shape[1] // BATCH), x.reshape(-1, BATCH, x.shape[2]))
        return [values.reshape(len(z), -1)]
    values, in_x, information = run(members, x)
    in_x = np.where(model.free, in_x, 0)
    in_z = (in_x * scale.unit)[..., model.free]
    for entry in np.flatnonzero(scale.is_curved).tolist():
        in_z[..., entry] = (in_x * scale.along(z, entry)).sum(axis=-1)
    return [values, in_z, information]


def _spread(
    run: Callable, work: Work, groups: list[_Group], members: np.ndarray, z: np.ndarray
) -> list[np.ndarray]:
    """Share a `run` at the points `z` of some members among the workers."""

    def tasks() -> Iterator[tuple[np.ndarray, tuple]]:
        for positions, arrays in groups:
            _, asked, own = np.intersect1d(members, positions, True, return_indices=True)
            step = max(1, _TASK_NUMBERS // (z.shape[1] * arrays[0].shape[1]))
            for part in (slice(first, first + step) for first in range(0, len(own), step)):
                yield asked[part], (z[asked[part]], *(a[own[part]] for a in arrays))

    places, found = zip(*work.map(run, tasks()), strict=True)
    order = np.argsort(np.concatenate(places))
    return [np.concatenate(parts)[order] for parts in zip(*found, strict=True)]


def _room(scale: NormalScale, z: np.ndarray) -> np.ndarray:
    """Return how far the inverse roots of each point are from the edge of the region."""
    model, room = scale.model, np.ones(z.shape[:-1])
    x = np.where(model.free, scale.unit * scale.whole(z), model.fixed)
    for key in model.structure.factors:
        edge = 1 if key in AR_KEYS else _MA_EDGE
        room = np.minimum(room, edge - radius(model.structure.block(x, key)))
    return room


def _differenced(model: Model, series: Series) -> np.ndarray:
    """Return each series in its own differences, with the regressors: `(.., rows, m, 1 + k)`."""
    s = model.structure
    exog = series.exog[:, :, None].repeat(s.m, axis=2)
    both = difference(np.concatenate([series.y[..., None], exog], axis=3), s.lags)
    if not s.integration:
        return both
    return both[:, 1:] - np.where(s.block(model.fixed, "integration")[:, None], both[:, :-1], 0)


def _is_exact(columns: np.ndarray) -> np.ndarray:
    """Whether, in each member's complete rows, the last column is linear in the others."""
    complete = ~np.isnan(columns).any(axis=2, keepdims=True)
    count, values = complete.sum(axis=1, keepdims=True), np.where(complete, columns, 0)
    centred = (values - values.sum(axis=1, keepdims=True) / count.clip(1)) * complete
    gram = centred.mT @ centred
    slopes = least_squares(gram[:, :-1, :-1], gram[:, :-1, -1], gram[:, -1, :-1] * np.nan)
    left = ((centred[..., -1] - np.vecdot(centred[..., :-1], slopes[:, None])) ** 2).sum(axis=1)
    rounding = _FLAT * gram[:, -1, -1] + 1e-28 * (values[..., -1] ** 2).sum(axis=1)
    varies = gram[:, -1, -1] > rounding  # If not, it may yet vary in rows that the others lack.
    return (
        (left <= rounding)
        & (varies | (columns.shape[2] == 1))
        & (count[:, 0, 0] > columns.shape[2])
    )


def _thinned(model: Model, series: Series) -> tuple[Series, np.ndarray]:
    """Keep only the first cells of a series that is constant, or linear in the regressors, the
    others or its last value. Its likelihood has no maximum, and would drag the variances to zero.

    Also return which they are, `(members, m)`.
    """
    s, both = model.structure, _differenced(model, series)
    is_exact = np.zeros(series.y.shape[::2], bool)
    for j in range(s.m):
        own, others = both[:, :, j, ::-1], np.where(is_exact[:, None, :j], 0, both[:, :, :j, 0])
        before = np.pad(own[:, :-1, -1:], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)
        for columns in ([own[..., -1:]], [own], [others, own], [before[:, : own.shape[1]], own]):
            is_exact[:, j] |= _is_exact(np.concatenate(columns, axis=2))
    is_later = np.cumsum(~np.isnan(series.y), axis=1) > max(s.lost, 1)
    return series._replace(y=np.where(is_exact[:, None] & is_later, np.nan, series.y)), is_exact


class _Guess(NamedTuple):
    """Where the search starts."""

    scale: NormalScale
    z: np.ndarray  # each member's own point
    variances: np.ndarray  # of its errors
    shared: np.ndarray  # one point for all


def _guess(model: Model, parts: list[tuple[np.ndarray, Series]]) -> _Guess:
    """Start from each member's mean and variance, and from regressions on all the rows."""
    s, count = model.structure, sum(len(positions) for positions, _ in parts)
    each = [(positions, _differenced(model, series)) for positions, series in parts]
    owner = np.concatenate([positions.repeat(both.shape[1]) for positions, both in each])
    both = np.concatenate([both.reshape(-1, *both.shape[2:]) for _, both in each])
    seen = ~np.isnan(both).any(axis=2)

    def totals(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(owner, own, count) for own in (values * seen).T], axis=1)

    both, cells = np.nan_to_num(both) * seen[..., None], totals(np.ones(1))
    means = np.stack([totals(own) / cells.clip(1) for own in np.moveaxis(both, 2, 0)], axis=2)
    sizes = np.sqrt((both[..., 1:] ** 2).sum(axis=(0, 1)) / max(seen.sum(), 1))
    both = (both - means[owner]) * seen[..., None]
    gram = both.transpose(1, 2, 0) @ both.swapaxes(0, 1)
    beta = least_squares(gram[:, 1:, 1:], gram[:, 1:, 0], s.block(model.fixed, "beta"))
    w, mu = both[..., 0] - np.vecdot(both[..., 1:], beta), means[..., 0]
    mu, squares = mu - np.vecdot(means[..., 1:], beta), totals(w**2)
    for j in np.flatnonzero(~(squares > 0).any(axis=0)):
        raise ValueError(
            f"column {model.series[j]!r} varies within no member, once any differences and exog "
            "are taken out, so there is no variance to pool"
        )
    own = np.where(squares > 0, squares / (cells - 1).clip(1), np.nan)
    typical, centre = np.nanmedian(own, axis=0), (mu * cells).sum(axis=0) / cells.sum(axis=0)
    own = typical * np.nan_to_num(own / typical, nan=1) ** (1 - 1 / cells.clip(1))
    unit = s.units(np.sqrt(typical)[None], np.where(sizes > 0, sizes, 1)[None])[0]
    scale = NormalScale(model, s.join({"mu": centre, "beta": beta}), unit)
    w = (w / np.sqrt(own)[owner])[seen.any(axis=1)][:MOST_ROWS_FOR_STARTS]
    x = _regression_start(model, w, np.where(s.mask(*LAG_KEYS), model.fixed / unit, np.nan))
    z = np.tile(x * s.mask(*LAG_KEYS), (count, 1))
    shocks = np.log(s.block(x, "sigma").diagonal().clip(1e-4)) - 0.5 * s.is_noisy
    logs = shocks + np.log(own / typical)
    away = np.where(cells > 0, mu - centre, 0) / np.sqrt(typical)
    z += s.join({"mu": away, "sigma": logs[:, None] * np.eye(s.m), "noise": logs - 0.5}, (count,))
    rows = cells.min(axis=1, keepdims=True) + 4
    variances = s.join({"mu": own / typical, "beta": (own / typical)[..., None]}, (count,), 0.3)
    shared = np.where(scale.is_variance, np.log(np.exp(z * scale.is_variance).mean(axis=0)), z[0])
    shared = shared * ~s.mask("mu")
    return _Guess(scale, z[:, model.free], variances[:, model.free] / rows, shared[model.free])


def _regression_start(model: Model, w: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return the first start of `fit` for the scaled rows `w`, with these lag coefficients held."""
    s, least = model.structure, 4 * model.structure.state_size + 20
    w = with_rows(w[None], max(len(w), least))
    sample = StartData(w, np.array([w.shape[1]]), fixed[None], np.zeros((1, s.size)))
    x = RegressionStarts(s, sample).points(range(1), np.zeros(1, int))
    return pulled_inside(replace(model, fixed=fixed), x, fixed[None])[0]


class _Sample:
    """The members that can be fitted, and their likelihoods. `result` has the others' refusals."""

    def __init__(
        self, model: Model, panel: Panel, pool: dict[str, str | None], options: Options, work: Work
    ) -> None:
        self.model, self.options, self.work = model, options, work
        self.result = Estimates.blank(len(panel.ids), model, options.stderr is not None)
        self.result.message[:] = _refusals(model, panel.members, [k for k in pool if not pool[k]])
        self.sound = np.flatnonzero([not reason for reason in self.result.message])
        self.ids = [panel.ids[i] for i in self.sound]
        members = [panel.members[i] for i in self.sound]
        self.whole = list(_by_length(members)) if self.ids else []
        self.parts, self.is_exact = [], np.zeros((len(self.ids), model.structure.m), bool)
        for positions, series in self.whole:
            rows = (~np.isnan(series.y)).any(axis=2).sum(axis=1) - model.structure.lost
            self.result.nobs[self.sound[positions]] = rows.clip(1)
            series, self.is_exact[positions] = _thinned(model, series)
            self.parts.append((positions, series))
        self.located = model.form.mask("mu", "beta")[model.free]

    def problem(
        self, scale: NormalScale, design: np.ndarray, learned: np.ndarray, is_whole: bool = False
    ) -> RandomEffects:
        """Return the problem of the thinned rows, or of the `whole` ones."""
        groups = [_group(self.model, *part) for part in (self.whole if is_whole else self.parts)]
        values, probe = (
            partial(
                _spread,
                partial(_run, kernel, scale, self.work.vectorize, len(design)),
                self.work,
                groups,
            )
            for kernel in (value_kernel, probe_kernel)
        )
        reach = np.where(self.located, np.inf, np.where(scale.is_curved, _LOG_REACH, _LAG_REACH))
        rows = np.median(self.result.nobs[self.sound])
        return RandomEffects(values, probe, partial(_room, scale), design, learned, reach, rows)

    def estimates(
        self, problem: RandomEffects, found: Solution, scale: NormalScale, cov: np.ndarray
    ) -> Estimates:
        """Return every member's estimates, given the covariance of the population's effects."""
        if self.is_exact.any():
            problem = self.problem(scale, problem.covariates, problem.learned, True)
            _relocate(problem, found, np.flatnonzero(self.is_exact.any(axis=1)), self.located)
        own = _members(problem, found, scale, cov, self.options.stderr is not None)
        own.status[:] = np.where(found.is_settled, Status.CONVERGED, Status.STALLED)
        own.message[:] = [POOLED if is_so else _UNSETTLED for is_so in found.is_settled]
        for i, j in np.argwhere(self.is_exact):
            name = self.model.series[j]
            own.message[i] += f" Column {name!r} is constant or exactly predictable, so it borrows."
        own.nobs = self.result.nobs[self.sound]
        self.result.put(self.sound, own)
        return self.result


def _entries(model: Model, pool: dict[str, str | None], kind: str | None) -> np.ndarray:
    return model.form.mask(*(key for key in pool if pool[key] == kind))[model.free]


@np.errstate(all="ignore")  # Wild trial points are normal; results are checked instead.
def estimate_population(
    model: Model,
    panel: Panel,
    pool: dict[str, str | None],
    covariates: Covariates,
    options: Options,
    work: Work,
) -> tuple[Estimates, PopulationEstimates]:
    """Return the members' estimates and their population. Refused members get `BAD_DATA`."""
    sample, free = _Sample(model, panel, pool, options, work), model.free
    learned, unpooled = _entries(model, pool, "partial"), _entries(model, pool, None)
    if (count := len(sample.ids)) < (least := (2 + len(covariates.names)) if learned.any() else 1):
        reason = next((f" One is refused: {text}" for text in sample.result.message if text), "")
        raise ValueError(f"pool needs {least} series or more, and has {count}.{reason}")
    covariates = covariates.among(sample.ids)
    scale, z, errors, shared = _guess(model, sample.parts)
    if not (learned | unpooled).any():  # No member can then have a variance of zero.
        sample.parts, sample.is_exact[:] = sample.whole, False
    farthest = np.abs(z * sample.located).max(initial=1), np.abs(z).max(axis=0, initial=1)
    wide = np.where(sample.located, _WIDE_LOCATION * farthest[0], _WIDE * farthest[1])
    variance = np.where(unpooled, wide**2, learned * (z.var(axis=0) + 0.01))
    problem = sample.problem(scale, covariates.design(sample.ids), learned)
    z, cov = np.where(learned | unpooled, z, shared), errors[..., None] * np.eye(len(shared))
    found = problem.solve(z, cov, variance, options.tol)
    # Where a wide prior stands for a flat one, its height is taken out.
    heights = np.sqrt(2 * np.pi * variance) * np.where(scale.is_curved, 1, scale.unit[free])
    loglike = float(problem.sampled(found)[0] + count * np.log(heights[unpooled]).sum())
    cov, status, message = _uncertainty(problem, found, scale, options.stderr)
    result = sample.estimates(problem, found, scale, cov)
    mean, _, stderr = moments = _moments(problem, found, scale, cov, unpooled)
    if (s := model.structure).is_noisy:
        if status == Status.CONVERGED and is_vague(s, mean, s.block(stderr, "noise")):
            status, message = Status.NOT_IDENTIFIED, BY_DATA
        stderr[s.mask("noise") & free & (mean < _NO_NOISE * scale.unit)] = np.nan
    if status != Status.CONVERGED:
        result.status[sample.sound], result.message[sample.sound] = status, message
    message = f"{message} {_outlying(problem, found, model, sample.ids)}".strip()
    normal = scale.offset, scale.unit, found.effects, found.variance, cov, covariates
    parameters = int(problem.estimated.sum() + learned.sum() - unpooled.sum())
    totals = loglike, parameters, count, int(result.nobs.sum()), message
    fields: list[Any] = [*moments, *normal, *totals]
    return result, PopulationEstimates(model, pool, *fields)


@np.errstate(all="ignore")
def estimate_members(
    population: PopulationEstimates, panel: Panel, options: Options, work: Work
) -> Estimates:
    """Return the estimates of further members of a `population`, which they do not change."""
    model, effects, variance = population.model, population.effects, population.variance
    if not (sample := _Sample(model, panel, population.pool, options, work)).ids:
        return sample.result
    scale = NormalScale(model, population.offset, population.unit)
    design = population.covariates.design(sample.ids)
    problem = sample.problem(scale, design, _entries(model, population.pool, "partial"))
    z = np.tile(effects[0], (len(design), 1))
    cov = np.tile(np.eye(len(variance)) / 1e3, (len(design), 1, 1))
    found = problem.solve(z, cov, variance, options.tol, effects)
    return sample.estimates(problem, found, scale, population.cov)


def _refusals(model: Model, members: Sequence[Member], unpooled: list[str]) -> list[str | None]:
    """Say why each member has no fit, if so. It cannot borrow the blocks that are `unpooled`."""
    reasons, s = [member.refusal for member in members], model.structure
    own = (model.form.mask(*unpooled) & model.free).sum() / s.m  # parameters for each series
    needs_spread = bool({*unpooled} - {"mu", "beta"})
    for positions, series in _by_length(members):
        rows = _thinned(model, series)[0].y if needs_spread else series.y
        cells = ((~np.isnan(rows)).sum(axis=1) - s.lost).clip(0)
        each = positions, series.lengths, cells < own + needs_spread, screen(model, series, True)
        for i, n, is_poor, reason in zip(*each, strict=True):
            if n < max(s.lost, 1):
                reason = f"too few rows: {n}, and the differences take {s.lost}"
            elif is_poor.any() and not reason:
                reason = (
                    f"column {model.series[is_poor.argmax()]!r} has too few values, or too regular "
                    f"ones, for its own {' and '.join(unpooled)}, and pool has None there"
                )
            reasons[i] = reasons[i] or reason
    return reasons


def _relocate(
    problem: RandomEffects, found: Solution, members: np.ndarray, located: np.ndarray
) -> None:
    """Let all the rows of the thinned `members` set their `mu` and `beta`, at borrowed dynamics."""
    at, own = found.members.mean, np.ix_(members, located, located)
    quadratics = Quadratics(at, np.zeros_like(at), np.tile(np.eye(len(located)), (len(at), 1, 1)))
    problem.expand(quadratics, members, 0 * found.members.cov[members])
    centres = np.where(located, problem.covariates @ found.effects, at)[members]
    chosen = Quadratics(*(a[members] for a in quadratics))
    moved = posteriors(chosen, centres, found.variance * located)
    found.members.cov[members] *= located == located[:, None]
    at[members], found.members.cov[own] = moved.mean, moved.cov[:, located][..., located]


def _uncertainty(
    problem: RandomEffects, found: Solution, scale: NormalScale, kind: str | None
) -> tuple[np.ndarray, Status, str]:
    """Return the covariance of the flattened effects, the population's status, and its message."""
    model, scores, chosen = scale.model, found.members.score, problem.estimated
    seen = inspect(problem.summed(found.members.information)[None])
    products = problem.summed(scores[:, None] * scores[..., None])[None]
    void, cov = np.zeros_like(chosen), np.zeros((len(chosen),) * 2)
    plain = curvature.sandwich(kind or "", seen.inverse, lambda: products)[0]
    # The quadratics overstate what short members say of the lags, and their scores show it. For
    # the other entries, a skewed population would mislead the scores.
    is_lag = np.resize(model.form.mask(*LAG_KEYS)[model.free], len(chosen))[chosen]
    least = problem.variances_by_scores(found.members, found.variance) * is_lag
    wider = np.sqrt(np.fmax(least / plain.diagonal(), 1))
    cov[np.ix_(chosen, chosen)] = plain * np.outer(wider, wider)
    void[chosen] = seen.involved[0]
    is_void = void.reshape(found.effects.shape).any(axis=0) | imitators(model)[model.free]
    cov = without(cov[None], np.resize(is_void, (1, len(chosen))))[0]
    if imitators(model).any():
        return cov, Status.NOT_IDENTIFIED, BY_ORDERS
    if not found.is_converged:
        return cov * np.nan, Status.MAX_EVALS, _UNSETTLED
    for key, size in radii(model.structure, scale.natural(found.effects[0])).items():
        if size > _NEAR_THE_CIRCLE:
            advice = "Try differencing." if key in AR_KEYS else "The data may be over-differenced."
            return cov, Status.BOUNDARY, f"The mean {key} has a root by the unit circle. {advice}"
    if not is_void.any():
        count = (~found.is_settled).sum()
        text = f"The search did not settle for {count} of the members, so loglike is unreliable."
        return cov, Status.CONVERGED, text * bool(count)
    names = first_few(np.array(model.names, object)[model.free][is_void])
    return cov, Status.NOT_IDENTIFIED, f"The data do not determine the population's {names}."


def _outlying(problem: RandomEffects, found: Solution, model: Model, ids: list) -> str:
    """Name any members that no normal population would hold, since they set its spread."""
    away = found.members.mean - np.median(found.members.mean, axis=0)
    errors = np.median(found.members.cov.diagonal(axis1=1, axis2=2), axis=0)
    spread = np.sqrt((1.5 * np.median(np.abs(away), axis=0)) ** 2 + errors)
    left = found.members.mean - problem.covariates @ found.effects  # A covariate may explain it.
    is_far = problem.learned & (np.minimum(np.abs(away), np.abs(left)) > _OUTLYING * spread)
    is_far &= left**2 > 4 * found.variance
    if len(ids) < _FEWEST_TO_JUDGE or not is_far.any():
        return ""
    names = first_few(np.array(model.names, object)[model.free][is_far.any(axis=0)])
    return (
        f"The population's {names} is swayed by series far from the rest: "
        f"{listed_ids([ids[i] for i in np.flatnonzero(is_far.any(axis=1))])}. Check their data and "
        "units, drop them, or give that block None in pool."
    )


def _members(
    problem: RandomEffects, found: Solution, scale: NormalScale, cov: np.ndarray, has_errors: bool
) -> Estimates:
    """Return each member at its posterior mean. Its covariance includes the population's error."""
    model, (z, own_cov, _, information) = scale.model, found.members
    (count, k), c = z.shape, problem.covariates
    result = Estimates.blank(count, model, has_errors)
    values, gradients, _ = problem.probe(np.arange(count), z[:, None].repeat(2 * k + 1, axis=1))
    jacobian = np.stack([scale.along(z, j)[:, model.free] for j in range(k)], axis=2)
    result.x = result.reduced = mirrored(model.form, scale.natural(z))[0]
    result.loglike = values[:, 0]
    result.gradient = scale.whole((gradients[:, :1] @ invert(jacobian))[:, 0])
    shrinkage = np.eye(k) - found.variance[:, None] * information
    result.parameters = k - np.trace(shrinkage, axis1=1, axis2=2) * (1 - 1 / count)
    if has_errors:
        by_pair = np.nan_to_num(cov).reshape(-1, k, c.shape[1], k)
        of_centre = np.tensordot(c[:, :, None] * c[:, None], by_pair, ((1, 2), (0, 2)))
        total = jacobian @ (own_cov + shrinkage @ of_centre @ shrinkage.mT) @ jacobian.mT
        result.cov = without((total + total.mT) / 2, np.isnan(cov.diagonal()[None, :k]))
    result.iterations, result.evaluations = found.rounds, found.rounds * (2 * k + 1)
    result.starts[:] = result.starts_at_best[:] = 1
    return result


def _moments(
    problem: RandomEffects,
    found: Solution,
    scale: NormalScale,
    cov: np.ndarray,
    unpooled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the population's mean, standard deviation, and the standard error of that mean.

    The variances are log-normal, and independent of the correlations, whose moments come from
    stratified draws. Entries that are not pooled have the moments of the members' estimates.
    """
    members, (count, k), free = found.members, found.members.mean.shape, scale.model.free
    s, variance, own = scale.model.structure, found.variance * ~unpooled, np.eye(len(free))[free]
    roots = s.block(own * scale.is_variance, "sigma").diagonal(axis1=1, axis2=2) / 2
    powers = s.join({"sigma": roots[:, None] + roots[..., None]}, (k,)) + own * s.mask("noise")
    logs = variance @ powers**2 * free  # the variance of the log of each entry's scale
    quantiles = random_effects.normal_quantiles(1024)[:, None].repeat(k, axis=1)
    draws = np.random.default_rng(0).permuted(quantiles, axis=0) * ~scale.is_variance[free]
    x = scale.natural(z := found.effects[0] + draws * np.sqrt(variance)) * np.exp(logs / 2)
    mean = x[0] + (x - x[0]).mean(axis=0)
    sd = np.sqrt((x - x[0]).var(axis=0) * np.exp(logs) + mean**2 * np.expm1(logs))
    slopes = np.array([scale.along(z, j).mean(axis=0) for j in range(k)]) * np.exp(logs / 2)
    bends = powers**2 / 2 * mean * free  # the mean's derivatives in the population's variances
    moving = problem.learned & (variance > 0)
    information = random_effects.variance_information(members, members.score)
    on_variances = inspect(information[np.ix_(moving, moving)][None]).inverse[0]
    errors = np.vecdot(slopes.T @ np.nan_to_num(cov[:k, :k]), slopes.T)
    errors += np.vecdot(bends[moving].T @ on_variances, bends[moving].T)
    errors[free] += 0 * cov.diagonal()[:k]
    each, is_own = scale.natural(members.mean), scale.whole(unpooled)
    mean, sd = np.where(is_own, each.mean(axis=0), mean), np.where(is_own, each.std(axis=0), sd)
    return mean, sd, np.where(is_own, sd / np.sqrt(max(count - 1, 1)), np.sqrt(errors))
