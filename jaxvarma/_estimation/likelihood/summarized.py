"""A long series as its lagged products, and its first and last rows."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import long_series
from ..._core.terms import Terms
from ..._model.admissible import radii
from ..._model.structure import MA_KEYS, Structure
from .plan import Data, Layout, Plan
from .scaling import Scaled

_MEMORY = dict.fromkeys(MA_KEYS, 128) | {"theta": 256}  # powers of each factor
_NEGLIGIBLE = 1e-16  # Their last must be, which keeps an estimate clear of where the summary ends.
_LEAST_SHOCK = 1e-3  # variance, as a share of the series'


@dataclass(frozen=True)
class Summarized(Layout):
    """`w` holds the columns of `long_series`. Where they do not suffice, there is no likelihood."""

    is_partial = True

    def unknowns(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        return gaps[:, :0]

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        z, lengths = np.concatenate([scaled.w, scaled.x], axis=2), scaled.series.lengths - s.lost
        pairs = zip(z, lengths.tolist(), strict=True)
        w = np.stack([long_series.summary_columns(*pair, _lags(s)) for pair in pairs])
        return [w, scaled.x[:, :0], np.zeros((len(w), 0))]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        s, n = plan.structure, data.length.astype(jnp.int32)
        process, loading = s.process(x), jnp.hstack([jnp.eye(s.m), -s.regression(x)])
        terms = long_series.summary_terms(process, data.w, n, loading, not plan.conditional)
        suffices = long_series.suffices(process, data.w, n)
        return terms._replace(logdet=jnp.where(suffices, terms.logdet, jnp.inf))

    def is_well_inside(self, s: Structure, plain: np.ndarray) -> np.ndarray:
        found, sigma = radii(s, plain), np.nan_to_num(s.block(plain, "sigma"))
        forgets = [found[key] ** _MEMORY[key] < _NEGLIGIBLE for key in MA_KEYS if key in found]
        return np.all([*forgets, np.linalg.eigvalsh(sigma)[:, 0] > _LEAST_SHOCK], axis=0)


def equivalent_rows(s: Structure) -> int:
    """Return the number of plain rows that cost as much as the summary."""
    return (2 * _lags(s) + 1) * (2 * (s.m + s.design_width) + 2)


def _lags(s: Structure) -> int:
    memory = sum(_MEMORY[key] * s.spacing(key) for key in MA_KEYS if key in s.factors)
    return memory + max(s.ar_degree, s.ma_degree)
