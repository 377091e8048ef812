"""Run the chains side by side, and tune their metric and steps during the warm-up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .._runtime.executors import completed
from .._runtime.hardware import cores
from .convergence import bulk_ess
from .nuts import Point
from .starting import Guess, scattered
from .target import Path, Target

_FIRST_WINDOW = 10  # transitions
_LAST_SHARE = 0.15  # of the warm-up, which tunes only the step
_OLD_METRIC = 10  # its weight, in draws
_CAUTION = 0.9  # A step that is right on average is too long where the posterior curves most.
_RESTARTS, _SHORTER = 3, 0.6  # After a divergence, the draws begin again with so much of the step.
_CHECKS = 10  # for a divergence, in the course of the draws
_LEAST_TO_JUDGE = 100  # transitions, for an effective sample size
_MOST_THINNING = 4
_CHEAP_SECONDS = 4e-4  # for all of a draw's transitions to make one evaluation each


class ChainOptions(NamedTuple):
    """The arguments of `sample` that steer the chains."""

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
        cls, target: Target, guess: Guess, schedule: ChainOptions, report: Callable[[int], object]
    ) -> "Sampler":
        """Return chains that have not moved yet."""
        step, rngs = 0.5 / len(guess.root) ** 0.25, np.random.default_rng(schedule.seed)
        chains = [Chain(scattered(target, guess, r), step, r) for r in rngs.spawn(schedule.chains)]
        return cls(target, guess.root, chains, schedule.target_accept, report)

    def warm_up(self, count: int) -> int:
        """Learn the metric in windows that double, and then settle the step.

        Return how many transitions should go to a draw.
        """
        last, moving, thin = max(1, round(_LAST_SHARE * count)), self.target.moving, 1
        for length in _windows(count - last):
            points = self._advance(_gains(length)).points
            thin = _thinning(self.target, points.image)
            self.root = _better_root(
                self.root, points.position[..., moving], points.gradient[..., moving]
            )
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
    least = np.nan_to_num(bulk_ess(vectors[..., np.isnan(target.law.fixed)])).min()
    return int(np.clip(chains * length / max(least, 1), 1, affordable))


def _better_root(root: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the metric that makes the positions and the gradients equally spread.

    That is the geometric mean of the covariance of the first and the inverse covariance of the
    second. It is exact for a normal law from few draws, and leaves unexplored directions alone.
    """

    def scatter(values: np.ndarray) -> np.ndarray:
        centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, len(root))
        return centred.T @ centred + _OLD_METRIC * np.eye(len(root))

    spread, slope = scatter(positions @ np.linalg.inv(root).T), scatter(gradients @ root)
    inverse_half, half = _power(slope, -0.5), _power(slope, 0.5)
    return root @ inverse_half @ _power(half @ spread @ half, 0.25)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a matrix that is no smaller than the identity, but for rounding, to a power."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1) ** exponent) @ vectors.T
