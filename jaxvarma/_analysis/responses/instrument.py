"""One shock, from an outside series that is correlated with it and with no other shock.

The covariance of that instrument with the one-step errors is proportional to the shock's impact
(Stock and Watson 2012; Mertens and Ravn 2013). That holds with MA terms and after gaps too, since
the rest of a one-step error comes from earlier shocks.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.series import Series
from ..._estimation.filter.filtering import filter_series
from ..._estimation.record import Record
from ..._model.johansen_regression import triangular_factor
from ..directions import plain_directions
from .scheme import Linearized, Sample, Scheme, caution, cholesky_impact

_WEAK = 10.0  # Staiger and Stock's rule for the first-stage F
_FEWEST_ROWS = 10
_AVERAGED_DRAWS = 16


class _Stage(NamedTuple):
    """The regression of the one-step errors on that of one series, with the instrument."""

    impact: np.ndarray  # (m,), with 1 for that series
    influence: np.ndarray  # independent errors of `impact`: one for each row, and a few more
    statistic: float


@dataclass(frozen=True, eq=False)
class Instrument(Scheme):
    """The shock that the instrument measures, scaled to raise one series by 1 on impact."""

    values: np.ndarray  # one for each row of the data; NaN where missing
    series: int

    def impact(self, record: Record) -> np.ndarray:
        found = self._stage(record, _errors(record, record.predicted)).impact
        root = cholesky_impact(record.structure, record.plain)
        return found[:, None] / np.linalg.norm(np.linalg.solve(root, found))

    def uncertainty(self, record: Record, ignored: Collection[str]) -> Linearized:
        """The errors of the impact and of `sigma` come from the same rows, and so go together.

        Both are independent of those of the lag coefficients. An instrument that the past predicts
        makes the impact's error a little smaller than this.
        """
        s, errors = record.structure, _errors(record, record.predicted)
        stage, whole = self._stage(record, errors), np.flatnonzero(~np.isnan(errors).any(axis=1))
        rows, columns = s.triangle
        products = errors[whole][:, rows] * errors[whole][:, columns]
        of_sigma = np.zeros((len(stage.influence), len(rows)))
        if "sigma" in record.model.form.shared:
            is_free = s.stored(record.model.varies("sigma"))
            of_sigma[whole] = (products - products.mean(axis=0)) * is_free / len(products)
        root = triangular_factor(np.hstack([stage.influence, of_sigma]))
        known, void = plain_directions(record, (*ignored, "sigma"))
        directions = np.vstack([void, known, np.zeros((len(root), s.size))])
        turns = np.zeros((len(directions), s.m, 1))
        directions[-len(root) :, s.slices["sigma"]] = root[:, s.m :]
        turns[-len(root) :, :, 0] = root[:, : s.m]
        turns[:, self.series] = 0
        notes = {"first_stage": stage.statistic}
        return Linearized(stage.impact[:, None], directions, turns, notes)

    def sample(self, record: Record, x: np.ndarray) -> Sample:
        """Pair each draw with one from the normal approximation to the impact's error."""
        some = x[:: -(-len(x) // _AVERAGED_DRAWS)]
        copies = Series(*(np.repeat(part, len(some), axis=0) for part in record.data))
        predicted = filter_series(record.structure, some, copies).predicted.mean(axis=0)
        stage = self._stage(record, _errors(record, predicted))
        root = triangular_factor(stage.influence)
        impact = stage.impact + np.random.default_rng(0).standard_normal((len(x), len(root))) @ root
        impact[:, self.series] = 1
        return Sample(x, impact[..., None], {"first_stage": stage.statistic})

    def _stage(self, record: Record, errors: np.ndarray) -> _Stage:
        used = ~np.isnan(self.values) & ~np.isnan(errors).any(axis=1)
        count, name = int(used.sum()), record.model.series[self.series]
        if count < _FEWEST_ROWS:
            raise ValueError(
                f"the instrument has a value in {count} of the rows where every series has a "
                f"residual, and needs at least {_FEWEST_ROWS}"
            )
        if np.ptp(self.values[used]) <= 1e-14 * np.abs(self.values[used]).max():
            raise ValueError("the instrument is constant in the rows that have residuals")
        z, a = (part[used] - part[used].mean(axis=0) for part in (self.values, errors))
        z = z / np.abs(z).max()
        z /= np.linalg.norm(z)
        own, moments = a[:, self.series], z @ a
        strength = moments[self.series]
        if abs(strength) <= 1e-12 * np.linalg.norm(own):
            raise ValueError(f"the instrument is uncorrelated with the residuals of {name!r}")
        left = max(np.square(own - strength * z).sum(), 1e-32 * strength**2)
        statistic, impact = float((count - 2) * strength**2 / left), moments / strength
        _check_strength(statistic, z, name)
        rest, influence = (a - np.outer(own, impact)) / strength, np.zeros_like(errors)
        influence[used] = rest * z[:, None] * np.sqrt(count / (count - 1))
        # A row of leverage h hides that share of its own error, so the average error stands in.
        hidden = triangular_factor(rest) * np.sqrt((z**4).sum() / (count - 2))
        return _Stage(impact, np.vstack([influence, hidden]), statistic)


def _check_strength(statistic: float, z: np.ndarray, name: str) -> None:
    if statistic < _WEAK:
        caution(
            f"The instrument is weak for {name!r}: its first-stage F is {statistic:.3g}, below "
            f"{_WEAK:g}. The responses may be far off, and their bands too narrow."
        )
    elif np.square(z).max() > 0.5:
        caution(
            "One row holds most of the instrument's variance, so the shock is little more than "
            "that row's residuals, and its bands are unreliable."
        )


def _errors(record: Record, predicted: np.ndarray) -> np.ndarray:
    """Return the one-step errors, `(n, m)`.

    A sum of several rows shows the latest shock by its first weight.
    """
    errors = record.data.y[0] - predicted
    for name, weights in record.model.aggregate.items():
        if weights[0] == 0:
            raise ValueError(
                f"an instrument does not go with aggregate: {name!r} omits its own row"
            )
        errors[:, record.model.series.index(name)] /= weights[0]
    return errors
