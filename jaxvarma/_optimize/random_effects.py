"""The marginal likelihood of members whose parameters are drawn from one normal population.

Each member's posterior is approximated by a normal. Its log-likelihood is replaced by a quadratic
whose gradient is the mean gradient under that normal, as in variational inference, from points one
standard deviation either way along each axis. Taking it at the mode instead would maximise over
the members' parameters, and keep the bias of short series. The curvature is Fisher's information,
raised on any axis where the gradient falls faster, since a short series' Hessian may be indefinite.
With those quadratics the model is a linear mixed one, and a step of scoring improves the
population. The two steps alternate, and importance sampling corrects the result.

An entry whose variance is zero is shared by all. If all are, this is Newton's method on the summed
likelihood. Arrays lead with the member, and every step is linear in their number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._model.lag_algebra import invert
from .curvature import inspect

_SETTLED = 0.01  # standard deviations that a member may move before its quadratic is renewed
# A search that is slow is on a ridge, where the normal posteriors are themselves rough. So after
# the strict rounds, the accuracy asked of the population loosens to so many standard errors.
_STRICT_ROUNDS, _LOOSE_ROUNDS, _ROUGH = 12, 138, 0.3
# Members with fewer rows hardly tell their means from their persistence. The search is then slow
# and yet accurate, so it gets more strict rounds.
_ENOUGH_ROWS = 40
_MEMBERS_FOR_A_SCORE = 5
_LEAST_PROBE = 1e-3  # standard deviations, for an entry that has no posterior variance
_FIRST_RIDGE, _SMALL_RIDGE = 0.3, 0.01
_DRAWS, _MOST_BATCHES = 30_000, 64  # for the likelihood: over all the members, and for one
BATCH = 32  # Draws come in multiples of this.


class Quadratics(NamedTuple):
    """Each member's log-likelihood near the point `at`."""

    at: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Posteriors(NamedTuple):
    """The members' parameters given the population, and what they say about its mean."""

    mean: np.ndarray
    cov: np.ndarray
    score: np.ndarray  # the gradient of the marginal log-likelihood in the member's prior mean
    information: np.ndarray  # minus its Hessian


def posteriors(found: Quadratics, centres: np.ndarray, variance: np.ndarray) -> Posteriors:
    """Combine the quadratics with normal priors."""
    at, gradient, curvature = found
    kept = invert(np.eye(len(variance)) + curvature * variance)
    score = np.vecdot(kept, (gradient + np.vecdot(curvature, (at - centres)[:, None]))[:, None])
    cov, information = ((a + a.mT) / 2 for a in (variance[:, None] * kept, kept @ curvature))
    return Posteriors(centres + variance * score, cov, score, information)


class Solution(NamedTuple):
    """A population, and its members."""

    effects: np.ndarray  # (covariates, k); the first row is the mean
    variance: np.ndarray
    members: Posteriors
    is_converged: bool
    is_settled: np.ndarray  # by member
    rounds: np.ndarray  # in which each member was evaluated


