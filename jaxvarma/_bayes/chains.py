"""The chains of NUTS: where they start, their warm-up and draws, and whether they have mixed.

They start around a shrunk fit, run side by side, and share the metric that the warm-up tunes.
Mixing is judged by rank-normalised split R-hat and bulk effective sample size. The estimators are
NumPyro's. ArviZ would add the splitting and the ranks, but it is optional.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.optimize import least_squares
from scipy.special import ndtri
from scipy.stats import rankdata

from .._model.model import Model
from .._model.shrinkage import checked_shrinkage
from .._model.specification import pulled_inside
from .._model.structure import MA_KEYS
from .._optimize.maximize import is_degenerate
from .._optimize.multistart import Search
from .._optimize.problem import Problem
from .._optimize.status import Options
from .._runtime.compiler import cores
from .._runtime.executors import completed
from .density import Path, Point, Target

_MILD = {"own": 0.5, "cross": 0.3, "own_ma": 0.5, "cross_ma": 0.3}
_QUICK_SECONDS = 5e-4  # for an evaluation
_MOST_TRIES = 60
_FAR = 6.0  # standard deviations
_MOST_SOLVING_STEPS = 40
LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
_FIRST_WINDOW = 10  # transitions
_LAST_SHARE = 0.15  # of the warm-up, which tunes only the step
_OLD_METRIC = 10  # its weight, in draws
_CAUTION = 0.9  # A step that is right on average is too long where the posterior curves most.
_RESTARTS, _SHORTER = 3, 0.6  # After a divergence, the draws begin again with so much of the step.
_CHECKS = 10  # for a divergence, in the course of the draws
_LEAST_TO_JUDGE = 100  # transitions, for an effective sample size
_MOST_THINNING = 4
_CHEAP_SECONDS = 4e-4  # for all of a draw's transitions to make one evaluation each


class Guess(NamedTuple):
    """A normal approximation: `centre`, and a root of the covariance of its moving entries."""

    centre: np.ndarray
    root: np.ndarray


def to_fit(model: Model) -> Model:
    """Return the model whose fit the chains start from: a shrunk one, if the form allows."""
    if model.shrinkage or not (model.form.can_shrink and model.form.lagged):
        return model
    shrinkage = checked_shrinkage(_MILD, model.form)
    assert shrinkage
    return model.shrunk(shrinkage)


def first_guess(target: Target) -> tuple[Target, Guess]:
    """Return the target with coordinates that suit its data, and an approximation to it."""
    problem, prior, size = target.problem, target.prior, len(target.prior.fixed)
    brief = replace(problem, quick=problem.is_small and problem.seconds < _QUICK_SECONDS)
    search = Search(brief, Options(stderr=None, tol=1e-2))
    with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked instead.
        search.run(None)
        x, cov = _sound_estimate(target, search)
    if prior.on_mean.size:
        prior = prior._replace(on_mean=_information_on_mean(problem, x))
    logs, scale_variances = np.zeros((2, prior.groups.shape[1]))
    if prior.groups.size:
        assert search.learned and problem.model.shrinkage
        is_learned = prior.groups.any(axis=0)
        guesses = np.array(problem.model.shrinkage.scales)[is_learned]
        logs[is_learned] = np.log(search.learned.scales[0, is_learned] / guesses)
        # An entry that the data say little of moves with its scale, or the two would make a funnel.
        loose = np.clip(prior.precision * np.exp(-2 * prior.groups @ logs) * cov.diagonal(), 0, 1)
        prior = prior._replace(looseness=loose * prior.groups.any(axis=1))
        scale_variances = 1 / (2 * ((1 - loose) @ prior.groups - prior.power[size:]))
    target = replace(target, prior=prior)
    near = _carried_over(target, x, cov, logs)
    count = len(near.root)
    root = np.diag(np.append(np.zeros(count), np.sqrt(scale_variances[target.moving[size:]])))
    root[:count, :count] = near.root
    return target, Guess(near.centre, root)


def _sound_estimate(target: Target, search: Search) -> tuple[np.ndarray, np.ndarray]:
    """Return the search's best vector and its covariance; or its simplest, if that is unsound."""
    problem, best = search.problem, search.multistart.best
    free, x, cov = problem.model.free, best.x, best.inverse[0]
    is_sound = np.isfinite(best.state.neg_loglike[0]) and np.isfinite(cov).all()
    if is_sound:
        reduced = problem.reduced(x, problem.members)
        is_sound = not is_degenerate(problem.structure, reduced, problem.lengths)[0]
        is_sound &= np.linalg.eigvalsh(cov[np.ix_(free, free)])[0] > 0
    if is_sound and target.chart.own_prior:
        is_sound = np.isfinite(target.at(x[0]).potential)
    if is_sound:
        return x[0], cov
    simplest = pulled_inside(problem.model, search.source.simplest, problem.sample.fixed)
    return simplest[0], np.diag(free / problem.lengths[0])


