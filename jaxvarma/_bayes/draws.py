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
from .._model.shrinkage import GROUPS
from .target import Path, Target

_JACOBIAN_NUMBERS = 2**22


@dataclass(frozen=True, eq=False)
class Draws:
    """Unless it says otherwise, an array leads with the draws, chain after chain."""

    model: Model
    labels: Labels
    series: Series
    target: Target
    path: Path  # Its arrays lead with the chain, and then the draw.
    root: np.ndarray  # of the sampler's metric
    thin: int
    target_accept: float

    @cached_property
    def x(self) -> np.ndarray:
        """The form's vectors, in the user's units."""
        return in_units(self.target, _joined(self.path.points.image))

    @cached_property
    def plain(self) -> np.ndarray:
        """The plain vectors that they stand for."""
        form, searched = self.model.form, _joined(self.path.points.image)
        if form.is_plain:
            return self.x
        pieces = 1 + searched.size * form.structure.size // _JACOBIAN_NUMBERS
        parts = np.array_split(searched, min(pieces, len(searched)))
        convert = self.target.problem.plain_in_units
        return np.concatenate([convert(part, np.zeros(len(part), int))[0] for part in parts])

    @cached_property
    def scales(self) -> np.ndarray:
        """The scales of the shrinkage prior's groups; of size zero without one."""
        return scales_at(self.target, _joined(self.path.points.position))

    @property
    def names(self) -> list[str]:
        """The labels of what was sampled: the free parameters, and any learned scales."""
        labels = [*self.model.names, *(f"shrink[{group}]" for group in GROUPS)]
        return list(compress(labels, self.target.moving))

    @cached_property
    def by_chain(self) -> np.ndarray:
        """Their values, `(chains, draws, names)`."""
        values = np.hstack([self.x, self.scales])[:, self.target.moving]
        return values.reshape(*self.path.steps.shape, -1)

    @cached_property
    def record(self) -> Record:
        """The draw of highest density as a fit, for what takes its names and data from one."""
        best, estimates = self.path.points.potential.argmin(), Estimates.blank(1, self.model, False)
        estimates.x[0], estimates.plain[0] = self.x[best], self.plain[best]
        estimates.status[0] = Status.CONVERGED
        return Record(self.model, estimates, None, self.labels, self.series)


def in_units(target: Target, searched: np.ndarray) -> np.ndarray:
    """Return the form's vectors in the user's units, from search vectors."""
    coordinates, members = target.problem.coordinates, np.zeros(len(searched), int)
    return target.chart.plan.form.completed(coordinates.unscaled(searched, members))


def scales_at(target: Target, positions: np.ndarray) -> np.ndarray:
    """Return the scales of the shrinkage prior's groups, from positions."""
    logs, shrinkage = positions[:, len(target.law.fixed) :], target.problem.model.shrinkage
    return np.exp(logs) * shrinkage.scales if shrinkage and logs.size else logs


def _joined(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])