@dataclass(frozen=True)
class RandomEffects:
    """The members' likelihoods in `k` parameters, and the form of their population."""

    # From members and their points `(members, count, k)` to the log-likelihoods
    values: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
    # The same for a centre, `k` points about it and their mirror images. It also gives the
    # gradients, and Fisher's information along those axes.
    probe: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
    room: Callable[[np.ndarray], np.ndarray]  # from points to their distances from the edge
    covariates: np.ndarray  # (members, c); the first column holds ones
    learned: np.ndarray  # the entries whose variance is estimated, and which the covariates shift
    reach: np.ndarray  # how far a quadratic is trusted in each entry
    rows: float  # of a typical member

    @property
    def estimated(self) -> np.ndarray:
        """Which of the flattened effects are parameters."""
        return (self.learned | (np.arange(self.covariates.shape[1]) == 0)[:, None]).ravel()

    def summed(self, matrices: np.ndarray) -> np.ndarray:
        """Carry the members' `(k, k)` matrices in their prior means to the `estimated` effects."""
        c, chosen = self.covariates, self.estimated
        total = np.tensordot(c[:, :, None] * c[:, None], matrices, (0, 0)).transpose(0, 2, 1, 3)
        return total.reshape(len(chosen), -1)[np.ix_(chosen, chosen)]

    def variances_by_scores(self, members: Posteriors, variance: np.ndarray) -> np.ndarray:
        """Return the variances of the `estimated` effects by the outer products of the members'
        scores, which take in those of the population's variances. Zeros if the members are few.
        """
        c, scores = self.covariates, members.score
        of_effects = (c[:, :, None] * scores[:, None]).reshape(len(c), -1)[:, self.estimated]
        of_variances = (scores**2 - _diagonal(members.information)) / 2
        each = np.hstack([of_effects, of_variances[:, self.learned & (variance > 0)]])
        count, size = each.shape
        if count < _MEMBERS_FOR_A_SCORE * size or not variance.any():
            return np.zeros(self.estimated.sum())
        inverse = inspect((each.T @ each)[None]).inverse[0]
        return inverse.diagonal()[: self.estimated.sum()] * (1 - size / count)

    def solve(
        self,
        at: np.ndarray,
        cov: np.ndarray,
        variance: np.ndarray,
        tol: float,
        known: np.ndarray | None = None,
    ) -> Solution:
        """Find the maximum from these guesses at the members' posteriors, and at the variances.

        With `known` effects, the population is held, and only the members are estimated.
        """
        (count, k), is_shared = at.shape, (variance == 0) & ~self.learned
        found = Quadratics(at.copy(), np.zeros((count, k)), invert(cov))
        cov, is_newton = cov * np.outer(~is_shared, ~is_shared), known is None and is_shared.all()
        effects = np.outer(np.eye(self.covariates.shape[1])[0], at.mean(axis=0))
        least = tol if is_newton else min(_SETTLED, 0.1 / count**0.5)
        stale, is_sound, rounds = np.arange(count), np.ones(count, bool), np.zeros(count, int)
        damping, last = np.ones((count, 1)), np.zeros((count, k))
        ridge, before, trusted = _FIRST_RIDGE, np.zeros(self.estimated.sum() + k), at.copy()
        strict = int(_STRICT_ROUNDS * np.clip((_ENOUGH_ROWS / self.rows) ** 1.5, 1, 20))
        for turn in range(strict + _LOOSE_ROUNDS):
            is_sound[stale] = self.expand(
                found, stale, cov[stale], "hessian" if is_newton else "raised"
            )
            rounds[stale] += 1
            if known is None:
                trusted[stale] = found.at[stale]  # The others' quadratics hold at their means.
                effects[0, is_shared] = trusted[:, is_shared].mean(axis=0)
                effects, variance, distance, now = self._scored(found, effects, variance, ridge)
            else:
                effects, distance, now = known, 0.0, before
            members = posteriors(found, self.covariates @ effects, variance)
            step, weights = members.mean - found.at, np.abs(_diagonal(found.curvature))
            change = np.hstack([weights**0.5 * step, weights * _diagonal(members.cov - cov)])
            if turn >= strict and not is_newton:
                least = min(1.3 * least, _ROUGH)
            moves = np.linalg.norm(change, axis=1)
            stale = np.flatnonzero(moves > min(least, 2 * _SETTLED))
            if is_converged := distance < least**2 and np.quantile(moves, 0.99) < least:
                break
            # Where the quadratics understate the curvature, steps swing back, and are shortened.
            swings = np.vecdot(weights * step, last) < -0.5 * np.vecdot(weights * last, last)
            damping = np.where(swings[:, None], damping / 2, 1.3 * damping).clip(0.05, 1)
            ridge = 5 * ridge + 0.003 if now @ before < -0.3 * before @ before else ridge / 2
            ridge, before, last, trusted = min(ridge, 3), now, step, members.mean.copy()
            found.at[stale] += self._inside(found.at[stale], (damping * step)[stale])
            cov[stale] += damping[stale, None] * (members.cov[stale] - cov[stale])
        is_settled = is_sound & (moves < 1) & (self.room(members.mean) > 0)
        members.mean[~is_settled] = found.at[~is_settled]
        solution = Solution(effects, variance, members, bool(is_converged), is_settled, rounds)
        if is_newton:
            return solution
        if is_converged and known is None and variance[self.learned].any():
            solution = self._corrected(found, solution)
        self.expand(found, np.arange(count), cov)  # Standard errors need the information unraised.
        plain = posteriors(found, self.covariates @ solution.effects, solution.variance)
        return solution._replace(members=solution.members._replace(information=plain.information))

    def expand(
        self, found: Quadratics, members: np.ndarray, cov: np.ndarray, curvature: str = "fisher"
    ) -> np.ndarray:
        """Renew the quadratics of `members` in place. Return which of them had a likelihood."""
        if len(members) == 0:
            return np.ones(0, bool)
        at, k = found.at[members, None], len(self.reach)
        floor = _LEAST_PROBE**2 / np.abs(_diagonal(found.curvature[members])).clip(1e-3)
        axes = _root(cov + floor[:, None] * np.eye(k)).mT
        ahead, behind = (np.abs(self._inside(at, way * axes, 3)) for way in (1, -1))
        axes = np.copysign(np.minimum(ahead, behind), axes)
        points = np.concatenate([at, at + axes, at - axes], axis=1)
        values, gradients, information = self.probe(members, points)
        is_sound = np.isfinite(values).all(axis=1) & np.isfinite(gradients).all(axis=(1, 2))
        here, up, down = np.split(np.where(is_sound[:, None, None], gradients, 0), [1, k + 1], 1)
        found.gradient[members] = here[:, 0] + ((up + down) / 2 - here).sum(axis=1)
        inverse, information = invert(axes), np.where(is_sound[:, None, None], information, 0)
        if curvature == "raised":
            excess = (np.vecdot(down - up, axes) / 2 - _diagonal(information)).clip(0)
            information += excess[..., None] * np.eye(k)
        matrix = inverse @ ((down - up) / 2 if curvature == "hessian" else information @ inverse.mT)
        found.curvature[members] = (matrix + matrix.mT) / 2
        return is_sound

    def _inside(self, at: np.ndarray, step: np.ndarray, reaches: float = 1) -> np.ndarray:
        """Shorten steps to so many `reaches`, and to half the way to the edge."""
        step = step / (np.abs(step) / self.reach / reaches).max(axis=-1, keepdims=True).clip(1)
        room = self.room(at)
        step *= (room / (2 * (room - self.room(at + step))).clip(room))[..., None]
        for _ in range(50):  # The room is not linear in a step.
            if not (is_out := self.room(at + step) < room / 8).any():
                break
            step[is_out] /= 2
        return step

    def _scored(
        self,
        found: Quadratics,
        effects: np.ndarray,
        variance: np.ndarray,
        ridge: float,
        offsets: tuple = (0, 0),
    ) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Take one step for the population. A `ridge` of 1 makes it about as short as that of EM.

        Also return the squared distance from the maximum, in standard errors, and the step in units
        of that ridge. `offsets` are added to the members' scores in their means and variances.
        """
        c, members = self.covariates, posteriors(found, self.covariates @ effects, variance)
        members = members._replace(score=members.score + offsets[0])
        sampling = 1 / np.median(np.abs(_diagonal(found.curvature)), axis=0).clip(1e-100)
        total = variance + np.minimum(sampling, (self.reach / 3) ** 2)
        weights = np.resize(len(c) / total, effects.size)[self.estimated]
        score, change = (c.T @ members.score).ravel()[self.estimated], np.zeros(effects.shape)
        information = self.summed(members.information)
        change.flat[self.estimated] = _newton(information, score, weights, ridge)
        change /= max(1, (np.abs(change) / self.reach).max())
        distance = score @ _newton(information, score, weights, min(ridge, _SMALL_RIDGE))
        scores = members.score - np.vecdot(members.information, (c @ change)[:, None])
        slope = (scores**2 - _diagonal(members.information) + offsets[1]).sum(axis=0) / 2
        moving, growth = self.learned & ((variance > 0) | (slope > 0)), np.zeros(len(variance))
        information = variance_information(members, scores)[np.ix_(moving, moving)]
        own = len(c) / 2 / total[moving] ** 2
        growth[moving] = _newton(information, slope[moving], own, ridge + 5 * _SMALL_RIDGE)
        lowest = np.where(variance < 0.05 * total, 0, variance / 3)
        growth = (variance + growth).clip(lowest, variance + total) - variance
        step = np.append(change.flat[self.estimated] * weights**0.5, growth / total * len(c) ** 0.5)
        return effects + change, variance + growth, float(distance + abs(growth @ slope)), step

    def _corrected(self, found: Quadratics, rough: Solution) -> Solution:
        """Take out what the normal posteriors miss, which is of order 1 / n for members of `n` rows
        and makes the spreads too small. Entries that hardly vary have too noisy a correction.
        """
        effects, variance, members = rough[:3]
        _, shift, growth = self.sampled(rough)
        varies = self.learned & (variance * np.median(_diagonal(found.curvature), axis=0) > 0.05)
        precision = varies / np.where(varies, variance, 1)
        offsets, ridge = (shift * precision, growth * precision**2), 5 * _SMALL_RIDGE
        for _ in range(4):
            effects, variance, *_ = self._scored(found, effects, variance, ridge, offsets)
        moved = posteriors(found, self.covariates @ effects, variance)
        is_inside = self.room(moved.mean) > 0
        moved.mean[~(is_inside & rough.is_settled)] = members.mean[~(is_inside & rough.is_settled)]
        return rough._replace(effects=effects, variance=variance, members=moved)

    def sampled(self, solution: Solution) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the marginal log-likelihood, and what the exact posteriors add to the normal ones'
        means and variances, by importance sampling.

        The draws are antithetic and stratified, and always the same. A member whose posterior is
        normal has no sampling error.
        """
        (count, k), varies = solution.members.mean.shape, solution.variance > 0
        batches = np.clip(_DRAWS // (BATCH * count), 4, _MOST_BATCHES) if varies.any() else 1
        half, total, rng = batches * BATCH // 2, 0.0, np.random.default_rng(0)
        sizes, sd = normal_quantiles(2 * half)[half:], np.sqrt(solution.variance[varies])
        shift, growth = np.zeros((2, count, k))
        for part in np.array_split(np.arange(count), 1 + count * half * k // 2**20):
            e = rng.permuted(np.broadcast_to(sizes[:, None], (len(part), half, len(sd))), axis=1)
            e *= rng.choice([-1, 1], e.shape)
            e, root = np.hstack([e, -e]), _root(solution.members.cov[np.ix_(part, varies, varies)])
            steps = np.zeros((len(part), 2 * half, k))
            steps[..., varies] = e @ root.mT
            points = solution.members.mean[part, None] + steps
            away = (points - (self.covariates[part] @ solution.effects)[:, None])[..., varies] / sd
            logs = self.values(part, points)[0] + (e**2 - away**2).sum(axis=2) / 2
            logs = np.where((self.room(points) > 0) & np.isfinite(logs), logs, -np.inf)
            each = np.logaddexp.reduce(logs, axis=1, keepdims=True)
            total += each.sum() + np.log(_diagonal(root) / sd).sum()
            surplus = np.nan_to_num(np.exp(logs - each) - 0.5 / half)[:, None]
            shift[part] = (surplus @ steps)[:, 0]
            growth[part] = (surplus @ steps**2)[:, 0] - shift[part] ** 2
        return float(total - count * np.log(2 * half)), shift, growth


def variance_information(members: Posteriors, scores: np.ndarray) -> np.ndarray:
    """Return the expected information on the variances, with the observed diagonal if larger."""
    expected = (members.information**2).sum(axis=0) / 2
    observed = (scores**2 * _diagonal(members.information)).sum(axis=0) - expected.diagonal()
    return expected + np.diag((observed - expected.diagonal()).clip(0))


def normal_quantiles(count: int) -> np.ndarray:
    """Return the middles of `count` equally likely strata, stretched to a variance of 1."""
    middles = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    return middles / middles.std()


def _newton(
    matrix: np.ndarray, gradient: np.ndarray, weights: np.ndarray, ridge: float
) -> np.ndarray:
    """Return Marquardt's step, made to go uphill where the curvature has the wrong sign."""
    size = np.sqrt(weights)
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    return vectors @ (gradient / size @ vectors / (np.abs(values) + ridge + 1e-12)) / size


def _root(cov: np.ndarray) -> np.ndarray:
    """Return Cholesky factors. A matrix that rounding has spoilt keeps only its diagonal."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return np.array([*map(_root, cov)]) if cov.ndim > 2 else np.diag(abs(cov.diagonal()) ** 0.5)


def _diagonal(a: np.ndarray) -> np.ndarray:
    return a.diagonal(axis1=-2, axis2=-1)
