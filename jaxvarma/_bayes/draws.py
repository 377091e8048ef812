"""Where sampling ends: a plain record of the draws, which the posterior's analyses take."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from .._data.labels import Labels
from .._data.series import Series
from .._estimation.estimates import Estimates
from .._estimation.record import Record
from .._estimation.status import Status
from .._model.model import Model
from . import convergence
from .chains import ChainOptions
from .target import Path, Target

_JACOBIAN_NUMBERS = 2**22


@dataclass(frozen=True, eq=False)
class Draws:
    """What any sampler leaves. An array leads with the draws, chain after chain."""

    model: Model
    labels: Labels
    series: Series
    options: ChainOptions  # with the thinning that was used
    x: np.ndarray  # the form's vectors, in the user's units
    scales: np.ndarray  # of the shrinkage prior's groups; of size zero without one
    moving: np.ndarray  # which entries of those two were sampled
    best: np.ndarray  # the form's vector of highest density
    divergences: int
    are_independent: bool

    @property
    def plain(self) -> np.ndarray:
        """The plain vectors that `x` stands for."""
        return self.x

    @property
    def _best_plain(self) -> np.ndarray:
        return self.best

    @property
    def names(self) -> list[str]:
        """The labels of what was sampled: the free parameters, and any learned scales."""
        labels = [*self.model.names, *(f"shrink[{group}]" for group in self.model.groups)]
        return list(compress(labels, self.moving))

    @cached_property
    def by_chain(self) -> np.ndarray:
        """Their values, `(chains, draws, names)`."""
        values = np.hstack([self.x, self.scales])[:, self.moving]
        return values.reshape(self.options.chains, self.options.draws, -1)

    @cached_property
    def record(self) -> Record:
        """The best point as a fit, for what takes its names and data from one."""
        estimates = Estimates.blank(1, self.model, False)
        estimates.x[0], estimates.plain[0] = self.best, self._best_plain
        estimates.status[0] = Status.CONVERGED
        return Record(self.model, estimates, None, self.labels, self.series)

    @property
    def problems(self) -> list[str]:
        """The signs of poor mixing, and their remedies."""
        if self.are_independent:
            return []
        settings = self.options.thin or 1, self.options.target_accept
        return convergence.problems(self.by_chain, self.names, self.divergences, *settings)


@dataclass(frozen=True, eq=False)
class NutsDraws(Draws):
    """The draws of NUTS, with what it takes to continue the chains."""

    target: Target
    path: Path  # Its arrays lead with the chain, and then the draw.
    root: np.ndarray  # of the sampler's metric

    @cached_property
    def plain(self) -> np.ndarray:
        form, searched = self.model.form, np.concatenate(self.path.points.image)
        if form.is_plain:
            return self.x
        pieces = 1 + searched.size * form.structure.size // _JACOBIAN_NUMBERS
        parts = np.array_split(searched, min(pieces, len(searched)))
        convert = self.target.problem.plain_in_units
        return np.concatenate([convert(part, np.zeros(len(part), int))[0] for part in parts])

    @property
    def _best_plain(self) -> np.ndarray:
        return self.plain[self.path.points.potential.argmin()]


def in_units(target: Target, searched: np.ndarray) -> np.ndarray:
    """Return the form's vectors in the user's units, from search vectors."""
    coordinates, members = target.problem.coordinates, np.zeros(len(searched), int)
    return target.chart.plan.form.completed(coordinates.unscaled(searched, members))


def scales_at(target: Target, positions: np.ndarray) -> np.ndarray:
    """Return the scales of the shrinkage prior's groups, from positions."""
    logs, shrinkage = positions[:, len(target.law.fixed) :], target.problem.model.shrinkage
    return np.exp(logs) * shrinkage.scales if shrinkage and logs.size else logs