def _information_on_mean(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return `n (theta(1) sigma theta(1)')^-1`, kept finite where `theta` has a unit root."""
    form, n = problem.model.form, problem.lengths[0]
    sigma = form.block(x, "sigma")
    gain = reduce(np.matmul, (np.eye(len(sigma)) - form.block(x, k).sum(axis=0) for k in MA_KEYS))
    return n * np.linalg.inv(gain @ sigma @ gain.T + sigma / n)


def _carried_over(target: Target, x: np.ndarray, cov: np.ndarray, logs: np.ndarray) -> Guess:
    """Find the position whose vector is nearest `x` by `cov`, with a pull towards the prior.

    That pull keeps it off the unit circle, and the fit's shrinkage is already in `x`.
    """
    prior, free = target.prior, np.isnan(target.prior.fixed)
    position, places = np.append(_rough_position(target, x), logs), free.nonzero()
    values, vectors = np.linalg.eigh(cov[np.ix_(free, free)])
    whitener = (vectors / np.sqrt(values)).T
    form = target.problem.model.form
    is_shrunk = form.mask(*form.lagged) & bool(prior.groups.size)
    normal_pull = np.sqrt(prior.precision * ~is_shrunk)
    tapered_pull = np.sqrt(prior.taper[: len(x)] / 2 + (prior.speed[: len(x)] != 0) / 100)

    def misses(entries: np.ndarray) -> np.ndarray:
        position[places] = entries
        image = target.at(position).image
        shifted = image + prior.shift @ image if prior.shift.size else image
        pulls = (normal_pull * (shifted - prior.loc))[free], tapered_pull[free] * entries
        return np.concatenate([whitener @ (image - x)[free], *pulls])

    first = position[places]
    found = least_squares(misses, first, ftol=1e-3, x_scale="jac", max_nfev=_MOST_SOLVING_STEPS)
    position[places] = found.x
    if not np.isfinite(target.at(position).potential):
        position[places] = first
    _, sizes, directions = np.linalg.svd(found.jac, full_matrices=False)
    return Guess(position, directions.T / sizes)


def _rough_position(target: Target, x: np.ndarray) -> np.ndarray:
    """Return a position with the fixed entries and the variances of `x`, and white noise for the
    mapped polynomials.
    """
    form = target.chart.plan.form
    position = np.where(form.mask(*target.chart.mapped), 0, x)
    if "sigma" in form.shared:
        sigma = form.block(x, "sigma")
        deviations = np.sqrt(np.diagonal(sigma))
        correlations = np.tril(sigma / deviations / deviations[:, None], -1)
        entries = np.arctanh(correlations) + np.diag(np.log(deviations))
        position[form.slices["sigma"]] = form.stored(entries)
    return position


def fits_its_layout(target: Target, guess: Guess) -> bool:
    """Whether the layout of the data can evaluate all that the chains may visit."""
    problem = target.problem
    if not problem.plan.layout.is_partial:
        return True
    positions = np.tile(guess.centre, (2 * len(guess.root), 1))
    positions[:, target.moving] += _FAR * np.vstack([guess.root.T, -guess.root.T])
    points = [target.at(position) for position in positions]
    if not np.isfinite([point.potential for point in points]).all():
        return False
    images = np.stack([point.image for point in points])
    reduced = problem.reduced(images, np.zeros(len(points), int))
    return bool(problem.plan.layout.is_well_inside(problem.structure, reduced).all())


def scattered(target: Target, guess: Guess, rng: np.random.Generator) -> Point[np.ndarray]:
    """Return a chain's start. R-hat can only see poor mixing if the chains start apart."""
    for attempt in range(_MOST_TRIES):
        position = guess.centre.copy()
        position[target.moving] += 0.8**attempt * guess.root @ rng.normal(size=len(guess.root))
        point = target.at(position)
        if np.isfinite(point.potential) and np.isfinite(point.gradient).all():
            return point
    raise ValueError(
        "no starting point has a finite posterior density: check fixed and prior against the data"
    )


class ChainOptions(NamedTuple):
    """The arguments of `sample` that control the chains."""

    draws: int
    warmup: int
    chains: int
    seed: int
    target_accept: float
    thin: int | None


@dataclass
class Chain:
    """Where one chain stands."""

    point: Point[np.ndarray]
    step: float
    rng: np.random.Generator


@dataclass
class Sampler:
    """Chains that share a metric. No result depends on the number of cores."""

    target: Target
    root: np.ndarray  # of the covariance of the velocities
    chains: list[Chain]
    target_accept: float
    report: Callable[[int], object]  # is told of finished transitions

    @classmethod
    def around(
        cls, target: Target, guess: Guess, options: ChainOptions, report: Callable[[int], object]
    ) -> "Sampler":
        """Return chains that have not moved yet."""
        step, rngs = 0.5 / len(guess.root) ** 0.25, np.random.default_rng(options.seed)
        chains = [Chain(scattered(target, guess, r), step, r) for r in rngs.spawn(options.chains)]
        return cls(target, guess.root, chains, options.target_accept, report)

    def warm_up(self, count: int) -> int:
        """Learn the metric in windows that double, and then settle the step.

        Return how many transitions should go to a draw.
        """
        last, moving, thin = max(1, round(_LAST_SHARE * count)), self.target.moving, 1
        for length in _windows(count - last):
            points = self._advance(_gains(length)).points
            thin = _thinning(self.target, points.image)
            positions, gradients = points.position[..., moving], points.gradient[..., moving]
            self.root = _better_root(self.root, positions, gradients)
        steps = self._advance(_gains(last)).steps[:, last // 4 :]
        for chain in self.chains:
            chain.step = _CAUTION * float(np.exp(np.log(steps).mean()))
        return thin

    def draw(self, count: int, thin: int) -> Path:
        """Return `count` more draws from each chain, `thin` transitions apart.

        The arrays lead with the chain. A draw's `diverging` counts all the transitions to it.

        Divergences can be too rare for the warm-up to meet. So one here turns the draws so far into
        more warm-up, and shortens the step. The last attempt runs to its end, and reports them all.
        """
        parts: list[Path] = []
        sizes = [len(part) for part in np.array_split(range(count), min(count, _CHECKS))]
        restarts = 0
        while len(parts) < len(sizes):
            parts.append(self._thinned(sizes[len(parts)], thin))
            if restarts < _RESTARTS and parts[-1].statistics.diverging.any():
                self.report(-len(self.chains) * sum(sizes[: len(parts)]) * thin)
                parts, restarts = [], restarts + 1
                for chain in self.chains:
                    chain.step *= _SHORTER
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)

    def _thinned(self, count: int, thin: int) -> Path:
        path = self._advance(np.zeros(count * thin))
        kept = jax.tree.map(lambda array: array[:, thin - 1 :: thin].copy(), path)
        kept.statistics.diverging[:] = path.statistics.diverging.reshape(-1, count, thin).sum(2)
        return kept

    def _advance(self, gains: np.ndarray) -> Path:
        def run(chain: Chain) -> Path:
            paths, at_once = [], self.target.at_once
            for first in range(0, len(gains), at_once):
                part = gains[first : first + at_once]
                path = self.target.run(
                    chain.point, self.root, chain.step, part, self.target_accept, chain.rng
                )
                chain.point, chain.step = path.last, path.steps[-1]
                paths.append(path)
                self.report(len(part))
            return jax.tree.map(lambda *parts: np.concatenate(parts), *paths)

        workers = min(cores(), len(self.chains))
        done = dict(completed(run, enumerate(self.chains), None, workers, []))
        return jax.tree.map(lambda *each: np.stack(each), *(done[i] for i in sorted(done)))


def _windows(count: int) -> list[int]:
    """Split `count` transitions into windows, each about twice as long as the one before."""
    lengths = []
    while count >= _FIRST_WINDOW * 3:
        lengths.append(count - count // 2)
        count //= 2
    return [count, *lengths[::-1]] if count else []


def _gains(count: int) -> np.ndarray:
    """Return the falling gains of Robbins and Monro's search for the step."""
    return 2 / np.sqrt(np.arange(count) + 4)


def _thinning(target: Target, vectors: np.ndarray) -> int:
    """Return the transitions that make a draw nearly independent, as far as they are cheap."""
    chains, length, _ = vectors.shape
    affordable = min(_MOST_THINNING, int(_CHEAP_SECONDS / target.problem.seconds))
    if length < _LEAST_TO_JUDGE or affordable <= 1:
        return 1
    least = np.nan_to_num(bulk_ess(vectors[..., np.isnan(target.prior.fixed)])).min()
    return int(np.clip(chains * length / max(least, 1), 1, affordable))


def _better_root(root: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the metric that makes the positions and the gradients equally spread.

    That is the geometric mean of the covariance of the first and the inverse covariance of the
    second. It is exact for a Gaussian from few draws, and leaves unexplored directions alone.
    """

    def scatter(values: np.ndarray) -> np.ndarray:
        centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, len(root))
        return centred.T @ centred + _OLD_METRIC * np.eye(len(root))

    spread, steep = scatter(positions @ np.linalg.inv(root).T), scatter(gradients @ root)
    inverse_half, half = _power(steep, -0.5), _power(steep, 0.5)
    return root @ inverse_half @ _power(half @ spread @ half, 0.25)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a matrix that is no smaller than the identity, but for rounding, to a power."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1) ** exponent) @ vectors.T


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return `(k,)` from `(chains, draws, k)`: the worse of the R-hats of centre and spread."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):  # A stuck chain has no variance.
        return np.maximum(gelman_rubin(_scores(halves)), gelman_rubin(_scores(folded)))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Return `(k,)` from `(chains, draws, k)`, at most `N log10(N)` for `N` draws in all."""
    scores = _scores(_halves(draws))
    total = scores.shape[0] * scores.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / np.maximum(1 / effective_sample_size(scores), 1 / (total * np.log10(total)))


def problems(
    draws: np.ndarray, names: list[str], divergences: int, thin: int = 1, target_accept: float = 0.9
) -> list[str]:
    """Return a sentence for each sign that the draws cannot be trusted, and then the remedies."""
    signs, settings = [], []
    ratios, sizes, least = r_hat(draws), bulk_ess(draws), LEAST_ESS_PER_CHAIN * len(draws)
    if not ratios.max() <= LARGEST_R_HAT:
        worst = names[ratios.argmax()]
        signs.append(f"R-hat is {ratios.max():.3f} for {worst}, above {LARGEST_R_HAT}.")
    if not sizes.min() >= least:
        worst = names[sizes.argmin()]
        signs.append(f"The effective sample size is {sizes.min():.0f} for {worst}, below {least}.")
    if signs:
        # R-hat passes its limit by chance unless the effective sample is several times the least.
        factor = np.clip(5 * least / max(np.nan_to_num(sizes).min(), 1), 2, 10)
        advised = max(1000, round(int(factor * draws.shape[1]), -3))
        settings += [f"draws={advised}", "a warmup of 1000 or more"]
    if divergences:
        signs.append(f"{divergences} of {draws[..., 0].size * thin} transitions diverged.")
        settings += ["target_accept=0.99"] * (target_accept < 0.99)
    if not signs:
        return []
    first = f"Sample again with {' and '.join(settings)}. If that fails, try" if settings else "Try"
    remedy = "a model with fewer parameters, or the differences of any series that trends."
    return [*signs, f"{first} {remedy}"]


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank among all chains."""
    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
